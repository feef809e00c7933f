"""The bandwidth of the links between racks, each direction on its own."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import issparse

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.rack_pairs import RackPairs
from ppdc_controller.model.routes import Routes, routes_of
from ppdc_controller.planner.constraints.base import Constraint, ServedPairs, Serving
from ppdc_controller.planner.constraints.tables import PathTables
from ppdc_controller.planner.constraints.wide_paths import WidePaths
from ppdc_controller.planner.effort import Effort
from ppdc_controller.planner.problem import PlacementProblem


class Bandwidth(Constraint):
    key, shared, hard = "bandwidth", True, False

    def __init__(self, problem: PlacementProblem, effort: Effort) -> None:
        super().__init__(problem, effort)
        self._routes = routes_of(problem.fabric)
        self._tables = PathTables(self._routes, effort)
        self.ceiling, self.quick = problem.max_utilization, self._tables.small
        self.binds = self._tables.width > 0

    @staticmethod
    def applies(problem: PlacementProblem) -> bool:
        return problem.fabric.limited

    def size(self, chain: Chain) -> int:
        return self._tables.width

    def use(self, served: ServedPairs, paths: Indices) -> Floats:
        legs = served.share.legs
        use = self._access(served, 0, paths[:, 0])
        if paths.shape[1] == len(served.chain.vnfs):
            use += self._access(served, -1, paths[:, -1])
        for way in (0, 1) if paths.shape[1] > 1 else ():
            if legs[way, 0]:
                a, b = (paths[:, :-1], paths[:, 1:])[:: -1 if way else 1]
                use += legs[way, 1 : paths.shape[1]] @ self._tables.between(a, b)
        return use

    def name(self, limit: int, replica: Serving) -> str:
        return " -> ".join(self._routes.ends(self._tables.arcs[limit]))

    def total(self, replicas: Sequence[Serving]) -> Floats:
        arcs = self._tables.arcs
        return arc_loads(self._routes, replicas)[arcs] / self._routes.capacity[arcs]

    def by_pair(self, pairs: RackPairs, path: Sequence[int], chosen: Indices) -> Floats:
        use = pairs.totals[:, chosen].T @ self._inside(pairs, path)
        for way in range(len(pairs.chain.directions)):
            for end, racks in ((0, pairs.client), (-1, pairs.server)):
                fan = self._fan(pairs, path[end], way, end)
                for rates, rack in zip(pairs.rates[way], racks, strict=True):
                    rows = fan[rack[chosen]]
                    rows = rows.toarray() if issparse(rows) else rows
                    use += pairs.volumes[way, end] * rates[chosen, None] * rows
        return use

    def tolls(self, pairs: RackPairs, path: Sequence[int], prices: Floats) -> Floats:
        ways = range(len(pairs.chain.directions))
        first, last = (
            np.array([self._fan(pairs, path[end], way, end) @ prices for way in ways])
            for end in (0, -1)
        )
        return pairs.charge(first, self._inside(pairs, path) @ prices, last)

    def by_switch(self, served: ServedPairs) -> tuple[Indices, Floats] | None:
        """On a large fabric, a VNF's traffic spread evenly over the links out of its switch."""
        if self.quick:
            return None
        legs, size = served.share.legs.sum(axis=0), len(self.problem.fabric.switches)
        exits = np.where(self._tables.exits > 0, self._tables.exits, np.inf)[:size]
        first = np.searchsorted(self._tables.tails, np.arange(size)).clip(
            max=self._tables.width - 1
        )
        return first, np.maximum(legs[:-1], legs[1:])[:, None] / exits

    def guesses(
        self, served: ServedPairs, options: list[Indices], costs: Floats, others: Floats
    ) -> list[list[int]]:
        self.effort.spend(len(served.pairs.racks) * self._tables.width / 2)
        busy = self._tables.around(others)[: costs.shape[1]]
        return self._wide.guess(served, options, costs, busy, self.ceiling)

    @cached_property
    def _wide(self) -> WidePaths:
        return WidePaths(self._routes)

    def _access(self, served: ServedPairs, end: int, switches: Indices) -> Floats:
        """[switch, arc]: the way between the racks and the first (0) or the last (-1) VNF."""
        pairs, amounts = served.pairs, served.share.servers if end else served.share.clients
        if self.quick:
            if (key := f"access {end}") not in served.memo:
                inward, outward = amounts[::-1] if end else amounts
                served.memo[key] = self._tables.fans(pairs.racks, inward, outward)
            found: Floats = served.memo[key][switches]
            return found
        distinct, row = np.unique(switches, return_inverse=True)
        use = np.zeros((len(distinct), self._tables.width))
        for way in np.flatnonzero(amounts.any(axis=1)).tolist():
            use += [self._fan(pairs, s, way, end).T @ amounts[way] for s in distinct.tolist()]
        return use[row]

    def _fan(self, pairs: RackPairs, switch: int, way: int, end: int) -> Any:
        """[rack, arc]: the trips to or from the first (0) or the last (-1) VNF."""
        return self._tables.fan(pairs.racks, switch, inward=(end == 0) != bool(way))

    def _inside(self, pairs: RackPairs, path: Sequence[int]) -> Floats:
        """[direction, arc]: the utilisation between the VNFs for each byte sent."""
        use = np.zeros((2, self._tables.width))
        for way in range(len(pairs.chain.directions) if len(path) > 1 else 0):
            a, b = np.array([path[:-1], path[1:]])[:: -1 if way else 1]
            use[way] = pairs.volumes[way, 1:-1] @ self._tables.between(a, b)
        return use


def arc_loads(routes: Routes, replicas: Sequence[Serving]) -> Floats:
    """The traffic on each arc between racks, whether it has a bandwidth or not."""
    load = np.zeros(routes.routed)
    for served, path in replicas:
        racks, share = served.pairs.racks, served.share
        # The trips from each rack, between VNFs and to each rack; then those of the replies.
        near = np.concatenate([racks, path[:-1], [path[-1]] * len(racks)]).astype(np.intp)
        far = np.concatenate([[path[0]] * len(racks), path[1:], racks]).astype(np.intp)
        amounts = np.hstack([share.clients, share.legs[:, 1:-1], share.servers]).ravel()
        busy = amounts > 0
        shares = routes.shares(np.concatenate([near, far])[busy], np.concatenate([far, near])[busy])
        load += shares.T @ amounts[busy]
    return load
