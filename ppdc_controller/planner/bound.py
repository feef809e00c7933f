"""Lower bounds on the cost of a placement, or of the rest of one."""

from typing import NamedTuple

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.planner.instance import Instance


class Tails(NamedTuple):
    """`best[j, s]` is a cost that VNFs j, j+1, ... cannot beat with VNF j on s.

    The walk with that cost goes on to `successor[j, s]`; `second[j, s]` holds for any that goes
    on elsewhere.
    """

    best: Floats
    second: Floats
    successor: Indices


def tails(unary: Floats, legs: Floats, distance: Floats) -> Tails:
    """The cheapest walks through the layers that never stay (a, a) or turn back (a, b, a).

    Every placement is such a walk. Keeping each switch's two cheapest ways on is enough, since
    the step before can rule out only one of them. O(n S²).
    """
    switches = np.arange(len(distance))
    best, second = unary.copy(), unary.copy()
    successor = np.tile(switches, (len(unary), 1))
    step = np.empty_like(distance)  # [from, to]
    for j in reversed(range(len(legs))):
        np.multiply(distance, legs[j], out=step)
        step += best[j + 1]
        back = successor[j + 1]
        step[back, switches] = second[j + 1] + legs[j] * distance[back, switches]
        np.fill_diagonal(step, np.inf)
        successor[j] = step.argmin(axis=1)
        best[j] += step[switches, successor[j]]
        step[switches, successor[j]] = np.inf
        second[j] += step.min(axis=1)
    return Tails(best, second, successor)


def bound_by_egress(instance: Instance) -> Floats:
    """For each switch, a cost that no placement ending there can beat."""
    bounds: Floats = tails(instance.unary[::-1], instance.legs[::-1], instance.distance).best[0]
    return bounds
