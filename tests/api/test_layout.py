"""Where the dashboard draws the switches."""

import itertools
import math
import random

import networkx as nx
import pytest

from ppdc_controller.api.layout import Drawing, Lost
from ppdc_controller.model.topologies import fat_tree, leaf_spine


def named(graph):
    return nx.relabel_nodes(graph, lambda number: f"s{number}")


def places(layout, graph, lost=None):
    found = layout.of(graph, frozenset(), lost or Lost())["switches"]
    return {each["name"]: (each["x"], each["y"]) for each in found}


GRAPHS = pytest.mark.parametrize(
    "graph", [fat_tree(4), leaf_spine(2, 4, 1), named(nx.petersen_graph())]
)


@GRAPHS
def test_the_order_of_discovery_does_not_matter(graph):
    nodes, links, rng = list(graph.nodes(data=True)), list(graph.edges), random.Random(0)
    other = nx.Graph()
    other.add_nodes_from(rng.sample(nodes, len(nodes)))
    other.add_edges_from(link[::-1] for link in rng.sample(links, len(links)))
    assert places(Drawing(), other) == places(Drawing(), graph)


@GRAPHS
def test_a_page_opened_after_any_switch_failed_draws_the_same(graph):
    whole = places(Drawing(), graph)
    for name in whole:
        links = frozenset(link for link in graph.edges(name) if link[1] in whole)
        rest = graph.subgraph(set(graph) - {name} - (set(graph[name]) - set(whole))).copy()
        assert places(Drawing(), rest, Lost(frozenset([name]), links)) == whole


def test_switches_with_no_link_do_not_squeeze_the_rest():
    graph = named(nx.disjoint_union(nx.grid_2d_graph(4, 5), nx.empty_graph(6)))
    pairs = itertools.combinations(places(Drawing(), graph).values(), 2)
    assert min(itertools.starmap(math.dist, pairs)) > 0.06
