"""`ppdc.Problem`: what an algorithm or a policy is given."""

import contextlib
import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import networkx as nx
import numpy as np

from ppdc_controller.model.chain import DEFAULT_CHAIN, Chain
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.placement import Assignment, Placement
from ppdc_controller.model.routes import routes_of
from ppdc_controller.planner import running
from ppdc_controller.planner.algorithms.built_in import EXACT
from ppdc_controller.planner.constraints import kinds
from ppdc_controller.planner.evaluate import evaluate
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.plugins.answers import by_chain, by_slot
from ppdc_controller.planner.pricing import locate, price
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.reduce import Reduction, reduce

Switches = Iterable[str] | Iterable[Iterable[str]]
AnyPlacement = Switches | Mapping[str, Switches]
"""For one chain, its switches; in general {chain: [each replica's switches]}."""

_SEARCH_PART = 0.8  # of the time left, so that the caller has some to use the result


class ChainSpec(NamedTuple):
    """A chain to place. It may have from 1 to `replicas` replicas."""

    name: str
    vnfs: tuple[str, ...]
    replicas: int
    allowed: tuple[tuple[str, ...], ...]  # the switches that each VNF may go on
    pinned: bool  # it stays where it is, whatever the answer says
    required: bool  # otherwise an answer may leave it out
    cores: tuple[float, ...]  # that each VNF needs if one replica has all of the chain's traffic
    delay: float  # seconds in its VNFs together
    max_delay: float | None


class Problem:
    """The network, its traffic and the chains to place. Nothing done to it changes the planner."""

    _inner: PlacementProblem
    _deadline: float
    _searches: list[tuple[PlacementProblem, Plan]]  # shared with the copies of `with_flows`

    def __init__(self, inner: PlacementProblem, deadline: float = math.inf) -> None:
        vars(self).update(_inner=inner, _deadline=deadline, _searches=[])

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a Problem is read-only, so {name} cannot be set; see with_flows")

    def __repr__(self) -> str:
        sizes = len(self.switches), len(self._inner.chains), len(self._inner.demand)
        return "<Problem: {} switches, {} chains, {} flows>".format(*sizes)

    def __getstate__(self) -> dict[str, Any]:
        """Caches are not sent to other processes."""
        return {"_inner": self._inner, "_deadline": self._deadline, "_searches": []}

    @cached_property
    def graph(self) -> nx.Graph:
        """Frozen. Nodes have `kind`; links have `weight`, and any `bandwidth` or `delay`."""
        fabric, graph = self._inner.fabric, nx.Graph()
        graph.add_nodes_from(fabric.switches, kind="switch")
        graph.add_nodes_from(fabric.hosts, kind="host")
        for (a, b), link in fabric.bundles.items():
            known = {"bandwidth": link.bandwidth * link.cables} if link.bandwidth < math.inf else {}
            known |= {"delay": link.delay} if link.delay else {}
            graph.add_edge(fabric.endpoints[a], fabric.endpoints[b], weight=link.weight, **known)
        return nx.freeze(graph)

    @cached_property
    def switches(self) -> tuple[str, ...]:
        """Those that can hold a VNF."""
        return tuple(self.capacity)

    @property
    def capacity(self) -> dict[str, int]:
        """How many VNFs each of `switches` can hold, in a new dict at each use."""
        sizes = zip(self._inner.fabric.switches, self._inner.capacities().tolist(), strict=True)
        return {switch: size for switch, size in sizes if size}

    @property
    def cores(self) -> dict[str, float]:
        """Those of the server of each of `switches`, or infinity, in a new dict at each use."""
        cores, index = self._inner.cores().tolist(), self._inner.fabric.index
        return {switch: cores[index[switch]] for switch in self.switches}

    @cached_property
    def chains(self) -> tuple[ChainSpec, ...]:
        def allowed(only: tuple[str, ...] | None) -> tuple[str, ...]:
            return tuple(s for s in self.switches if s in only) if only else self.switches

        return tuple(
            ChainSpec(
                chain.name,
                tuple(vnf.name for vnf in chain.vnfs),
                chain.replicas,
                tuple(allowed(vnf.switches) for vnf in chain.vnfs),
                chain.name in self._inner.pinned and bool(self._inner.replicas_of(chain)),
                chain.required,
                _cores(self._inner.demand, chain),
                chain.vnf_delay,
                chain.max_delay,
            )
            for chain in self._inner.chains
        )

    @cached_property
    def flows(self) -> tuple[Flow, ...]:
        demand = self._inner.demand
        return tuple(map(demand.flow, range(len(demand))))

    @property
    def current(self) -> dict[str, list[list[str]]]:
        """Where the VNFs are, in a new dict at each use; empty before the first placement.

        A VNF that has lost its switch has None.
        """
        return by_chain(self._inner.chains, self._inner.current)

    def distance(self, a: str, b: str) -> float:
        """The length of a shortest path between two hosts or switches; infinite without one."""
        fabric, ends = self._inner.fabric, self._endpoints(a, b)
        if ends[0] == ends[1]:
            return 0.0
        starts, stops = (fabric.uplinks[fabric.group[end]] for end in ends)
        lengths = (up + fabric.distance[s, t] + down for s, up in starts for t, down in stops)
        return float(min(lengths, default=math.inf))

    def delay(self, a: str, b: str) -> float:
        """Seconds on the slowest of the routes between a switch and a host or another switch."""
        switch, other = sorted(self._endpoints(a, b))
        if switch >= len(self._inner.fabric.switches):
            raise InputError(f"{a} and {b} are both hosts; one end must be a switch")
        routes = routes_of(self._inner.fabric)
        return float(routes.delay[routes.rack[other], switch] + routes.offset_delay[other])

    def cost(self, placement: AnyPlacement) -> float:
        """Communication plus migration from `current`; infinite if the placement is not allowed.

        A wrong shape or an unknown name raises InputError.
        """
        slots, reductions = by_slot(self._inner, placement), self._reductions
        try:
            return self._checked_cost(slots, reductions)
        except InputError:
            return math.inf

    def check(self, placement: AnyPlacement) -> None:
        """Raises InputError with the reason if the placement is not allowed."""
        slots, reductions = by_slot(self._inner, placement), self._reductions
        try:
            self._checked_cost(slots, reductions)
        except InputError as error:  # no InfeasibleError, since another placement may fit
            raise InputError(str(error)) from None

    def with_flows(self, flows: Iterable[Flow | tuple[Any, ...]]) -> "Problem":
        """The same problem for other traffic: Flows, or (src, dst, rate[, chain[, reply]])."""
        chains = self._inner.chains
        only = chains[0].name if len(chains) == 1 else DEFAULT_CHAIN
        given = (Flow(*flow) for flow in flows)
        named = (f._replace(chain=only) if f.chain == DEFAULT_CHAIN else f for f in given)
        inner = replace(self._inner, demand=Demand.of(self._inner.fabric, named))
        other = Problem(inner, self._deadline)
        vars(other).update(_searches=self._searches)
        return other

    def solve(self, time_limit: float | None = None) -> dict[str, list[list[str]]]:
        """The built-in search's placement. By default it may take most of the time that is left."""
        if time_limit is None:
            time_limit = max(0.0, self._deadline - time.monotonic()) * _SEARCH_PART
        plan = EXACT.solve(self._inner, time_limit, False)
        self._searches.append((self._inner, plan))
        pushed_out = dict(plan.refused).keys() & self.current.keys()  # unnamed, they would stay
        return {name: [] for name in sorted(pushed_out)} | by_chain(
            self._inner.chains, plan.placement
        )

    def _endpoints(self, *nodes: str) -> list[int]:
        try:
            return [self._inner.fabric.endpoint_index[str(node)] for node in nodes]
        except KeyError as error:
            raise InputError(f"unknown node {error}") from None

    def _checked_cost(self, slots: Placement, reductions: list[Reduction] | None) -> float:
        assignment = _assignment(self, slots)
        if reductions is not None and not assignment:
            priced = price(reductions, locate(self._inner, slots))
            return priced.communication_cost + priced.migration_cost
        plan = evaluate(self._inner, slots, assignment=assignment)
        _require_limits(plan)
        return plan.total_cost

    @cached_property
    def _reductions(self) -> list[Reduction] | None:
        """For the quick price, or None where a placement takes the whole of `evaluate`."""
        inner = self._inner
        if inner.may_refuse or any(kind.hard and kind.applies(inner) for kind in kinds()):
            return None
        return [reduce(inner, chain) for chain in inner.chains]


def plan_for(problem: Problem, answer: Any, algorithm: str) -> Plan:
    """The plan that goes to a user's answer. Raises InputError unless that is allowed.

    Where traffic has come to break a limit, an answer need only make it no worse.
    """
    inner = problem._inner
    slots = by_slot(inner, answer)
    for searched, plan in problem._searches:
        if searched is inner and plan.placement == slots:
            return replace(plan, algorithm=algorithm)  # it keeps its proof
    plan = evaluate(inner, slots, algorithm, _assignment(problem, slots))
    if plan.violations:
        with contextlib.suppress(InputError):
            if not running.excesses(inner, plan, evaluate(inner, inner.current)):
                return plan
        _require_limits(plan)
    return plan


def _require_limits(plan: Plan) -> None:
    for violation in plan.violations:
        if violation.hard:
            raise InputError(violation.message)


def _cores(demand: Demand, chain: Chain) -> tuple[float, ...]:
    *_, rate, reply = demand.of_chain(chain.name)
    intake = rate[~reply].sum() * np.array(chain.volumes()[:-1])
    intake += rate[reply].sum() * np.array(chain.volumes(reply=True)[1:])
    return tuple(vnf.cores(each) for vnf, each in zip(chain.vnfs, intake.tolist(), strict=True))


def _assignment(problem: Problem, slots: Placement) -> Assignment:
    """Pairs keep the replica that a search gave them, or that they have if their chain stays."""
    inner = problem._inner
    for _, plan in reversed(problem._searches):
        if plan.placement == slots:
            return plan.assignment
    if not inner.assignment:
        return {}
    moved = {slot.chain for slot, _ in slots.items() ^ inner.current.items()}
    return {pair: number for pair, number in inner.assignment.items() if pair[0] not in moved}
