"""The paper's fat-trees and flows."""

from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.topologies import fat_tree
from ppdc_controller.study.workloads import draw_flows, hosts_of, with_delays


def fabric_of(k, weighted, rng):
    return Fabric(with_delays(fat_tree(k), rng) if weighted else fat_tree(k))


def paper_demand(fabric, k, count, rng, hot_pod=None):
    """80% of flows stay in their rack. With `hot_pod`, 80% also start in that pod."""
    hot = None if hot_pod is None else hosts_of(fabric).reshape(k, -1)[hot_pod]
    return draw_flows(fabric, count, rng, hot)
