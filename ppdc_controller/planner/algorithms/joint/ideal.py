"""A quick lower bound for a chain with replicas, pair by pair."""

import numpy as np

from ppdc_controller.model.fabric import Floats
from ppdc_controller.model.pairs import Pairs
from ppdc_controller.planner.algorithms.exact.bound import tails
from ppdc_controller.planner.arrays import ChainArrays

_PAIR_WORK = 10**7


def ideal_costs(pairs: Pairs, limits: Floats, arrays: ChainArrays) -> Floats:
    """For each pair, a cost that it could not beat even with a replica to itself.

    Between its first and last switch a replica is no shorter than the shortest chain anywhere,
    nor than the way between the two. On a large fabric only the former is used.
    """
    distance, reach, total = arrays.distance, pairs.reach, np.zeros(len(pairs))
    for rates, reply in zip(pairs.rates, pairs.chain.directions, strict=True):
        volumes = np.array(pairs.chain.volumes(reply))
        shortest = tails(limits, volumes[1:-1], distance, arrays.capacity).best[0]
        first, last = volumes[0] * reach.T + limits[0], volumes[-1] * reach.T + limits[-1]
        if reach.size * len(distance) > _PAIR_WORK:
            each = (first + shortest).min(axis=1)[pairs.client] + last.min(axis=1)[pairs.server]
        else:
            inner = np.maximum(shortest[:, None], volumes.min() * distance)
            if len(limits) == 1:
                inner[~np.eye(len(inner), dtype=bool)] = np.inf
            else:
                np.fill_diagonal(inner, np.where(arrays.capacity > 1, shortest, np.inf))
            ends = [(last + (row[:, None] + inner).min(axis=0)).min(axis=1) for row in first]
            each = np.array(ends).reshape(len(first), len(last))[pairs.client, pairs.server]
        total += rates * each
    return total
