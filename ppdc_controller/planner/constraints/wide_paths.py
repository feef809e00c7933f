"""Guesses whole paths whose legs have many equal-cost routes.

On a large fabric, moving one VNF at a time takes long to find them. The guess looks only at the
links of the VNFs' own switches, where a leg is usually narrowest.
"""

from functools import cached_property

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.routes import Routes
from ppdc_controller.planner.constraints.base import ServedPairs

_MOST_ENTRIES = 20_000_000  # arcs times switches
_GUESSES = 2


class WidePaths:
    def __init__(self, routes: Routes) -> None:
        self._routes, self._size = routes, routes.distance.shape[1]
        self._arcs = int(np.searchsorted(self._routes.tail, self._size))  # those out of switches

    def guess(
        self, served: ServedPairs, options: list[Indices], costs: Floats, busy: Floats, limit: float
    ) -> list[list[int]]:
        """`costs` is [VNF, switch], and `busy` the others' utilisation of each switch's links."""
        if not 0 < self._arcs * self._size <= _MOST_ENTRIES:
            return []
        (first_hops, between), tails = self._first_hops, self._routes.tail[: self._arcs]
        pairs, share = served.pairs, served.share
        toward_racks = first_hops[:, pairs.racks]
        ends, costs = np.zeros(costs.shape), costs.copy()
        for j, amounts in ((0, share.clients), (-1, share.servers)):
            np.maximum.at(ends[j], tails, toward_racks @ amounts.max(axis=0))
            costs[j] += pairs.reach @ amounts.sum(axis=0)

        def ranked(switches: Indices, use: Floats, cost: Floats) -> list[int]:
            fullness = ((use + busy)[switches] / limit).clip(1)
            # Estimates within a few percent are equal, so that the cost decides.
            order = np.lexsort((cost[switches], np.round(np.log(fullness / fullness.min()) * 10)))
            return list(switches[order].tolist())

        paths = [[s] for s in ranked(options[0], ends[0], costs[0])[:_GUESSES]]
        for j in range(1, len(options)):
            for path in paths:
                rates, before = share.legs[:, j], path[-1]
                use = np.maximum(ends[j], rates.max() * between[before])
                far = np.nan_to_num(self._routes.distance[before], posinf=0)
                order = ranked(options[j], use, costs[j] + rates.sum() * far)
                path.append(next((s for s in order if s not in path), order[0]))
        return paths

    @cached_property
    def _first_hops(self) -> tuple[Floats, Floats]:
        """A byte's use of its first link, [arc, rack], and of its worse end, [switch, switch]."""
        routes, size, goals = self._routes, self._size, np.arange(len(self._routes.racks))
        toward_racks, between = np.zeros((self._arcs, len(goals))), np.zeros((size, size))
        first = np.searchsorted(routes.tail, np.arange(size + 1))
        for switch in range(size):
            arcs = slice(first[switch], first[switch + 1])
            use = routes.first_hops(switch, goals) / routes.capacity[arcs, None]
            toward_racks[arcs] = use
            between[switch] = use[:, :size].max(axis=0, initial=0)
        return toward_racks, np.maximum(between, between.T)
