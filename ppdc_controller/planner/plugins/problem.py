"""`ppdc.Problem`: what an algorithm or a policy is given."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import networkx as nx

from ppdc_controller.model.chain import DEFAULT_CHAIN
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.placement import Assignment, Placement
from ppdc_controller.planner.algorithms.built_in import EXACT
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
        """Frozen. Nodes have `kind`; links have `weight`, and `bandwidth` where it is known."""
        fabric, graph = self._inner.fabric, nx.Graph()
        graph.add_nodes_from(fabric.switches, kind="switch")
        graph.add_nodes_from(fabric.hosts, kind="host")
        for (a, b), link in fabric.bundles.items():
            known = {"bandwidth": link.bandwidth * link.cables} if link.bandwidth < math.inf else {}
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
        fabric = self._inner.fabric
        try:
            ends = [fabric.endpoint_index[str(node)] for node in (a, b)]
        except KeyError as error:
            raise InputError(f"unknown node {error}") from None
        if ends[0] == ends[1]:
            return 0.0
        starts, stops = (fabric.uplinks[fabric.group[end]] for end in ends)
        lengths = (up + fabric.distance[s, t] + down for s, up in starts for t, down in stops)
        return float(min(lengths, default=math.inf))

    def cost(self, placement: AnyPlacement) -> float:
        """Communication plus migration from `current`; infinite if the placement is not allowed.

        A wrong shape or an unknown name raises InputError.
        """
        slots, reductions = by_slot(self._inner, placement), self._reductions
        try:
            if assignment := _assignment(self, slots):
                return evaluate(self._inner, slots, assignment=assignment).total_cost
            priced = price(reductions, locate(self._inner, slots))
        except InputError:
            return math.inf
        return priced.communication_cost + priced.migration_cost

    def check(self, placement: AnyPlacement) -> None:
        """Raises InputError with the reason if the placement would be refused as an answer."""
        slots, reductions = by_slot(self._inner, placement), self._reductions
        try:
            price(reductions, locate(self._inner, slots))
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
        return by_chain(self._inner.chains, plan.placement)

    @cached_property
    def _reductions(self) -> list[Reduction]:
        return [reduce(self._inner, chain) for chain in self._inner.chains]


def plan_for(problem: Problem, answer: Any, algorithm: str) -> Plan:
    """The plan that goes to a user's answer. Raises InputError unless that is allowed."""
    inner = problem._inner
    slots = by_slot(inner, answer)
    for searched, plan in problem._searches:
        if searched is inner and plan.placement == slots:
            return replace(plan, algorithm=algorithm)  # it keeps its proof
    return evaluate(inner, slots, algorithm, _assignment(problem, slots))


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
