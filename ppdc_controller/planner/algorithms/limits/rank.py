"""The order of plans under limits: by peak, then by overload, then by cost."""

from typing import NamedTuple

import numpy as np

from ppdc_controller.model.fabric import Floats
from ppdc_controller.planner.algorithms.limits.usage import ROUNDING
from ppdc_controller.planner.arrays import TOLERANCE

_TIES = (ROUNDING, ROUNDING, TOLERANCE)


class Rank(NamedTuple):
    """`peak` is no lower than the limit, and `overload` adds up the squared excesses over it."""

    peak: float
    overload: float
    cost: float

    def beats(self, other: "Rank") -> bool:
        for mine, theirs, tie in zip(self, other, _TIES, strict=True):
            if abs(mine - theirs) > tie * min(mine, theirs):
                return mine < theirs
        return False


def best_row(
    use: Floats, costs: Floats, limit: float, rest: Floats | None = None
) -> tuple[int, Rank]:
    """The first best row of utilisations. `rest` has further ones that all rows share."""
    floor = limit if rest is None else rest.max(initial=limit)
    peaks = use.max(axis=1, initial=floor)
    rows = np.flatnonzero(peaks <= peaks.min() * (1 + ROUNDING))
    overloads = np.zeros(len(rows))
    if peaks.min() > limit * (1 + ROUNDING):
        overloads += _overload(use[rows], limit) + (0 if rest is None else _overload(rest, limit))
    least = overloads.min()
    rows = rows[overloads <= least * (1 + ROUNDING)]
    row = int(rows[np.argmax(costs[rows] <= costs[rows].min() * (1 + TOLERANCE))])
    return row, Rank(float(peaks[row]), float(least), float(costs[row]))


def _overload(use: Floats, limit: float) -> Floats:
    excess = np.maximum(use - limit, 0)
    total: Floats = np.einsum("...i,...i", excess, excess)
    return total
