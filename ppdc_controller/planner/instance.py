"""A problem reduced to arrays: all that an algorithm sees."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices

TOLERANCE = 1e-12
"""Costs that differ by less than this fraction are equal but for rounding."""

NOWHERE = -1


@dataclass(frozen=True)
class Instance:
    """Choose distinct switches m[0..n-1], out of S connected candidates, to minimise

        sum of unary[j, m[j]]  +  sum of legs[j] * distance[m[j], m[j + 1]]

    `unary` is `access` (the flows' way to the first VNF and from the last) plus `migration`.
    `route(j, s)` is the shortest path from VNF j's present switch to s. In it and in `current`,
    NOWHERE stands for a switch that is no candidate. `placed` says every VNF has a route.
    """

    access: Floats
    migration: Floats
    legs: Floats
    distance: Floats
    current: Indices
    placed: bool
    route: Callable[[int, int], Indices]

    @property
    def unary(self) -> Floats:
        return self.access + self.migration

    def cost(self, placements: Indices) -> Floats:
        """The objective for each row of `placements`."""
        unary = self.unary[np.arange(len(self.access)), placements].sum(axis=1)
        total: Floats = unary + self.distance[placements[:, :-1], placements[:, 1:]] @ self.legs
        return total

    def cheapest(self, placements: Indices) -> Indices:
        """The first of the cheapest feasible rows; there must be a feasible one."""
        ordered = np.sort(placements, axis=1)
        feasible = placements[(ordered[:, 0] != NOWHERE) & np.diff(ordered, axis=1).all(axis=1)]
        costs = self.cost(feasible)
        best: Indices = feasible[np.argmax(costs <= costs.min() * (1 + TOLERANCE))]
        return best
