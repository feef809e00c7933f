"""Algo. 5, mPareto: migrate part or all of the way toward a fresh placement."""

import numpy as np

from ppdc_controller.model.fabric import Indices
from ppdc_controller.planner.algorithms.exact.bound import lower_bound
from ppdc_controller.planner.algorithms.paper.algo3_dp import dp
from ppdc_controller.planner.arrays import Answer, ChainArrays


def mpareto(arrays: ChainArrays, _deadline: float) -> Indices | Answer:
    """The cheapest parallel frontier, the nearest on a tie, and all those it was chosen from.

    A frontier with two VNFs on one switch, or one on an excluded switch, is passed over. A chain
    that is not placed has no frontiers and gets the placement of Algo. 3.
    """
    target = dp(arrays)
    if not arrays.placed:
        return target
    # Definition 2: row i has every VNF i hops along its way to the target, or already there.
    routes = [arrays.route(j, int(switch)) for j, switch in enumerate(target)]
    longest = max(map(len, routes))
    rows = np.column_stack([np.pad(r, (0, longest - len(r)), mode="edge") for r in routes])
    return Answer(arrays.cheapest(rows), lower_bound(arrays), tuple(rows[arrays.feasible(rows)]))
