"""The bound for replicas and several chains, at every step, against brute force."""

import itertools
import math
import random
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from ppdc_controller.model.pairs import Pairs
from ppdc_controller.planner.algorithms.joint import parts
from ppdc_controller.planner.algorithms.joint.bound import ascend
from ppdc_controller.planner.algorithms.joint.placer import ReplicaPlacer
from ppdc_controller.planner.algorithms.joint.run import joint
from ppdc_controller.planner.algorithms.joint.walks import Walks
from ppdc_controller.planner.reduce import reduce
from ppdc_controller.planner.solve import solve
from tests.planner.test_algorithms import random_graph
from tests.planner.test_joint import SHAPES, Case
from tests.support.backbones import replica_problem
from tests.support.loads import small_instance


def with_hosts(graph, rng):
    switches = list(graph)
    for host in ("a", "b", "c"):
        graph.add_node(host, kind="host")
        graph.add_edge(host, rng.choice(switches), weight=1)
    return graph


def hub(rng, size):
    graph = nx.MultiGraph()
    graph.add_weighted_edges_from(("s0", f"s{i}", rng.choice([1, 1, 3])) for i in range(1, size))
    return with_hosts(graph, rng)


def clusters(rng, size):
    graph = nx.MultiGraph()
    for a, b in itertools.combinations(range(size), 2):
        graph.add_edge(f"s{a}", f"s{b}", weight=rng.randint(1, 2) if a // 3 == b // 3 else 40)
    return with_hosts(graph, rng)


def bounds(problem, optimum, assigning=False):
    """The coarse and the fine bound. They aim too high, so nothing stops them at the optimum."""
    reductions = [reduce(problem, chain) for chain in problem.chains]
    located = joint(problem, reductions, 0.0, False).located
    placers = list(map(ReplicaPlacer, reductions))
    capacity = problem.capacities()
    coarse = [part for placer in placers for part in placer.ends()]
    fine = [p.whole(own, math.inf, assigning) for p, own in zip(placers, located, strict=True)]
    ascents = (ascend(p, capacity, lambda: 1.1 * optimum + 1, math.inf) for p in (coarse, fine))
    return [max(step.bound for step in itertools.islice(each, 60)) for each in ascents]


def bound_ratios(seeds):
    ratios = []
    for seed in seeds:
        rng = random.Random(seed)
        shape = rng.choice([*SHAPES, [(3, 2)], [(3, 2)], [(4, 2)]])
        size = 3 if shape == [(4, 2)] else 4 if shape == [(3, 2)] else 5
        case = Case(rng, size, shape, (random_graph, hub, clusters)[seed % 3])
        if rng.random() < 0.25:
            case.pinned = frozenset({"c0"})
        if 0 < (optimum := case.optimum()) < math.inf:
            ratios.append(np.array(bounds(case.problem(), optimum)) / optimum)
            assert ratios[-1].max() <= 1 + 1e-9, seed
    return np.array(ratios)


def test_no_bound_exceeds_the_optimum():
    ratios = bound_ratios(range(45))
    assert len(ratios) > 25
    assert np.median(ratios[:, 1]) > 0.95


def test_the_bound_holds_with_prices_on_only_the_costliest_pairs():
    problem = replica_problem("sndlib/abilene", True, 1, 3, 2)
    reduction, capacity = reduce(problem, problem.chains[0]), problem.capacities()
    placer = ReplicaPlacer(reduction)
    (paths,), _, quick, _ = joint(problem, [reduction], math.inf, False)
    full, cost = placer.whole(paths, math.inf, False), placer.cost(paths)
    part = placer.whole(paths, full.work - 1, False)
    assert len(part.weights) <= len(full.weights) / 2
    steps = ascend([part], capacity, lambda: 1.1 * cost, math.inf)
    assert 1.05 * quick < max(step.bound for step in itertools.islice(steps, 100)) <= cost


@pytest.mark.parametrize("n", [3, 4])
def test_the_chords_never_price_a_replica_above_its_best_path(n, monkeypatch):
    monkeypatch.setattr(parts, "_REPRICED", 1)
    problem, rng = replica_problem("sndlib/polska", True, 1, n, 3), np.random.default_rng(n)
    placer = ReplicaPlacer(reduce(problem, problem.chains[0]))
    part = placer.whole({0: tuple(range(n))}, math.inf, False)
    paths = np.array(list(itertools.permutations(range(12), n)))
    costs = Pairs(problem.demand, placer.chain, placer.switches).costs(paths).cost
    for scale in (0, 0.03, 0.1):
        prices, fees = part.start * rng.uniform(0.5, 1, 66), rng.random(12) * part.start.sum()
        values = scale * fees[paths].sum(axis=1) - (prices - costs).clip(0).sum(axis=1)
        best = np.sort(values.reshape(12, -1).min(axis=1).clip(max=0))[:3].sum()
        found = part.solve(prices, scale * fees, math.inf).value
        assert 1.5 * best <= found <= best * (1 - 1e-9)


def free_optimum(judge):
    """The least cost when each pair of racks may use any replica."""
    best, pairs = math.inf, {}
    for flow in judge.flows:
        pairs.setdefault(judge.pair(flow), []).append(flow)
    for placement in judge.placements():
        cost = sum(judge.migration(*each) for each in placement.items())
        for (name, *_), flows in pairs.items():
            numbers = {slot.replica for slot in placement if slot.chain == name}
            paths = {n: [placement[s] for s in judge.chains[name].slots(n)] for n in numbers}
            cost += min(sum(judge.trip(f, *each)[1] for f in flows) for each in paths.items())
        best = min(best, cost)
    return best


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_holds_when_limits_assign_the_pairs(seed):
    judge = small_instance(seed)
    optimum = free_optimum(judge)
    assert max(bounds(judge.problem, optimum, assigning=True)) <= optimum * (1 + 1e-9)


@pytest.mark.parametrize("n", range(1, 6))
def test_walks_are_the_cheapest_of_their_kind(n):
    rng = np.random.default_rng(n)
    distance = rng.random((4, 4)) * (1 - np.eye(4))
    distance += distance.T
    unary, legs, capacity = rng.random((2, n, 4)), rng.random((2, n - 1)), np.array([1, 1, 2, 3])
    walks, best = Walks(unary, legs, distance, capacity), np.full((2, 4, 4), np.inf)

    def cost(case, path):
        return unary[case, range(n), path].sum() + legs[case] @ distance[path[:-1], path[1:]]

    for case, path in itertools.product(range(2), itertools.product(range(4), repeat=n)):
        fits = all(path[j : j + 3].count(s) <= capacity[s] for j, s in enumerate(path))
        if fits and (capacity[path[0]] > 1 or path.count(path[0]) == 1):
            at = case, path[0], path[-1]
            best[at] = min(best[at], cost(case, list(path)))
    assert walks.cost == pytest.approx(best)
    for at in np.argwhere(np.isfinite(best)).tolist():
        assert cost(at[0], list(walks.path(*at))) == pytest.approx(best[tuple(at)])


def test_the_bound_is_close_on_a_real_network_and_can_be_left_out():
    problem = replica_problem("sndlib/polska", False, 1, 3, 3)
    tight, quick = solve(problem), solve(problem, tight_bound=False)
    assert quick.lower_bound < 0.9 * tight.total_cost
    assert 0.97 * tight.total_cost <= tight.lower_bound <= tight.total_cost <= quick.total_cost


def test_the_bound_leads_to_a_better_plan_where_chains_fill_the_network():
    plan = solve(replica_problem("fat-tree", False, 4, 5, 1))
    assert plan.lower_bound >= 0.97 * plan.total_cost


def test_a_chain_gives_up_a_switch_for_another_chains_second_replica():
    judge = small_instance(1040)
    plan = solve(replace(judge.problem, max_utilization=1e9), tight_bound=False)
    assert plan.total_cost == pytest.approx(judge.best()[1])
