"""Every algorithm against brute force and against the pseudo-code."""

import itertools
import random

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppdc_controller.model.algorithms import ALGORITHMS
from ppdc_controller.model.chain import waypoints
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.topologies import fat_tree
from ppdc_controller.planner.algorithms.paper.algo2_dp_stroll import SPARE_EDGES, strolls
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import solve
from tests.support.oracle import Oracle, switches_of

seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32)


def random_graph(rng, size):
    """Connected, from a tree to dense, with ties, zero weights and multi-homed hosts."""
    weights = rng.choice([[1], [0, 1, 2], [0.25, 1, 1.5, 7], range(1, 1000)])
    switches = [f"s{i}" for i in range(size)]
    links = [(s, rng.choice(switches[:i])) for i, s in enumerate(switches) if i]
    links += [rng.choices(switches, k=2) for _ in range(rng.choice([0, 2, 9]))]
    graph = nx.MultiGraph()
    graph.add_nodes_from(switches)
    for host in ("a", "b", "c"):
        graph.add_node(host, kind="host")
        links += [(host, s) for s in rng.choices(switches, k=rng.choice([1, 1, 2]))]
    graph.add_weighted_edges_from((u, v, rng.choice(weights)) for u, v in links)
    return graph


def random_flows(rng, graph, count):
    return [
        Flow(*rng.choices(list(graph), k=2), rng.choice([0, 0.1, 1, 3, 100])) for _ in range(count)
    ]


def problem_of(graph, flows, current, mu, exclude=()):
    fabric, chain = Fabric(graph), waypoints(len(current))
    return PlacementProblem(
        fabric,
        (chain,),
        Demand.of(fabric, flows),
        {slot: s for slot, s in zip(chain.slots(), current, strict=True) if s},
        {(chain.name, vnf.name): m for vnf, m in zip(chain.vnfs, mu, strict=True)},
        frozenset(exclude),
    )


@seeded
@given(seeds)
def test_plans_are_feasible_honest_and_never_beat_brute_force(seed):
    rng = random.Random(seed)
    graph = random_graph(rng, rng.randint(1, 6))
    switches, oracle = switches_of(graph), Oracle(graph)
    n = rng.randint(1, len(switches))
    flows = random_flows(rng, graph, rng.randint(0, 5))
    known = rng.choice([0, 0.5, 1, 1])
    current = [s if rng.random() < known else None for s in rng.sample(switches, n)]
    mu = rng.choices([0, 0.5, 20, 1000], k=n)
    exclude = rng.sample(switches, rng.randint(0, min(2, len(switches) - n)))
    optimum = oracle.optimum(flows, current, mu, exclude)

    for algorithm in ALGORITHMS:
        if algorithm == "primal-dual" and len({(f.src, f.dst) for f in flows if f.rate}) > 1:
            continue
        plan = solve(problem_of(graph, flows, current, mu, exclude), algorithm)
        chosen = list(plan.placement.values())
        assert len(set(chosen) - set(exclude)) == n
        assert plan.communication_cost == pytest.approx(oracle.communication(flows, chosen))
        assert plan.migration_cost == pytest.approx(oracle.migration(current, mu, chosen))
        assert plan.lower_bound - 1e-6 <= optimum <= plan.total_cost + 1e-6
        assert [(move.source, move.target) for move in plan.moves] == [
            (old, new) for old, new in zip(current, chosen, strict=True) if old and old != new
        ]
        easy = algorithm in ("exact", "dp", "mpareto") and n <= 3 and not any(current)
        if plan.optimal or algorithm == "exhaustive" or easy:
            assert plan.total_cost == pytest.approx(optimum)


@seeded
@given(seeds)
def test_dp_equals_the_pseudo_code(seed):
    rng = random.Random(seed)
    graph = random_graph(rng, rng.randint(3, 7))
    fabric, oracle = Fabric(graph), Oracle(graph)
    n = rng.randint(3, len(fabric.switches))
    flows = random_flows(rng, graph, 4)
    costs = []
    for s, t in itertools.permutations(fabric.switches, 2):
        row = strolls(fabric.distance, np.array([fabric.index[s]]), fabric.index[t], n - 2)[0]
        placement = [fabric.switches[i] for i in row]
        assert len(set(placement)) == n
        if literal := oracle.stroll(s, t, n - 2, max_edges=n - 1 + SPARE_EDGES):
            assert placement == [s, *literal, t]
        costs.append(oracle.communication(flows, placement))
    plan = solve(problem_of(graph, flows, [None] * n, [0] * n), "dp")
    assert plan.total_cost == pytest.approx(min(costs))


@seeded
@given(seeds)
def test_mpareto_takes_the_cheapest_feasible_frontier(seed):
    rng = random.Random(seed)
    graph = random_graph(rng, rng.randint(4, 14))
    oracle, n = Oracle(graph), rng.randint(1, 4)
    flows, current = random_flows(rng, graph, 4), rng.sample(oracle.switches, n)
    mu = [rng.choice([0, 2, 50, 150])] * n
    problem = problem_of(graph, flows, current, mu)
    target = solve(problem, "dp").placement.values()
    routes = [problem.fabric.path(a, b) for a, b in zip(current, target, strict=True)]
    best = min(
        oracle.communication(flows, frontier) + oracle.migration(current, mu, frontier)
        for frontier in oracle.frontiers(routes)
        if len(set(frontier)) == n
    )
    assert solve(problem, "mpareto").total_cost == pytest.approx(best)


def test_a_stroll_that_would_circle_for_ever_is_completed():
    graph = nx.Graph()
    nx.add_cycle(graph, "abc", weight=0)
    nx.add_path(graph, "safgt")
    nx.add_path(graph, "txy", weight=50)
    assert Oracle(graph).stroll("s", "t", 7, max_edges=40) is None
    fabric = Fabric(graph)
    (row,) = strolls(fabric.distance, np.array([fabric.index["s"]]), fabric.index["t"], 7)
    assert sorted(row) == list(range(9))


@pytest.mark.parametrize("algorithm", ["mpareto", "exhaustive"])
def test_a_tie_stays_put(algorithm):
    problem = problem_of(fat_tree(4), [Flow("h1", "h16", 0.1)], ["s4"], [0])
    assert solve(problem, algorithm).moves == ()


def test_exhaustive_is_right_across_blocks():
    graph, flows = fat_tree(4), [Flow("h16", "h9", 1)]
    plan = solve(problem_of(graph, flows, [None] * 5, [0] * 5), "exhaustive")
    assert plan.total_cost == Oracle(graph).communication(flows, [*plan.placement.values()]) == 6
