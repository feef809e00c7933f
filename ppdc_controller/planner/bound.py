"""A lower bound on the cost of any placement."""

import numpy as np

from ppdc_controller.model.fabric import Floats
from ppdc_controller.planner.instance import Instance


def bound_by_egress(instance: Instance) -> Floats:
    """For each switch, a cost that no placement ending there can beat. O(n S²).

    It is the cheapest walk through the n layers that never stays (a, a) or turns straight back
    (a, b, a); every placement is such a walk. Keeping each switch's two cheapest arrivals is
    enough, since a next step can rule out only one of them.
    """
    unary, distance = instance.unary, instance.distance
    switches = np.arange(len(distance))
    best: Floats = unary[0]
    second = best
    previous = switches
    step = np.empty_like(distance)  # [to, from]
    for leg, arrival in zip(instance.legs, unary[1:], strict=True):
        np.multiply(distance, leg, out=step)
        step += best
        step[previous, switches] = second + leg * distance[previous, switches]
        np.fill_diagonal(step, np.inf)
        previous = step.argmin(axis=1)
        best = step[switches, previous] + arrival
        step[switches, previous] = np.inf
        second = step.min(axis=1) + arrival
    return best
