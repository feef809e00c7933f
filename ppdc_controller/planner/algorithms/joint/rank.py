"""The order of plans: by how they keep the limits, by what they leave out, and then by cost."""

from typing import NamedTuple

import numpy as np

from ppdc_controller.model.fabric import Floats
from ppdc_controller.planner.arrays import TOLERANCE
from ppdc_controller.planner.constraints.base import ROUNDING

FULL = 1 + ROUNDING
"""In the search, utilisations are in parts of their ceiling. One above this is broken."""

_TIES = (ROUNDING,) * 3 + (TOLERANCE,) * 5


class Rank(NamedTuple):
    excess: float = 0.0  # the sum over the hard limits
    peak: float = 1.0  # of the soft limits, if one is broken
    overload: float = 0.0  # the sum of their squared excesses
    ousted_traffic: float = 0.0  # of the running chains that are left out
    ousted: int = 0
    refused_traffic: float = 0.0  # of the other chains that are left out
    refused: int = 0
    cost: float = 0.0

    def beats(self, other: "Rank") -> bool:
        for mine, theirs, tie in zip(self, other, _TIES, strict=True):
            if abs(mine - theirs) > tie * min(mine, theirs):
                return mine < theirs
        return False


def best_row(use: Floats, hard: np.ndarray, costs: Floats, floor: float = 1.0) -> tuple[int, Rank]:
    """The first best row of utilisations. `floor` is a peak that all rows have elsewhere."""
    rows, found = np.flatnonzero(use.max(axis=1, initial=0) <= FULL), [0.0, floor, 0.0]
    if not len(rows):
        rows, over = np.arange(len(use)), np.where(use > FULL, use - 1, 0)
        soft = over[:, ~hard] if hard.any() else over
        peaks = 1 + soft.max(axis=1, initial=floor - 1)
        for i, values in enumerate((over @ hard, peaks, np.einsum("ij,ij->i", soft, soft))):
            found[i] = float(values[rows].min())
            rows = rows[values[rows] <= found[i] * FULL]
    row = int(rows[np.argmax(costs[rows] <= costs[rows].min() * (1 + TOLERANCE))])
    return row, Rank(found[0], found[1], found[2], cost=float(costs[row]))


def strain(use: Floats, hard: np.ndarray) -> tuple[float, float, float]:
    """The first three fields of a rank."""
    if use.max(initial=0) <= FULL:
        return 0.0, 1.0, 0.0
    return best_row(use[None], hard, np.zeros(1))[1][:3]
