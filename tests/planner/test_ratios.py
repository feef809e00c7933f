"""Ratios that differ each way, and replicas that one end chooses, against brute force."""

import itertools
import math
import random
from dataclasses import replace

import networkx as nx
import pytest

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.measured import MeasuredChain
from ppdc_controller.model.placement import Slot
from ppdc_controller.planner.policies.planner import OnlinePlanner
from ppdc_controller.planner.solve import evaluate, solve
from ppdc_controller.planner.usage import usage
from tests.planner.test_joint_bound import bounds
from tests.planner.test_limits import posed
from tests.support.loads import Judge, small_instance

RATIOS = 1e-4, 0.1, 1, 3, 50
KINDS = {
    "pair": {"type": "firewall"},
    "client": {"type": "balancer", "address": "10.0.0.100", "backends": ["10.0.0.9"]},
    "server": {"type": "nat", "address": "10.0.0.101"},
}


def legs(ratios):
    return [math.prod(ratios[:j]) for j in range(len(ratios) + 1)]


def instance(seed, by, limited):
    """Symmetric chains in which some ratios are configured and the others measured."""
    base, rng = small_instance(seed), random.Random(seed)
    chains, measured = [], {}
    for old in base.problem.chains:
        vnfs = [
            {
                "name": vnf.name,
                "throughput": vnf.throughput if limited else None,
                "traffic_ratio": rng.choice((None, None, None, 0.5)),
                "reply_ratio": rng.choice((None, None, None, 4)),
                **KINDS[by if vnf is old.vnfs[0] else "pair"],
            }
            for vnf in old.vnfs
        ]
        chain = Chain(name=old.name, vnfs=vnfs, replicas=old.replicas, symmetric=True)
        there, back = (
            [
                vnf.ratio(way) or measured.setdefault((old.name, vnf.name, way), rng.choice(RATIOS))
                for vnf in chain.vnfs
            ]
            for way in (False, True)
        )
        chains.append(MeasuredChain.of(chain, legs(there), legs(back[::-1])[::-1]))
    if not limited:
        for *_, link in base.graph.edges(data=True):
            link.pop("bandwidth", None)
    flows = [flow._replace(reply=rng.random() < 0.5) for flow in base.flows]
    fabric = Fabric(base.graph)
    demand = Demand.of(fabric, flows)
    problem = replace(base.problem, fabric=fabric, chains=tuple(chains), demand=demand)
    return Judge(base.graph, flows, problem, measured)


def excess(seed, by, limited):
    """Checks the plan's figures and bounds; gives its peak and cost over those of the best."""
    judge = instance(seed, by, limited)
    plan, (best_peak, best_cost) = solve(judge.problem), judge.best()
    loads, peak, cost = judge.measure(plan.placement, plan.assignment)
    links = {link: load for link, load in loads.items() if not isinstance(link, Slot)}
    found = usage(judge.problem, plan.placement, plan.assignment).link_loads()
    assert found == pytest.approx(links)
    assert (plan.max_utilization or 0, plan.total_cost) == pytest.approx((peak, cost))
    assert by == "pair" or not plan.assignment
    again = evaluate(judge.problem, plan.placement, assignment=plan.assignment)
    assert again.total_cost == pytest.approx(cost)
    assert plan.lower_bound <= best_cost * (1 + 1e-9)
    assert not plan.optimal or cost == pytest.approx(best_cost)
    assert max(bounds(judge.problem, best_cost, limited)) <= best_cost * (1 + 1e-9) + 1e-9
    return max(peak, 0.8) / max(best_peak, 0.8), cost / best_cost


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("by", KINDS)
@pytest.mark.parametrize("seed", [1, 4])
def test_plans_and_bounds_match_brute_force(seed, by, limited):
    assert max(excess(seed, by, limited)) <= 1.05


def test_measured_ratios_choose_no_replica():
    """In this instance, pairs that chose by them would cost another sum."""
    judge = instance(13, "pair", limited=False)
    for placement in itertools.islice(judge.placements(), 0, None, 50):
        cost = judge.measure(placement, {})[2]
        assert evaluate(judge.problem, placement).total_cost == pytest.approx(cost)


def test_a_new_ratio_does_not_restart_the_trials():
    """The trial that never moves leads at first, so restarts would keep the VNF where it is."""
    chain = Chain(vnfs=[{"name": "fw", "type": "firewall"}])
    graph, slot = nx.path_graph(["a", "b", "c", "d"]), Slot("default", 0, "fw")
    problem = posed(graph, [Flow("a", "d", 100)], chain, current={slot: "d"}).problem
    problem, online = replace(problem, mu={("default", "fw"): 10}), OnlinePlanner()
    for step in range(20):
        chains = (MeasuredChain.of(chain, [1, 0.1 + step / 100], [1, 1]),)
        advice = online.review(replace(problem, chains=chains), 10 * step, PlannerConfig())
        if advice.move:
            break
    assert advice.plan.placement == {slot: "a"}
