"""`exact` against brute force and HiGHS."""

import itertools
import random
from unittest import mock

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppdc_controller.model.demand import Flow
from ppdc_controller.model.topologies import fat_tree
from ppdc_controller.planner.solve import solve
from tests.planner.test_algorithms import problem_of, random_flows, random_graph
from tests.support.milp import layered_optimum
from tests.support.oracle import Oracle, switches_of

seeds = st.integers(0, 2**32)


def random_case(rng, size, most):
    graph = random_graph(rng, size)
    if rng.random() < 0.2:
        graph = nx.relabel_nodes(nx.star_graph(size - 1), str)
    switches = switches_of(graph)
    n = rng.randint(2, min(most, size))
    known = rng.choice([0, 0.5, 1])
    current = [s if rng.random() < known else None for s in rng.sample(switches, n)]
    return graph, random_flows(rng, graph, rng.randint(0, 4)), current, rng.choices([0, 1, 60], k=n)


def highs_optimum(graph, flows, current, mu):
    oracle = Oracle(graph)

    def reach(node):
        return np.array([oracle.distance(node, s) if node else 0 for s in oracle.switches], float)

    unary = np.array([m * reach(old) for old, m in zip(current, mu, strict=True)])
    for src, dst, rate, *_ in flows:
        unary[0] += rate * reach(src)
        unary[-1] += rate * reach(dst)
    legs = [sum(flow.rate for flow in flows)] * (len(current) - 1)
    return layered_optimum(unary, legs, np.array([reach(s) for s in oracle.switches]))


@settings(max_examples=200)
@given(seeds)
def test_equals_brute_force_and_its_bound_holds_wherever_it_is_cut_short(seed):
    rng = random.Random(seed)
    case = graph, flows, current, mu = random_case(rng, rng.randint(2, 7), 6)
    optimum = pytest.approx(best := Oracle(graph).optimum(flows, current, mu))
    plan = solve(problem_of(*case))
    assert (plan.total_cost, plan.lower_bound, plan.optimal) == (optimum, optimum, True)
    for steps in (0, 3, 10, 30):
        with mock.patch("time.perf_counter", itertools.count().__next__):
            cut = solve(problem_of(*case), "exact", time_limit=steps)
        assert cut.lower_bound - 1e-6 <= best <= cut.total_cost + 1e-6
        assert len(set(cut.placement.values())) == len(current)
        assert not cut.optimal or cut.total_cost == optimum


@settings(max_examples=25)
@given(seeds)
def test_equals_highs_on_larger_graphs(seed):
    rng = random.Random(seed)
    case = random_case(rng, rng.randint(9, 30), 6)
    plan = solve(problem_of(*case))
    assert plan.optimal
    assert plan.total_cost == pytest.approx(highs_optimum(*case), abs=1e-4)


def test_a_search_cut_short_reports_its_gap():
    problem = problem_of(fat_tree(4), [Flow("h1", "h2", 1)], [None] * 13, [0] * 13)
    cut, whole = solve(problem, "exact", time_limit=0), solve(problem)
    assert not cut.optimal
    assert cut.lower_bound < whole.total_cost <= cut.total_cost


def test_ties_stay_put_and_results_repeat():
    graph, flows = fat_tree(4), [Flow("h1", "h16", 1)]
    for path in nx.all_shortest_paths(graph, "s7", "s20"):
        assert not solve(problem_of(graph, flows, path[1:4], [0] * 3)).moves
        problem = problem_of(graph, flows, [*path[1:3], "s11"], [0] * 3)
        plan = solve(problem)
        assert plan.total_cost == 6
        assert plan.placement == solve(problem).placement
    idle = problem_of(graph, [], ["s20", None, "s3"], [0] * 3)
    assert not solve(idle).moves


@pytest.mark.parametrize("rate", [1, 2100.507662379491, 3999.110652966277])
def test_rounding_does_not_blind_the_search_to_its_lessons(rate):
    problem = problem_of(fat_tree(8), [Flow("h89", "h92", rate)], [None] * 13, [0] * 13)
    with mock.patch("time.perf_counter", itertools.count().__next__):
        plan = solve(problem, "exact", time_limit=50_000)  # steps
    assert plan.optimal
    assert plan.total_cost == pytest.approx(16 * rate)
