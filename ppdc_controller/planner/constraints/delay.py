"""A chain's bound on the one-way delay of every pair, over links and VNFs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.rack_pairs import RackPairs
from ppdc_controller.planner.constraints.base import Constraint, ServedPairs, Serving
from ppdc_controller.planner.problem import PlacementProblem

_SHORTEST = 1e-6  # seconds, by which an excess over a bound of 0 is measured


class _Ways(NamedTuple):
    """[VNF, switch]: the least delay to there from the farthest client, and on to the servers."""

    before: Floats
    after: Floats


class MaxDelay(Constraint):
    """A replica's use is 1, plus what each of its pairs is late by, in parts of the bound.

    Unlike the worst delay, that adds up over pairs, and falls with every pair that is helped.
    """

    key, shared = "max_delay", False

    @staticmethod
    def applies(problem: PlacementProblem) -> bool:
        return problem.delay_bounded

    def size(self, chain: Chain) -> int:
        return int(chain.max_delay is not None)

    def use(self, served: ServedPairs, paths: Indices) -> Floats:
        chain, pairs = served.chain, served.pairs
        if chain.max_delay is None:
            return np.zeros((len(paths), 0))
        before, after = _ways(served)
        ends = before[0, paths[:, 0]] + after[paths.shape[1] - 1, paths[:, -1]]
        late = _late(chain, ends + _inside(pairs, paths))
        # That joined the farthest client with the farthest server, which may be no pair.
        if paths.shape[1] == len(chain.vnfs) and len(pairs) > 1 and len(rows := late.nonzero()[0]):
            chosen = np.flatnonzero(served.chosen & pairs.seen)
            self.effort.spend(len(rows) * len(chosen) * 4)
            if len(chosen):
                late[rows] = _late(chain, _delays(pairs, paths[rows], chosen)).sum(axis=0)
        return 1 + late[:, None]

    def name(self, limit: int, replica: Serving) -> str:
        return f"chain {replica[0].chain.name}"

    def explain(self, limit: int, replica: Serving, use: float) -> str:
        worst, bound = worst_delay(replica) * 1e3, (replica[0].chain.max_delay or 0) * 1e3
        return f"{self.name(limit, replica)} takes {worst:g}ms and its max_delay is {bound:g}ms"

    def by_pair(self, pairs: RackPairs, path: Sequence[int], chosen: Indices) -> Floats:
        late = _late(pairs.chain, _delays(pairs, np.array([path]), chosen))
        return late[:, : self.size(pairs.chain)]

    def by_switch(self, served: ServedPairs) -> tuple[Indices, Floats] | None:
        if served.chain.max_delay is None:
            return None
        before, after = _ways(served)
        late = _late(served.chain, before + after + served.chain.vnf_delay)
        return np.zeros(late.shape[1], np.intp), 1 + late


def worst_delay(replica: Serving) -> float:
    """Of the replica's slowest pair, or from its first VNF to its last if it has no pair."""
    served, paths = replica[0], np.array([replica[1]])
    delays = _delays(served.pairs, paths, np.flatnonzero(served.chosen))
    return float(delays.max(initial=_inside(served.pairs, paths)[0]))


def _late(chain: Chain, delays: Floats) -> Floats:
    bound = chain.max_delay or 0.0
    late: Floats = np.maximum(delays - bound, 0) / max(bound, _SHORTEST)
    return late


def _inside(pairs: RackPairs, paths: Indices) -> Floats:
    legs: Floats = pairs.routes.delay[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    return legs + pairs.chain.vnf_delay


def _delays(pairs: RackPairs, paths: Indices, chosen: Indices) -> Floats:
    """[chosen pair, row of `paths`], and 0 for a pair without flows. Replies take as long."""
    table, worst = pairs.routes.delay[pairs.racks], np.zeros((len(chosen), len(paths)))
    first, last = table[:, paths[:, 0]] + _inside(pairs, paths), table[:, paths[:, -1]]
    for clients, servers, hosts in zip(pairs.client, pairs.server, pairs.host_delay, strict=True):
        rows = np.flatnonzero(hosts[chosen] >= 0)
        at = chosen[rows]
        delays = first[clients[at]] + last[servers[at]] + hosts[at, None]
        worst[rows] = np.maximum(worst[rows], delays)
    return worst


def _ways(served: ServedPairs) -> _Ways:
    if MaxDelay.key not in served.memo:
        pairs, table = served.pairs, served.pairs.routes.delay
        used, between = served.chosen & (pairs.host_delay >= 0), table[: table.shape[1]]
        ways = []
        for racks in (pairs.client, pairs.server):
            rows = [table[pairs.racks[np.unique(racks[used])]].max(axis=0, initial=0)]
            # A detour by a VNF can be quicker than the routes, which follow the weights.
            for _ in served.chain.vnfs[1:]:
                rows.append((between + rows[-1]).min(axis=1))
            ways.append(np.array(rows))
        hosts = pairs.host_delay[used].max(initial=0)
        served.memo[MaxDelay.key] = _Ways(ways[0] + hosts, ways[1][::-1])
    found: _Ways = served.memo[MaxDelay.key]
    return found
