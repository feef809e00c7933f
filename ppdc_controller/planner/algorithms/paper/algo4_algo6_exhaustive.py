"""Algo. 4 and 6: try every placement."""

import math
from collections.abc import Iterator

import numpy as np

from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.planner.arrays import Answer, ChainArrays

MAX_PLACEMENTS = 50_000_000
_BLOCK = 1 << 16  # costs computed at once, which bounds the memory


def exhaustive(arrays: ChainArrays, _deadline: float) -> Answer:
    """The optimum of TOP or TOM, staying put on a tie. O(S^n)."""
    unary = arrays.unary
    n, size = unary.shape
    if math.perm(size, n) > MAX_PLACEMENTS:
        raise InputError(
            f"{n} VNFs on {size} switches are too many for exhaustive search, which tries at "
            f"most {MAX_PLACEMENTS:,} placements; choose another algorithm"
        )

    def complete(prefixes: Indices, costs: Floats) -> Iterator[Indices]:
        """The best placement of each block of those that begin with one of `prefixes`."""
        j = prefixes.shape[1]
        height = max(1, _BLOCK // size)
        for start in range(0, len(prefixes), height):
            block = prefixes[start : start + height]
            longer = costs[start : start + height, None] + unary[j]
            if j:
                longer += arrays.legs[j - 1] * arrays.distance[block[:, -1]]
            np.put_along_axis(longer, block, np.inf, axis=1)
            if j == n - 1:
                row, switch = divmod(int(longer.argmin()), size)
                yield np.append(block[row], switch)
            else:
                rows, free = np.nonzero(np.isfinite(longer))
                yield from complete(np.column_stack([block[rows], free]), longer[rows, free])

    winners = complete(np.empty((1, 0), dtype=np.intp), np.zeros(1))
    best = arrays.cheapest(np.array([arrays.current, *winners]))
    return Answer(best, math.inf)  # no other placement is left to bound
