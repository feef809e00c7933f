"""Algo. 1 and its parts against brute force."""

import itertools
import random

import networkx as nx
import numpy as np
import pytest
from hypothesis import given

from ppdc_controller.model.demand import Flow
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.topologies import fat_tree, linear
from ppdc_controller.planner.algorithms.paper.algo1_moats import grow, prune
from ppdc_controller.planner.algorithms.paper.algo1_primal_dual import MAX_SWITCHES, walk
from ppdc_controller.planner.solve import solve
from tests.planner.test_algorithms import problem_of, random_graph, seeded, seeds
from tests.support.oracle import Oracle, switches_of


def place(graph, flows, n, exclude=(), time_limit=None):
    return solve(problem_of(graph, flows, [None] * n, [0] * n, exclude), "primal-dual", time_limit)


def distances(graph):
    return nx.floyd_warshall_numpy(graph.subgraph(switches_of(graph)), switches_of(graph))


def length(distance, nodes):
    return sum(distance[edge] for edge in itertools.pairwise(nodes))


@seeded
@given(seeds)
def test_it_is_within_twice_the_optimum(seed):
    rng = random.Random(seed)
    graph = random_graph(rng, rng.randint(1, 7))
    if rng.random() < 0.25:
        graph = nx.star_graph([f"s{i}" for i in range(6)])
        nx.set_edge_attributes(graph, {e: rng.choice([0, 1, 1, 9]) for e in graph.edges}, "weight")
    switches, oracle = switches_of(graph), Oracle(graph)
    n = rng.randint(1, min(5, len(switches)))
    source, other = rng.choices(list(graph), k=2)
    flows = [Flow(source, rng.choice([source, other, other]), rng.choice([0, 0.1, 1, 3, 100]))]
    exclude = rng.sample(switches, rng.randint(0, min(2, len(switches) - n)))
    chosen = list(place(graph, flows, n, exclude).placement.values())
    assert len(set(chosen) - set(exclude)) == n
    optimum = oracle.optimum(flows, [None] * n, [0] * n, exclude)
    assert oracle.communication(flows, chosen) <= 2 * optimum + 1e-9


@seeded
@given(seeds)
def test_the_pruned_tree_with_its_penalties_costs_no_more_than_any_path(seed):
    rng = random.Random(seed)
    distance = distances(random_graph(rng, size := rng.randint(2, 7)))
    start, end = rng.choices(range(size), k=2)
    penalty = rng.random() * distance.mean()
    edges = prune(grow(distance, start, end, end, penalty))
    tree = nx.Graph(edges)
    tree.add_nodes_from([start, end])
    assert nx.is_tree(tree)
    others = set(range(size)) - {start, end}
    best = min(
        length(distance, [start, *via, end]) + 2 * penalty * (len(others) - count)
        for count in range(len(others) + 1)
        for via in itertools.permutations(others, count)
    )
    assert sum(distance[e] for e in edges) + 2 * penalty * (size - len(tree)) <= best + 1e-9


@seeded
@given(seeds)
def test_the_walk_is_the_shortest_on_a_tree(seed):
    rng = random.Random(seed)
    size = rng.randint(2, 7)
    tree = nx.Graph((v, rng.randrange(v), {"weight": rng.randint(0, 9)}) for v in range(1, size))
    distance = nx.floyd_warshall_numpy(tree, range(size))
    (start, end), n = rng.choices(range(size), k=2), rng.randint(1, size)
    chosen = walk(list(tree.edges), distance, start, end, n)
    assert len(set(chosen)) == n
    assert length(distance, [start, *chosen, end]) == min(
        length(distance, [start, *via, end]) for via in itertools.permutations(range(size), n)
    )


def test_a_far_cluster_beats_near_switches_that_lie_apart():
    graph = nx.star_graph(["hub", *(f"near{i}" for i in range(9))])
    graph.add_edge("hub", "far0", weight=2)
    nx.add_path(graph, [f"far{i}" for i in range(9)], weight=0)
    assert place(graph, [Flow("hub", "hub", 1)], 9).total_cost == 4


def test_growth_and_pruning_by_hand():
    at = np.array([0.0, 4, -10, 30])
    growth = grow(abs(at - at[:, None]), start=0, end=2, via=2, penalty=3)
    assert [dead.tolist() for dead in growth.dead] == [[1], [3]]
    assert prune(growth) == [(2, 0)]


@pytest.mark.parametrize("flows", [[], [Flow("h1", "h2", 0), Flow("h3", "h4", 0)]])
def test_it_places_without_traffic(flows):
    assert len(set(place(fat_tree(4), flows, 5).placement.values())) == 5


def test_it_places_with_no_time():
    plan = place(fat_tree(8), [Flow("h1", "h99", 1)], 13, time_limit=0)
    assert len(set(plan.placement.values())) == 13


def test_only_different_flows_with_traffic_are_refused():
    flows = [Flow("h1", "h9", 1), Flow("h1", "h9", 2), Flow("h3", "h4", 0)]
    assert place(fat_tree(4), flows, 3).total_cost == 18
    with pytest.raises(InputError, match="one flow, but 3 different flows"):
        place(fat_tree(4), [*flows, Flow("h9", "h1", 1), Flow("h5", "h6", 1)], 3)


def test_too_many_switches_are_refused():
    with pytest.raises(InputError, match="too many for primal-dual"):
        place(linear(MAX_SWITCHES + 1), [Flow("h1", "h2", 1)], 3)


def test_a_cluster_is_not_reached_by_way_of_a_useless_one():
    """Growing together, the two clusters meet each other before either meets the start."""
    graph = nx.Graph()
    for cluster in (["a0", "a1"], ["b0", "b1", "b2"], ["c0", "c1", "c2", "c3"]):
        nx.add_path(graph, cluster, weight=0)
    graph.add_weighted_edges_from([("a0", "b0", 10), ("a0", "c0", 10), ("b0", "c0", 12)])
    assert place(graph, [Flow("a0", "a0", 1)], 6).total_cost == 20
