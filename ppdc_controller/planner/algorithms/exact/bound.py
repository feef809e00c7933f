"""Lower bounds on the cost of a placement, or of the rest of one."""

from typing import NamedTuple

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.planner.arrays import ChainArrays


class Tails(NamedTuple):
    """`best[j, s]` is a cost that VNFs j, j+1, ... cannot beat with VNF j on s.

    The walk with that cost leaves s for `successor[j, s]`; `second[j, s]` holds for any that goes
    on elsewhere.
    """

    best: Floats
    second: Floats
    successor: Indices


def tails(
    unary: Floats, legs: Floats, distance: Floats, capacity: Indices, rebate: Floats | None = None
) -> Tails:
    """The cheapest walks through the layers under a relaxed form of the capacities.

    A walk stays on a switch no longer than its capacity allows, and never turns straight back
    (a, b, a) to one that holds a single VNF. Every placement is such a walk. Keeping each
    switch's two cheapest ways on is enough, since the step before can rule out only one of them.
    O(n S²). `rebate[a, b]` comes off the cost of any step from a to b.
    """
    n, switches = len(unary), np.arange(len(distance))
    single, longest = capacity <= 1, int(capacity.max().clip(1, n))
    arriving = Tails(np.empty_like(unary), np.empty_like(unary), np.empty(unary.shape, np.intp))
    step = np.empty_like(distance)  # [from, to]
    stays: list[Tails] = []  # the walks that have 1, 2, ... VNFs on this switch and then leave
    for j in reversed(range(n)):
        leaving = Tails(np.zeros(len(switches)), np.zeros(len(switches)), switches)
        if j < n - 1:
            best, second, back = (table[j + 1] for table in arriving)
            np.multiply(distance, legs[j], out=step)
            step += best
            step[back, switches] = (
                np.where(single[back], second, best) + legs[j] * distance[back, switches]
            )
            if rebate is not None:
                step -= rebate
            np.fill_diagonal(step, np.inf)
            successor = step.argmin(axis=1)
            cheapest = step[switches, successor]
            step[switches, successor] = np.inf
            leaving = Tails(cheapest, step.min(axis=1), successor)
        stays = [Tails(a + unary[j], b + unary[j], to) for a, b, to in (leaving, *stays)[:longest]]
        walks = stays[0]
        for length, longer in enumerate(stays[1:], 2):
            walks = _merge(walks, longer, np.where(capacity < length, np.inf, 0.0))
        arriving.best[j], arriving.second[j], arriving.successor[j] = walks
    return arriving


def _merge(a: Tails, b: Tails, barred: Floats) -> Tails:
    b = Tails(b.best + barred, b.second + barred, b.successor)
    successor = np.where(b.best < a.best, b.successor, a.successor)
    seconds = [np.where(each.successor == successor, each.second, each.best) for each in (a, b)]
    return Tails(np.minimum(a.best, b.best), np.minimum(*seconds), successor)


def bound_by_egress(arrays: ChainArrays) -> Floats:
    """For each switch, a cost that no placement ending there can beat."""
    reverse = tails(arrays.unary[::-1], arrays.legs[::-1], arrays.distance, arrays.capacity)
    bounds: Floats = reverse.best[0]
    return bounds


def lower_bound(arrays: ChainArrays) -> float:
    return float(bound_by_egress(arrays).min())
