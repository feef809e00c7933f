"""Every path of a chain on a small fabric, each priced with the pairs that would choose it.

Solving for the pairs that a replica serves now overlooks the pairs that it would win or lose by
moving. Where the paths are few enough to list, pricing them all counts those too.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.pairs import PairCosts, Pairs, serve

MAX_ENTRIES = 30_000  # paths times pairs


class AllPaths:
    def __init__(self, pairs: Pairs) -> None:
        size, n = len(pairs.reach), len(pairs.chain.vnfs)
        self._paths = np.array(list(itertools.product(range(size), repeat=n)))
        self._sharing = (self._paths[:, :, None] == self._paths[:, None, :]).sum(axis=2)
        self._costs = pairs.costs(self._paths)

    @staticmethod
    def fits(pairs: Pairs) -> bool:
        return bool(0 < len(pairs.reach) ** len(pairs.chain.vnfs) * len(pairs) <= MAX_ENTRIES)

    def best(
        self, others: Sequence[PairCosts], position: int, move_costs: Floats, room: Indices
    ) -> tuple[int, ...] | None:
        """The path that makes the chain cheapest as the replica at `position` among `others`."""
        shape = self._costs.cost.shape
        costs = [PairCosts(*(np.broadcast_to(each, shape) for each in other)) for other in others]
        costs.insert(position, self._costs)
        migration = move_costs[range(len(move_costs)), self._paths].sum(axis=1)
        totals = serve(costs)[1].sum(axis=1) + migration
        totals[(self._sharing > room[self._paths]).any(axis=1)] = np.inf
        return tuple(self._paths[totals.argmin()].tolist()) if totals.min() < np.inf else None
