"""Algo. 3: placement for TOP from the best stroll between any ingress and egress."""

from dataclasses import replace

import numpy as np

from ppdc_controller.model.fabric import Indices
from ppdc_controller.planner.algorithms.exact.bound import bound_by_egress
from ppdc_controller.planner.algorithms.paper.algo2_dp_stroll import strolls
from ppdc_controller.planner.arrays import TOLERANCE, ChainArrays


def dp(arrays: ChainArrays, _deadline: float = np.inf) -> Indices:
    """A placement chosen without regard to migration: optimal up to n = 3, else a heuristic.

    Every ordered pair is judged by Eq. 1 of its placement, except those that a bound shows
    cannot win. O(n S³) at worst.
    """
    arrays = replace(arrays, migration=np.zeros_like(arrays.migration))
    access, distance = arrays.access, arrays.distance
    n = len(access)
    if n == 1:
        return np.array([access[0].argmin()])
    bounds = bound_by_egress(arrays)
    best, to_beat = np.empty(0, dtype=np.intp), np.inf
    for egress in np.argsort(bounds, kind="stable"):
        if bounds[egress] >= to_beat:
            break
        direct = access[0] + arrays.legs.min() * distance[egress] + access[-1, egress]
        direct[egress] = np.inf
        ingresses = np.flatnonzero(direct < to_beat)
        if not ingresses.size:
            continue
        placements = strolls(distance, ingresses, int(egress), n - 2)
        costs = arrays.cost(placements)
        # Without traffic every cost is 0; the shortest chain is then the best guess.
        lengths = distance[placements[:, :-1], placements[:, 1:]].sum(axis=1)
        winner = np.lexsort((lengths, costs))[0]
        if costs[winner] < to_beat:
            best, to_beat = placements[winner], costs[winner] * (1 - TOLERANCE)
    return best
