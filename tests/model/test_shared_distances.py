"""Distances are computed once for the same switches and links."""

from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.topologies import leaf_spine


def test_a_new_host_keeps_the_distances_and_a_new_weight_does_not():
    graph = leaf_spine(1, 2, 1)
    before = Fabric(graph)
    a, b = next(edge for edge in graph.edges if set(edge) <= set(before.switches))
    graph.add_node("new", kind="host")
    graph.add_edge("new", a)
    assert Fabric(graph).distance is before.distance
    graph.edges[a, b]["weight"] = 5
    assert Fabric(graph).distance[before.index[a], before.index[b]] == 5
