"""The routes around drained switches, against NetworkX on the fabric without them."""

import itertools
import random

import networkx as nx
import pytest

from ppdc_controller.control.fabric.maintenance import bypassing, reached_only_through
from ppdc_controller.steering.wiring import Link, Port, Wiring


@pytest.mark.parametrize("seed", range(30))
def test_routes_are_the_shortest_without_them_and_cross_one_only_as_a_last_resort(seed):
    rng = random.Random(seed)
    graph = nx.connected_watts_strogatz_graph(10, rng.choice([2, 4]), 0.4, seed=seed)
    for _, _, link in graph.edges(data=True):
        link["weight"] = rng.choice([0.001, 1, 1, 7, 1e6 if seed % 3 == 0 else 2])
    # Each port has the number of the switch that it leads to.
    links = [Link(Port(a, b), Port(b, a), weight) for a, b, weight in graph.edges(data="weight")]
    drained = set(rng.sample(list(graph), rng.randint(1, 3)))
    wiring = bypassing(Wiring(graph, links), drained)

    rest = graph.subgraph(set(graph) - drained)
    largest = max(map(len, nx.connected_components(rest)))
    assert len(reached_only_through(wiring, drained)) == len(rest) - largest
    for source, target in itertools.permutations(graph, 2):
        hops = wiring.toward(target)[source].ports
        assert hops
        if source in rest and target in rest and nx.has_path(rest, source, target):
            left = nx.single_source_dijkstra_path_length(rest, target)
            for hop in hops:
                assert left[hop] + graph[source][hop]["weight"] == pytest.approx(left[source])
