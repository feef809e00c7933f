"""The groups of places in which a walk is likely to circle."""

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from ppdc_controller.model.fabric import Floats

_SAME_HEIGHT = 1e-9  # of the greatest distance


def clusters(distance: Floats) -> Floats:
    """[cluster, place]: 1 for a member. Any clusters give a valid bound, and these a good one.

    Two places are close if their ways from the centre share a long stretch. On a tree the
    clusters are then the branches. All that is outside a cluster is one too, as is the whole.
    """
    size = len(distance)
    if size < 3:
        return np.ones((1, size))
    depth = distance[distance.sum(axis=1).argmin()]
    shared = depth[:, None] + depth - distance
    merges = linkage(squareform(shared.max() - shared, checks=False), "average")
    members = np.eye(2 * size - 1, size)
    heights = np.concatenate([np.full(size, np.inf), merges[:, 2]])
    branches = []
    for number, (left, right, height, _) in enumerate(merges, size):
        parts = [int(left), int(right)]
        members[number] = members[parts].sum(axis=0)
        branches += [p for p in parts if heights[p] < height - _SAME_HEIGHT * distance.max()]
    return np.concatenate([members[-1:], members[branches], 1 - members[branches]])
