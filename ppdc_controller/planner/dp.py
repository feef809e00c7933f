"""Algo. 3: placement for TOP from the best stroll between any ingress and egress."""

from dataclasses import replace

import numpy as np

from ppdc_controller.model.fabric import Indices
from ppdc_controller.planner.bound import bound_by_egress
from ppdc_controller.planner.instance import TOLERANCE, Instance
from ppdc_controller.planner.stroll import strolls


def dp(instance: Instance) -> Indices:
    """A placement chosen without regard to migration: optimal up to n = 3, else a heuristic.

    Every ordered pair is judged by Eq. 1 of its placement, except those that a bound shows
    cannot win. O(n S³) at worst.
    """
    instance = replace(instance, migration=np.zeros_like(instance.migration))
    access, distance = instance.access, instance.distance
    n = len(access)
    if n == 1:
        return np.array([access[0].argmin()])
    bounds = bound_by_egress(instance)
    best, to_beat = np.empty(0, dtype=np.intp), np.inf
    for egress in np.argsort(bounds, kind="stable"):
        if bounds[egress] >= to_beat:
            break
        direct = access[0] + instance.legs.min() * distance[egress] + access[-1, egress]
        direct[egress] = np.inf
        ingresses = np.flatnonzero(direct < to_beat)
        if not ingresses.size:
            continue
        placements = strolls(distance, ingresses, int(egress), n - 2)
        costs = instance.cost(placements)
        # Without traffic every cost is 0; the shortest chain is then the best guess.
        lengths = distance[placements[:, :-1], placements[:, 1:]].sum(axis=1)
        winner = np.lexsort((lengths, costs))[0]
        if costs[winner] < to_beat:
            best, to_beat = placements[winner], costs[winner] * (1 - TOLERANCE)
    return best
