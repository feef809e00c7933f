"""Local search on one placement, so that a search cut short still has a good one."""

import time

import numpy as np

from ppdc_controller.model.fabric import Indices
from ppdc_controller.planner.arrays import TOLERANCE, ChainArrays


def polish(arrays: ChainArrays, placement: Indices, switches: Indices, deadline: float) -> Indices:
    """Changes `placement` while that pays, bringing in none but `switches`."""
    n, cost = len(placement), arrays.cost(placement[None])[0]
    vnf = unchanged = 0
    while unchanged < n and time.perf_counter() <= deadline:
        rows = _neighbours(placement, vnf, switches, arrays.capacity)
        costs = arrays.cost(rows)
        vnf, unchanged = (vnf + 1) % n, unchanged + 1
        if costs.min() < cost * (1 - TOLERANCE):
            placement, cost, unchanged = rows[costs.argmin()], costs.min(), 0
    return placement


def _neighbours(placement: Indices, vnf: int, switches: Indices, capacity: Indices) -> Indices:
    """Swaps and reversals from `vnf`, and its switch given up for one at any point of the chain."""
    j = np.arange(len(placement))
    other = j[:, None]
    low, high = np.minimum(vnf, other), np.maximum(vnf, other)
    swaps = np.where((j == low) | (j == high), low + high - j, j)
    reversals = np.where((low <= j) & (j <= high), low + high - j, j)
    rest = np.delete(placement, vnf)
    switches = np.append(switches, placement[vnf])
    roomy = switches[(switches[:, None] == rest).sum(axis=1) < capacity[switches]]
    opened = np.append(rest, 0)[j - (j > other)]
    inserted = np.where(j == other, roomy[:, None, None], opened).reshape(-1, len(j))
    return np.concatenate([placement[swaps], placement[reversals], inserted])
