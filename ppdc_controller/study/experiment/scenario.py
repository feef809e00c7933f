"""A workload on a configured network that events change."""

import bisect
import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import networkx as nx
import numpy as np

from ppdc_controller.control.traffic.rates import WINDOW
from ppdc_controller.formats.names import Names
from ppdc_controller.model.chain import DEFAULT_CHAIN, Chain
from ppdc_controller.model.config import Config
from ppdc_controller.model.demand import Demand
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Fabric, Floats, Indices, is_host
from ppdc_controller.planner.problem import PlacementProblem, configured
from ppdc_controller.study.experiment.events import Event
from ppdc_controller.study.workloads import Workload


class Step(NamedTuple):
    """`problem` has the true rates, and `unserved` is the rate of the flows that are cut off."""

    start: float
    seconds: float
    problem: PlacementProblem
    unserved: float


class _Stage(NamedTuple):
    """The steps from one event to the next, and the flows that are served in them."""

    config: Config
    problem: PlacementProblem
    flows: Indices
    cut_off: Indices


class Scenario:
    """`network`, `events` and `config` use the planner's names, and `config` has every chain.

    `chain` indexes `config.chains` for each of the workload's flows. With no `seconds`, a step is
    the unit of time and the window over which rates are measured.
    """

    def __init__(
        self,
        workload: Workload,
        config: Config,
        seconds: float | None = None,
        network: nx.MultiGraph | None = None,
        names: Names | None = None,
        events: Sequence[Event] = (),
    ) -> None:
        self.workload, self.config, self.by_steps = workload, config, seconds is None
        self.seconds, self.window = (1.0, 1.0) if seconds is None else (seconds, WINDOW)
        self.network, self.names = network, names
        self.chain = _chains_of(workload, config)
        self.reply = np.zeros(len(self.chain), bool) if workload.reply is None else workload.reply
        for number in np.unique(self.chain[self.reply]):
            if not (chain := config.chains[number]).symmetric:
                raise InputError(
                    f"a flow is a reply in chain {chain.name!r}, which is not symmetric"
                )
        self.events = tuple(map(self._checked, events))
        self._starts = sorted({0, *(event.step for event in self.events)})
        self._states = list(self._unfold())
        self._latest: tuple[int, _Stage] | None = None  # a fabric is too large to keep many

    def __len__(self) -> int:
        return len(self.workload.rates)

    def with_config(self, config: Config) -> "Scenario":
        """`config` has the same chains, in the same order."""
        other = copy.copy(self)
        other.config, other._latest = config, None
        return other

    def changes_at(self, number: int) -> bool:
        return self._starts[bisect.bisect_right(self._starts, number) - 1] == number

    def config_at(self, number: int) -> Config:
        """With the chains that are there in this step."""
        return self._stage(number).config

    def step(self, number: int) -> Step:
        stage, rates = self._stage(number), self.workload.rates[number]
        problem = replace(stage.problem, demand=self.demand(number, rates))
        unserved = float(rates[stage.cut_off].sum())
        return Step(number * self.seconds, self.seconds, problem, unserved)

    def measured(self, number: int, now: float) -> Demand:
        """The rates over the window that ends at `now`, on the fabric of this step."""
        since, seconds = max(0.0, now - self.window), self.seconds
        steps = np.arange(int(since // seconds), min(len(self), math.ceil(now / seconds)))
        overlap = np.minimum(now, (steps + 1) * seconds) - np.maximum(since, steps * seconds)
        shares = np.where(overlap > 1e-9 * self.window, overlap, 0) / self.window
        d = self.demand(number, shares @ self.workload.rates[steps])
        if self.by_steps:
            return d
        on = d.rate > 0  # a controller knows no idle flow
        return Demand(
            d.fabric, d.src[on], d.dst[on], d.rate[on], d.chain[on], d.chains, d.reply[on]
        )

    def demand(self, number: int, rates: Floats) -> Demand:
        """A rate for each of the workload's flows, on the fabric of this step."""
        stage = self._stage(number)
        d = stage.problem.demand
        return Demand(d.fabric, d.src, d.dst, rates[stage.flows], d.chain, d.chains, d.reply)

    def pairs(self, chain: Chain, fabric: Fabric) -> list[tuple[str, str]]:
        """The clients and servers of a chain, as far as they are on this fabric."""
        own = self.chain == [each.name for each in self.config.chains].index(chain.name)
        ends, names = (
            np.array([self.workload.src, self.workload.dst]),
            self.workload.fabric.endpoints,
        )
        pairs = np.unique(np.where(self.reply, ends[::-1], ends)[:, own], axis=1).T.tolist()
        named = ((names[client], names[server]) for client, server in pairs)
        return [pair for pair in named if all(end in fabric.endpoint_index for end in pair)]

    def _checked(self, event: Event) -> Event:
        assert self.names and self.network is not None
        if event.step >= len(self):
            raise InputError(
                f"{event.where}: there is no step {event.step}; the steps are 0 to {len(self) - 1}"
            )
        subject = event.kind.partition("-")[0]
        if subject == "chain":
            if event.name not in (chains := [chain.name for chain in self.config.chains]):
                raise InputError(
                    f"{event.where}: unknown chain {event.name!r}; "
                    f"the configuration has {', '.join(chains)}"
                )
            return event
        name = self.names.find(event.name, event.where)
        to = event.to and self.names.find(event.to, event.where)
        if subject == "link":
            if not self.network.has_edge(name, to):
                raise InputError(f"{event.where}: the topology has no link {name}-{to}")
            return event._replace(name=name, to=to)
        for node, kind in ((name, subject), (to, "switch")):
            if node and is_host(self.network.nodes[node]) != (kind == "host"):
                raise InputError(f"{event.where}: {node} is no {kind}")
        return event._replace(name=name, to=to)

    def _unfold(self) -> Iterator[tuple[frozenset[tuple[str, ...]], dict[str, str]]]:
        """For each stage, the chains, links and switches that are away, and the moved hosts."""
        first = {e.name: e.kind for e in reversed(self.events) if e.kind.startswith("chain")}
        away: set[tuple[str, ...]] = {("chain", n) for n in first if first[n] == "chain-arrives"}
        moved: dict[str, str] = {}
        by_step = {n: list(group) for n, group in itertools.groupby(self.events, lambda e: e.step)}
        for start in self._starts:
            for event in by_step.get(start, ()):
                subject, _, verb = event.kind.partition("-")
                if subject == "host":
                    moved[event.name] = str(event.to)
                    continue
                thing = subject, *sorted(filter(None, (event.name, event.to)))
                if (thing in away) == (verb in ("fails", "leaves")):
                    state = "away" if thing in away else "there"
                    raise InputError(
                        f"{event.where}: the {subject} {'-'.join(thing[1:])} is {state} already"
                    )
                away ^= {thing}
            yield frozenset(away), dict(moved)

    def _stage(self, number: int) -> _Stage:
        index = bisect.bisect_right(self._starts, number) - 1
        if self._latest is None or self._latest[0] != index:
            self._latest = index, self._made(*self._states[index])
        return self._latest[1]

    def _made(self, away: frozenset[tuple[str, ...]], moved: dict[str, str]) -> _Stage:
        workload, fabric = self.workload, self.workload.fabric
        if moved or any(thing[0] != "chain" for thing in away):
            assert self.network is not None
            fabric = Fabric(_served(self.network, away, moved))
        there = np.array([("chain", c.name) not in away for c in self.config.chains], bool)
        config = self.config.with_chains(itertools.compress(self.config.chains, there))
        index = np.array([fabric.endpoint_index.get(e, -1) for e in workload.fabric.endpoints])
        src, dst, sent = index[workload.src], index[workload.dst], there[self.chain]
        reached = (src >= 0) & (dst >= 0)
        flows = np.flatnonzero(sent & reached)
        chain = (there.cumsum() - 1)[self.chain[flows]]
        names, idle = tuple(each.name for each in config.chains), np.zeros(len(flows))
        demand = Demand(fabric, src[flows], dst[flows], idle, chain, names, self.reply[flows])
        problem = configured(config, fabric, demand, {})
        return _Stage(config, problem, flows, np.flatnonzero(sent & ~reached))


def _chains_of(workload: Workload, config: Config) -> Indices:
    """Flows that name no chain are dealt among the chains in turn."""
    number = {chain.name: i for i, chain in enumerate(config.chains)}
    if not number:
        raise InputError("there are flows, but the configuration has no chains")
    if workload.chain is None or set(workload.chain) == {DEFAULT_CHAIN} - set(number):
        return np.arange(len(workload.src)) % len(number)
    if unknown := set(workload.chain) - set(number):
        raise InputError(
            f"the workload has the chain {min(unknown)!r}; "
            f"the configuration has {', '.join(number)}"
        )
    return np.array([number[name] for name in workload.chain], np.intp)


def _served(
    network: nx.MultiGraph, away: frozenset[tuple[str, ...]], moved: dict[str, str]
) -> nx.MultiGraph:
    """What is left, or if that is in pieces, the one with the most hosts."""
    left = network.copy()
    for host, switch in moved.items():
        links = list(left.edges(host, keys=True, data=True))
        left.remove_edges_from(link[:3] for link in links)
        left.add_edge(host, switch, **(links[0][3] if links else {"weight": 1.0}))
    for subject, *ends in away:
        if subject == "link":
            left.remove_edges_from([tuple(ends)] * left.number_of_edges(*ends))
    left.remove_nodes_from(ends[0] for subject, *ends in away if subject == "switch")
    hosts = {node for node, data in left.nodes(data=True) if is_host(data)}
    switches = left.copy()
    switches.remove_nodes_from(hosts)  # they carry no transit
    parts = [part | nx.node_boundary(left, part) for part in nx.connected_components(switches)]
    if not parts:
        raise InputError("the events leave no switch")
    largest = max(parts, key=lambda part: (len(part & hosts), len(part)))
    left.remove_nodes_from(set(left) - largest)
    return left
