"""The paper's fat-trees and flows."""

import numpy as np

from ppdc_controller.model.demand import Demand
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.topologies import fat_tree


def fabric_of(k, weighted, rng):
    graph = fat_tree(k)
    if weighted:
        for _, _, link in graph.edges(data=True):
            link["weight"] = rng.uniform(1, 2)
    return Fabric(graph)


def paper_demand(fabric, k, count, rng, hot_pod=None):
    """80% of flows stay in their rack. With `hot_pod`, 80% also start in that pod."""
    rack, hosts = k // 2, len(fabric.hosts)
    src = rng.integers(hosts, size=count)
    if hot_pod is not None:
        src = np.where(rng.random(count) < 0.8, hot_pod * rack**2 + src % rack**2, src)
    local = src - src % rack + rng.integers(rack, size=count)
    dst = np.where(rng.random(count) < 0.8, local, rng.integers(hosts, size=count))
    kind = rng.choice(3, size=count, p=[0.25, 0.7, 0.05])
    limits = np.array([0, 3000, 7000, 10000])
    first = len(fabric.switches)
    return Demand(fabric, first + src, first + dst, rng.uniform(limits[kind], limits[kind + 1]))
