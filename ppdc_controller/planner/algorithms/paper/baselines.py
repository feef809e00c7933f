"""Steering and Greedy, the earlier placement methods of Section VI. Both ignore migration.

In a single chain all VNFs are equally dependent and important, so both go in chain order. The
paper leaves open whether a VNF's delay counts the VNFs already placed. By default it does, which
is the stronger reading; with `neighbours=False` each VNF is judged as if it were the only one.
"""

import numpy as np

from ppdc_controller.model.fabric import Indices
from ppdc_controller.planner.arrays import ChainArrays


def steering(arrays: ChainArrays, _deadline: float = np.inf, *, neighbours: bool = True) -> Indices:
    """Each VNF in turn takes the free switch that gives the least end-to-end delay. O(n S)."""
    return _one_by_one(arrays, neighbours, look_ahead=False)


def greedy(arrays: ChainArrays, _deadline: float = np.inf, *, neighbours: bool = True) -> Indices:
    """As `steering`, but a switch's score adds the average delay to the unplaced VNFs. O(S²).

    An unplaced VNF is taken to be on any other free switch with equal chance.
    """
    return _one_by_one(arrays, neighbours, look_ahead=True)


def _one_by_one(arrays: ChainArrays, neighbours: bool, look_ahead: bool) -> Indices:
    access, distance = arrays.access, arrays.distance
    n, size = access.shape
    to_free = distance.sum(axis=1) if look_ahead else np.zeros(size)
    placed: list[int] = []
    for j in range(n):
        if j and neighbours:
            score = arrays.legs[j - 1] * distance[placed[-1]] + access[-1]
        else:
            score = access.sum(axis=0)
        if look_ahead and j < n - 1:
            score += arrays.legs[j] * (to_free / (size - j - 1))
        score[placed] = np.inf
        # On a tie, as when there is no traffic, keep the chain short.
        ties = [distance[placed[-1]]] if j and neighbours else []
        placed.append(int(np.lexsort([*ties, score])[0]))
        to_free -= distance[placed[-1]]
    return np.array(placed, dtype=np.intp)
