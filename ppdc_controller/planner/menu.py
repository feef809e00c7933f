"""Every tour of a chain on a small fabric, for a best answer at true cost.

Solving for the pairs that a replica serves now overlooks the pairs that it would win or lose by
moving. Where the tours are few enough to list, that blind spot is cheap to close.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.pairs import Offer, Pairs, serve

MAX_ENTRIES = 30_000  # tours times pairs


class Menu:
    def __init__(self, pairs: Pairs) -> None:
        size, n = len(pairs.reach), len(pairs.chain.vnfs)
        self._tours = np.array(list(itertools.product(range(size), repeat=n)))
        self._sharing = (self._tours[:, :, None] == self._tours[:, None, :]).sum(axis=2)
        self._offers = pairs.offer(self._tours)

    @staticmethod
    def fits(pairs: Pairs) -> bool:
        return bool(0 < len(pairs.reach) ** len(pairs.chain.vnfs) * len(pairs) <= MAX_ENTRIES)

    def best(
        self, others: Sequence[Offer], position: int, fees: Floats, room: Indices
    ) -> tuple[int, ...] | None:
        """The tour that makes the chain cheapest as the replica at `position` among `others`."""
        shape = self._offers.cost.shape
        offers = [Offer(*(np.broadcast_to(each, shape) for each in other)) for other in others]
        offers.insert(position, self._offers)
        totals = serve(offers)[1].sum(axis=1) + fees[range(len(fees)), self._tours].sum(axis=1)
        totals[(self._sharing > room[self._tours]).any(axis=1)] = np.inf
        return tuple(self._tours[totals.argmin()].tolist()) if totals.min() < np.inf else None
