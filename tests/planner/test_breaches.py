"""Moves for a broken delay bound or an overloaded server, and none for noise."""

import random
from dataclasses import replace

import networkx as nx
import pytest

from ppdc_controller.model.chain import GBIT
from ppdc_controller.model.config import Config
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.placement import Slot
from ppdc_controller.planner.algorithms.joint import search
from ppdc_controller.planner.plugins.policy import Policy
from ppdc_controller.planner.problem import configured

WAYS = {"near": 1, "far": 3}  # the weight of each link on the way from a to b


@pytest.fixture(autouse=True)
def short_searches(monkeypatch):
    """With two places to choose from, the first steps find the best."""
    monkeypatch.setattr(search, "_FAILED_SHAKES", 1)


class Run:
    """One VNF, on either of two ways."""

    def __init__(self, policy="history", cpu=None, pinned=(), **chain):
        vnf = {"name": "f", "switches": list(WAYS), "cpu_per_gbit": 1}
        self.config = Config(
            chains=[{"name": "c", "vnfs": [vnf], **chain}],
            switches={"cpu": cpu},
            planner={"time_limit": 60},
        )
        self.policy, self.pinned, self.now = Policy(policy), frozenset(pinned), 0.0
        self.at, self.moves = "near", 0

    def review(self, near=1.0, far=1.0, gbit=0.1):
        """The delays are those of whole ways, in milliseconds."""
        graph = nx.Graph()
        for way, ms in (("near", near), ("far", far)):
            nx.add_path(graph, ["a", way, "b"], weight=WAYS[way], delay=ms / 2e3)
        fabric = Fabric(graph)
        demand = Demand.of(fabric, [Flow("a", "b", gbit * GBIT, "c")])
        problem = configured(self.config, fabric, demand, {Slot("c", 0, "f"): self.at})
        self.now += 10
        problem = replace(problem, pinned=self.pinned)
        advice = self.policy.review(problem, self.now, self.config.planner)
        [self.at] = advice.plan.placement.values()
        self.moves += advice.move
        return advice


@pytest.mark.parametrize("policy", ["history", "latest"])
@pytest.mark.parametrize("required", [True, False])
def test_a_broken_bound_moves_the_chain_at_a_cost_and_a_mended_one_moves_it_back(policy, required):
    run = Run(policy, max_delay="10ms", required=required)
    assert not run.review(near=9.9, far=4).move
    advice = run.review(near=12, far=4)
    assert advice.reason == "chain c takes 12 ms and its max_delay is 10 ms"
    assert run.at == "far" and advice.plan.total_cost > 2 * advice.staying.total_cost
    for _ in range(10):
        run.review(near=9.5, far=4)  # too near the bound to go back for
    assert run.at == "far"
    for _ in range(10):
        run.review(near=2, far=4)
    assert (run.at, run.moves) == ("near", 2)


def test_an_overloaded_server_is_left_for_a_dearer_one():
    run = Run(cpu={"near": 1, "far": 4})
    assert not run.review(gbit=1).move
    assert run.review(gbit=1.5).reason == "the server of near needs 1.5 cores and has 1"
    assert run.at == "far"


@pytest.mark.parametrize("keys", [{"required": False}, {"pinned": ["c"]}])
def test_a_bound_that_cannot_be_kept_drops_nothing(keys):
    run = Run(max_delay="10ms", **keys)
    advice = run.review(near=20, far=1 if "pinned" in keys else 20)
    assert (advice.move, advice.plan.refused, run.at) == (False, (), "near")
    assert "no move found" in advice.reason


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.long) for n in (1, 2, 3))])
@pytest.mark.parametrize("far", [pytest.param(6, marks=pytest.mark.long), 10])
def test_noise_around_a_bound_comes_to_rest(far, seed):
    run, rng = Run("latest", max_delay="10ms"), random.Random(seed)
    for _ in range(60):
        run.review(near=10 * rng.uniform(0.85, 1.15), far=far * rng.uniform(0.85, 1.15))
    assert 1 <= run.moves <= 3


@pytest.mark.parametrize("far", [1, pytest.param(4, marks=pytest.mark.long)])
def test_noise_around_a_servers_cores_moves_at_most_once(far):
    run, rng = Run("latest", cpu={"near": 1, "far": far}), random.Random(far)
    for _ in range(50):
        run.review(gbit=rng.uniform(0.85, 1.15))
    assert run.moves == (far > 1)


def test_a_small_gain_is_taken_once_the_bound_has_stayed_broken():
    run = Run("latest", max_delay="10ms")
    run.review(near=20, far=9)
    waited = next(n for n in range(40) if run.review(near=9.8, far=10.2).move)
    assert waited > 10 and run.at == "near"


@pytest.mark.long
def test_a_vnf_that_is_too_large_for_every_server_is_not_passed_round():
    run = Run("latest", cpu=1)
    for _ in range(35):
        run.review(gbit=2)
    assert not run.moves
