"""One chain as arrays, which is all that an algorithm sees, and what an algorithm answers."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ppdc_controller.model.errors import InfeasibleError
from ppdc_controller.model.fabric import Floats, Indices

TOLERANCE = 1e-12
"""Costs that differ by less than this fraction are equal but for rounding."""

NOWHERE = -1


class Answer(NamedTuple):
    switches: Indices
    bound: float  # no placement costs less
    frontiers: tuple[Indices, ...] = ()


@dataclass(frozen=True)
class ChainArrays:
    """Choose m[0..n-1] out of S connected switches, each at most `capacity` times, to minimise

        sum of unary[j, m[j]]  +  sum of legs[j] * distance[m[j], m[j + 1]]

    Switches here are positions in `switches`, which holds their indices in the fabric.
    `unary` is `access` (the flows' way to the first VNF and from the last) plus `migration`,
    and infinite where a VNF may not go.
    `route(j, s)` is the shortest path from VNF j's present switch to s. In it and in `current`,
    NOWHERE stands for a switch that is no candidate. `placed` says every VNF has a route.
    """

    switches: Indices
    access: Floats
    migration: Floats
    legs: Floats
    distance: Floats
    capacity: Indices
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

    def feasible(self, placements: Indices) -> Any:
        """For one placement or each row of many: whether every VNF has a switch with room."""
        sharing = (placements[..., None] == placements[..., None, :]).sum(axis=-1)
        return ((placements != NOWHERE) & (sharing <= self.capacity[placements])).all(axis=-1)

    def stay_where_free(self, placement: Indices) -> Indices:
        """`placement`, less the moves that gain nothing."""
        while moved := np.flatnonzero(placement != self.current).tolist():
            undone = np.tile(placement, (len(moved) + 1, 1))
            undone[range(len(moved)), moved] = self.current[moved]
            chosen = self.cheapest(undone)
            if (chosen == placement).all():
                break
            placement = chosen
        return placement

    def cheapest(self, placements: Indices) -> Indices:
        """The first of the cheapest feasible rows; there must be a feasible one."""
        feasible = placements[self.feasible(placements)]
        costs = self.cost(feasible)
        best: Indices = feasible[np.argmax(costs <= costs.min() * (1 + TOLERANCE))]
        return best


def match_switches(costs: Floats, capacity: Indices) -> Indices:
    """A switch with room for each row of `costs`, at the least sum. It ignores the legs."""
    places = np.repeat(np.arange(len(capacity)), np.minimum(capacity, len(costs)))
    with contextlib.suppress(ValueError):  # raised when no matching has a finite cost
        if len(places) >= len(costs):
            chosen: Indices = places[linear_sum_assignment(costs[:, places])[1]]
            return chosen
    raise InfeasibleError(
        f"{len(costs)} VNFs do not fit in the capacity of the switches that they may use; "
        "raise switches.capacity in the configuration or let them use more switches"
    )
