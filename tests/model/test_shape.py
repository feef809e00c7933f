import itertools
import random

import networkx as nx
import pytest

from ppdc_controller.model.shape import recognise
from ppdc_controller.model.topologies import fat_tree, leaf_spine, linear
from tests.support.oracle import switches_of


def wiring(graph):
    return nx.Graph(graph.subgraph(switches_of(graph)).edges)


@pytest.mark.parametrize("k", [2, 4, 6, 8])
def test_a_fat_tree_is_known_by_its_wiring_alone(k):
    graph, rng = fat_tree(k), random.Random(k)
    switches, links = switches_of(graph), list(wiring(graph).edges)
    alias = dict(zip(switches, rng.sample(switches, len(switches)), strict=True))
    shape = recognise(nx.Graph((alias[u], alias[v]) for u, v in rng.sample(links, len(links))))
    assert shape.tier == {alias[s]: graph.nodes[s]["tier"] for s in switches}
    pods = {(graph.nodes[s].get("pod"), shape.pod.get(alias[s])) for s in switches}
    assert len(pods) == len(dict(pods)) == len({found for _, found in pods}) == k + 1
    assert shape.describe().startswith(f"fat-tree k={k}: {k * k // 4} core, {k} pods")


def test_near_misses_are_not_fat_trees():
    perfect = wiring(fat_tree(4))
    for link in [*perfect.edges, *nx.non_edges(perfect)]:
        graph = perfect.copy()
        (graph.remove_edge if graph.has_edge(*link) else graph.add_edge)(*link)
        assert recognise(graph) is None


def test_two_crossed_cables_are_noticed_unless_they_make_another_fat_tree():
    perfect = wiring(fat_tree(4))
    for (a, b), (c, d) in itertools.product(
        [("s1", "s5"), ("s7", "s5")], perfect.to_directed().edges
    ):
        if len({a, b, c, d}) == 4 and not perfect.has_edge(a, d) and not perfect.has_edge(c, b):
            graph = perfect.copy()
            graph.remove_edges_from([(a, b), (c, d)])
            graph.add_edges_from([(a, d), (c, b)])
            assert (recognise(graph) is not None) == nx.vf2pp_is_isomorphic(graph, perfect)


def test_leaves_are_told_by_hosts_then_hints_then_numbers():
    assert recognise(leaf_spine(4, 2, 1)).describe() == "leaf-spine: 4 spine and 2 leaf switches"
    assert recognise(wiring(leaf_spine(2, 4, 1))).tier["s1"] == "spine"
    square = wiring(leaf_spine(2, 2, 1))
    assert recognise(square, edge_hint={"s1", "s2"}).tier["s1"] == "leaf"
    assert recognise(square) is None


@pytest.mark.parametrize("graph", [nx.Graph(), linear(2), linear(4), nx.cycle_graph(5)])
def test_other_graphs_have_no_shape(graph):
    assert recognise(graph) is None
