"""`exact` against brute force and HiGHS."""

import itertools
import math
import random
from dataclasses import replace
from unittest import mock

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppdc_controller.model.demand import Flow
from ppdc_controller.model.topologies import fat_tree
from ppdc_controller.planner.algorithms.exact import search
from ppdc_controller.planner.algorithms.exact.beam import beam
from ppdc_controller.planner.algorithms.exact.bound import tails
from ppdc_controller.planner.algorithms.exact.depth_first import DepthFirst
from ppdc_controller.planner.algorithms.exact.places import shortlist
from ppdc_controller.planner.algorithms.exact.prices import tune
from ppdc_controller.planner.arrays import NOWHERE, ChainArrays
from ppdc_controller.planner.solve import solve
from tests.planner.test_algorithms import problem_of, random_flows, random_graph
from tests.support.milp import layered_optimum
from tests.support.networks import problems, published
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


def hub_arrays(rng):
    """Stars, hubs or clusters, with ratios, capacities, barred switches and zero weights."""
    size, weights = rng.randint(4, 8), rng.choice([[1], [0, 1, 2], [1, 1, 9], range(1, 99)])
    hubs, graph = rng.randint(1, 3), nx.Graph()
    for s in range(1, size):
        far = 10 if s < hubs and rng.random() < 0.5 else 1
        graph.add_edge(s, rng.randrange(min(s, hubs)), weight=far * rng.choice(weights))
    for _ in range(rng.choice([0, 0, 3])):
        graph.add_edge(*rng.sample(range(size), 2), weight=rng.choice(weights))
    distance = nx.floyd_warshall_numpy(graph, range(size))
    n = rng.randint(2, min(size, 6 if size < 7 else 5))
    access, migration = np.zeros((2, n, size))
    access[0], access[-1] = distance[rng.randrange(size)], distance[rng.randrange(size)]
    if rng.random() < 0.5:  # unequal traffic on look-alike leaves
        access[[0, -1]] += np.reshape(rng.choices([0, 0.1, 0.4], k=2 * size), (2, size))
    current = np.full(n, NOWHERE)
    if rng.random() < 0.5:
        current = np.array(rng.sample(range(size), n))
        migration = rng.choice([0.01, 0.3]) * distance[current]
    for _ in range(rng.choice([0, 0, 4])):
        access[rng.randrange(n), rng.randrange(size)] = np.inf
    legs = np.array(rng.choices(rng.choice([[1.0], [0, 0.5, 1, 3.0]]), k=n - 1))
    capacity = np.array(rng.choices(rng.choice([[1], [1], [2], [0, 1, 1, 2, 3]]), k=size))
    migration[:, capacity == 0] = np.inf
    return ChainArrays(
        np.arange(size), access, migration, legs, distance, capacity, current, False, None
    )


def solvable_hub_arrays(rng):
    """An instance and its optimum by brute force."""
    while True:
        arrays = hub_arrays(rng)
        n, size = arrays.access.shape
        rows = np.indices([size] * n).reshape(n, -1).T
        optimum = arrays.cost(rows[arrays.feasible(rows)]).min(initial=np.inf)
        if optimum < np.inf:
            return arrays, optimum


def cost_of(arrays, placement):
    assert arrays.feasible(placement)
    return arrays.cost(placement[None])[0]


@settings(max_examples=150)
@given(seeds)
def test_any_prices_and_any_beam_bound_the_optimum_and_a_wide_beam_finds_it(seed):
    rng = random.Random(seed)
    arrays, optimum = solvable_hub_arrays(rng)
    ceiling = optimum * rng.choice([1, 1.5]) + 1e-3
    onward = tails(arrays.unary, arrays.legs, arrays.distance, arrays.capacity)
    places, left_out = shortlist(arrays, onward, ceiling)
    assert left_out == math.inf
    noise = np.random.default_rng(seed).exponential(ceiling / 50, places.prices.shape)
    tuned = tune(places, ceiling, 15, math.inf)
    for priced in (tuned, replace(places, prices=noise * places.clusters)):
        assert priced.bound <= optimum + 1e-9
        for width in (1, 3, 10**6):
            found, bound = beam(priced.under(ceiling), ceiling, width, math.inf)
            cost = math.inf if found is None else cost_of(arrays, found)
            assert min(bound, cost) <= optimum + 1e-9
        assert (cost, bound) == (pytest.approx(optimum), math.inf)


@settings(max_examples=120)
@given(seeds, st.sampled_from([0, 3, 400]), st.booleans())
def test_the_turns_equal_brute_force_and_hold_their_bound_when_cut_short(seed, most, alone):
    arrays, optimum = solvable_hub_arrays(random.Random(seed))
    run = DepthFirst.run

    def only_at_the_end(self, visits):
        run(self, 0 if alone and visits < math.inf else visits)

    with (
        mock.patch.object(search, "_FIRST_VISITS", 0),
        mock.patch.object(search, "_TURNS", ((2, 1), (5, 8), (5, 4096))),
        mock.patch("ppdc_controller.planner.algorithms.exact.places._MOST_PLACES", most),
        mock.patch("ppdc_controller.planner.algorithms.exact.beam._BATCH", 64),
        mock.patch.object(DepthFirst, "run", only_at_the_end),
    ):
        for steps in (3, 10, 15, 25, math.inf):
            with mock.patch("time.perf_counter", itertools.count().__next__):
                placement, bound, _ = search.exact(arrays, steps)
            assert bound - 1e-9 <= optimum <= cost_of(arrays, placement) + 1e-9
    assert [bound, cost_of(arrays, placement)] == pytest.approx([optimum] * 2, rel=1e-12)


def solve_in_steps(problem, steps):
    with mock.patch("time.perf_counter", itertools.count().__next__):
        return solve(problem, "exact", time_limit=steps)


def test_a_star_of_unequal_links_is_proved_at_once():
    graph = nx.Graph(("hub", f"n{i}", {"weight": 10 * i}) for i in range(1, 16))
    plan = solve_in_steps(problem_of(graph, [Flow("hub", "hub", 1)], [None] * 13, [0] * 13), 7000)
    assert (plan.total_cost, plan.optimal) == (2 * sum(range(10, 130, 10)), True)


def test_a_real_network_of_hubs_is_proved():
    carnet = [each for each in published("topozoo") if each[0] == "topozoo/Carnet"]
    problem = dict(problems(carnet, 13))["topozoo/Carnet lengths TOP"]
    assert solve_in_steps(problem, 20_000).optimal
