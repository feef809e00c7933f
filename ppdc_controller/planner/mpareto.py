"""Algo. 5, mPareto: migrate part or all of the way toward a fresh placement."""

import numpy as np

from ppdc_controller.model.fabric import Indices
from ppdc_controller.planner.dp import dp
from ppdc_controller.planner.instance import Instance


def mpareto(instance: Instance) -> tuple[Indices, tuple[Indices, ...]]:
    """The cheapest parallel frontier, the nearest on a tie, and all those it was chosen from.

    A frontier with two VNFs on one switch, or one on an excluded switch, is passed over. A chain
    that is not placed has no frontiers and gets the placement of Algo. 3.
    """
    target = dp(instance)
    if not instance.placed:
        return target, ()
    rows = frontiers(instance, target)
    return instance.cheapest(rows), tuple(rows[instance.feasible(rows)])


def frontiers(instance: Instance, target: Indices) -> Indices:
    """Definition 2: row i has every VNF i hops along its way to `target`, or already there."""
    routes = [instance.route(j, int(switch)) for j, switch in enumerate(target)]
    longest = max(map(len, routes))
    return np.column_stack([np.pad(r, (0, longest - len(r)), mode="edge") for r in routes])
