"""Periodic decisions under limits, against senders that do and do not back off."""

import random
from dataclasses import replace

import networkx as nx

from ppdc_controller.model.config import Config
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.topologies import fat_tree
from ppdc_controller.planner.policies.planner import OnlinePlanner
from ppdc_controller.planner.problem import configured
from ppdc_controller.planner.solve import evaluate, solve

LINK = 375e3
PAIRS = [(f"h{i + 1}", f"h{(i + 8) % 16 + 1}") for i in range(16)]


class Run:
    def __init__(self, vnfs=("a", "b", "c"), replicas=1, bandwidth=LINK):
        graph = fat_tree(4)
        fabric_links = [(a, b) for a, b in graph.edges if a[0] == b[0] == "s"]
        nx.set_edge_attributes(
            graph, dict.fromkeys(fabric_links * bool(bandwidth), bandwidth), "bandwidth"
        )
        self.fabric, self.planner, self.now = Fabric(graph), OnlinePlanner(), 0.0
        self.config = Config(
            chains=[{"vnfs": vnfs, "replicas": replicas}], planner={"time_limit": 60}
        )
        self.moves, self.plan = [], None
        trickle = self.problem([1.0] * 16)
        alone = tuple(chain.model_copy(update={"replicas": 1}) for chain in trickle.chains)
        self.plan = solve(replace(trickle, chains=alone))

    def problem(self, rates):
        flows = (Flow(*pair, rate) for pair, rate in zip(PAIRS, rates, strict=True))
        demand = Demand.of(self.fabric, flows)
        if self.plan is None:
            return configured(self.config, self.fabric, demand, {})
        problem = configured(self.config, self.fabric, demand, self.plan.placement)
        return replace(problem, assignment=self.plan.assignment)

    def peak(self, rates):
        return evaluate(self.problem(rates), self.plan.placement).max_utilization

    def review(self, rates):
        self.now += 10
        advice = self.planner.review(self.problem(rates), self.now, self.config.planner)
        self.plan = advice.plan
        self.moves += [self.now] * advice.move
        return advice

    @property
    def replicas(self):
        return len({slot.replica for slot in self.plan.placement})


def test_senders_that_fill_any_placement_get_a_wider_one_which_then_rests():
    run, rng, totals = Run(), random.Random(1), []
    for _ in range(20):
        shares = [rng.uniform(0.5, 1.5) for _ in PAIRS]
        rates = [share * 0.97 / run.peak(shares) for share in shares]
        totals.append(sum(rates) / LINK)
        run.review(rates)
    assert totals[0] < 1  # all of it on one link
    assert sum(totals[1:]) / 19 > 3
    assert run.moves == [10]


def test_replicas_come_with_the_load_and_go_with_it():
    run = Run([{"name": "a", "throughput": 1e6}], replicas=4, bandwidth=None)
    heavy, light = [1.3e5] * 16, [1e3] * 16
    assert "a on s" in run.review(heavy).reason
    assert run.replicas >= 3 and run.peak(heavy) <= 0.8
    run.review(light)
    assert run.replicas >= 3  # one quiet moment is not enough
    for _ in range(7):
        run.review(light)
    assert run.replicas == 1


def test_a_cheaper_placement_that_would_overload_a_link_is_not_taken():
    run = Run()
    rates = [LINK / 10] * 16
    for _ in range(12):
        run.review(rates)
    assert run.moves == [10] and run.peak(rates) <= 0.8
    for _ in range(40):
        run.review([LINK / 30] * 16)
    assert len(run.moves) == 2 and run.peak(rates) > 0.8
