"""Steering and Greedy, in both readings, against their definitions."""

import random
from statistics import mean

import pytest
from hypothesis import given

from ppdc_controller.planner.algorithms.paper.baselines import greedy, steering
from ppdc_controller.planner.reduce import reduce
from ppdc_controller.planner.solve import solve
from tests.planner.test_algorithms import problem_of, random_flows, random_graph, seeded, seeds
from tests.support.oracle import Oracle


@pytest.mark.parametrize("neighbours", [True, False])
@pytest.mark.parametrize("baseline", [steering, greedy])
@seeded
@given(seed=seeds)
def test_each_vnf_takes_the_free_switch_with_the_least_score(baseline, neighbours, seed):
    rng = random.Random(seed)
    graph = random_graph(rng, rng.randint(1, 8))
    oracle, flows = Oracle(graph), random_flows(rng, graph, rng.randint(0, 4))
    n, rate = rng.randint(1, len(oracle.switches)), sum(flow.rate for flow in flows)
    problem = problem_of(graph, flows, [None] * n, [0] * n)
    if neighbours:
        chosen = list(solve(problem, baseline.__name__).placement.values())
    else:
        found = baseline(reduce(problem, problem.chains[0]).regions[0], neighbours=False)
        chosen = [problem.fabric.switches[s] for s in found]
    for j, switch in enumerate(chosen):
        free, before = set(oracle.switches) - set(chosen[:j]), chosen[:j] if neighbours else []
        score = {s: oracle.communication(flows, [*before, s]) for s in free}
        if baseline is greedy and j < n - 1:
            for s in free:
                score[s] += rate * mean(oracle.migration([s], [1], [t]) for t in free - {s})
        assert score[switch] == pytest.approx(min(score.values()))
