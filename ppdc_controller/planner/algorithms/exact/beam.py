"""Dynamic programming over (places taken, last place), a VNF at a time and of limited width."""

import math
import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.planner.algorithms.exact.places import Places

_BATCH = 2**16  # extensions priced at once, between two looks at the clock


class _Starts(NamedTuple):
    """Placements of the first VNFs, one a row."""

    path: NDArray[np.int16]
    spent: Floats
    bound: Floats  # on any whole placement that starts so

    def rows(self, chosen: Indices | slice) -> "_Starts":
        return _Starts(self.path[chosen], self.spent[chosen], self.bound[chosen])


def beam(
    places: Places, ceiling: float, width: int, deadline: float
) -> tuple[Indices | None, float]:
    """The switches of a placement under `ceiling`, if one is found, and a bound on any cheaper.

    Only the `width` starts with the lowest bounds go on to the next VNF. The bound is the lowest
    among the others, so it is infinite if there were none, and that is a proof.
    """
    if len(places.switch) < len(places.unary):
        return None, math.inf
    extender, batch = _Extender(places), _BATCH // len(places.switch)
    starts = _Starts(np.empty((1, 0), np.int16), np.zeros(1), np.zeros(1))
    dropped = math.inf
    for _ in places.unary:
        longer: list[_Starts] = []
        cutoff, waiting = ceiling, 0
        for first in range(0, len(starts.path), batch):
            if time.perf_counter() > deadline:
                return None, min(dropped, float(starts.bound.min()))
            longer.append(extender.extend(starts.rows(slice(first, first + batch)), cutoff))
            waiting += len(longer[-1].path)
            if waiting > width or first + batch >= len(starts.path):
                kept, lost = _lowest(_distinct(longer), width)
                longer, waiting = [kept], 0
                cutoff, dropped = min(cutoff, lost), min(dropped, lost)
        starts = longer[0]
        if not len(starts.path):
            return None, dropped
    return places.switch[starts.path[starts.spent.argmin()]], dropped


class _Extender:
    def __init__(self, places: Places) -> None:
        self.places, self.size = places, len(places.switch)
        self.required = places.required.astype(np.float32)
        self.first_rebates = places.prices.T @ places.clusters  # [priced place, first place]
        # Twins are taken in order. A place without an earlier twin waits for a column of ones.
        earlier = np.tril(places.twins, -1)
        latest = self.size - 1 - earlier[:, ::-1].argmax(axis=1)
        self.waits_for = np.where(earlier.any(axis=1), latest, self.size)

    def extend(self, starts: _Starts, cutoff: float) -> _Starts:
        """Every way to place one more VNF that has a bound under `cutoff`."""
        places, (count, vnf) = self.places, starts.path.shape
        best, second, successor = (table[vnf] for table in places.tails)
        taken = np.zeros((count, self.size + 1), bool)
        taken[np.arange(count)[:, None], starts.path] = taken[:, -1] = True
        free = taken[:, self.waits_for] & ~taken[:, :-1]
        hop, rest = np.zeros((1, self.size)), best[None]
        if vnf:
            hop = places.legs[vnf - 1] * places.distance
            rest = np.where(successor == np.arange(self.size)[:, None], second, best)
        here = starts.path[:, -1] if vnf else np.zeros(1, np.int16)
        # The rest of the chain starts afresh, and needs no rebate for the places that are taken.
        bound = (hop + rest)[here] + starts.spent[:, None] - ~taken[:, :-1] @ self.first_rebates
        # The chain must be long enough to take all the places that its places require.
        owed = np.minimum(taken[:, :-1].astype(np.float32) @ self.required, 1)
        spare = len(places.unary) - owed.sum(axis=1, keepdims=True)
        row, place = np.nonzero(free & (bound < cutoff) & ((1 - owed) @ self.required.T <= spare))
        return _Starts(
            np.column_stack([starts.path[row], place.astype(np.int16)]),
            starts.spent[row] + hop[here[row], place] + places.unary[vnf, place],
            bound[row, place],
        )


def _distinct(batches: list[_Starts]) -> _Starts:
    """Of the starts that take the same places and end on the same one, the cheapest."""
    path, spent, bound = map(np.concatenate, zip(*batches, strict=True))
    rows = np.arange(len(path))
    words = np.zeros((int(path.max(initial=0)) // 52 + 1, len(path)), np.int64)
    for column in path.T.astype(np.int64):
        words[column // 52, rows] |= 1 << column % 52
    words[0] |= path[:, -1].astype(np.int64) << 52
    order = np.lexsort(words)
    words, cost = words[:, order], spent[order]
    opens = np.ones(len(path), bool)
    opens[1:] = (words[:, 1:] != words[:, :-1]).any(axis=0)
    group = opens.cumsum() - 1
    cheapest = np.flatnonzero(cost == np.minimum.reduceat(cost, np.flatnonzero(opens))[group])
    first = np.diff(group[cheapest], prepend=-1) > 0
    return _Starts(path, spent, bound).rows(order[cheapest[first]])


def _lowest(starts: _Starts, width: int) -> tuple[_Starts, float]:
    """The `width` starts with the lowest bounds, and the lowest bound of the rest."""
    if len(starts.path) <= width:
        return starts, math.inf
    limit = np.partition(starts.bound, width)[width]
    below, tied = np.flatnonzero(starts.bound < limit), np.flatnonzero(starts.bound == limit)
    return starts.rows(np.concatenate([below, tied])[:width]), float(limit)
