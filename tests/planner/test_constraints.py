"""CPU, delay and admission in the joint search, and a constraint that one more file adds."""

import sys
from dataclasses import replace

import networkx as nx
import pytest

from ppdc_controller.model.chain import GBIT, Chain
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.placement import Slot
from ppdc_controller.planner import constraints
from ppdc_controller.planner.algorithms.joint import run, search
from ppdc_controller.planner.algorithms.joint.run import joint
from ppdc_controller.planner.evaluate import evaluate
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.reduce import reduce
from ppdc_controller.planner.solve import solve

POWER = """
import numpy as np
from ppdc_controller.planner.constraints.base import Constraint

class Power(Constraint):
    '''Switches s0 to s2 share a feed that can run one VNF.'''
    key, shared = "power", True

    @staticmethod
    def applies(problem):
        return True

    def size(self, chain):
        return 1

    def use(self, served, paths):
        return np.sum(paths <= 2, axis=1, keepdims=True, dtype=float)

    def name(self, limit, replica):
        return "the feed"
"""


@pytest.fixture(autouse=True)
def short_search(monkeypatch):
    monkeypatch.setattr(search, "_ROUNDS", 10)
    monkeypatch.setattr(search, "_FAILED_SHAKES", 10)


def line(size, **link):
    graph = nx.Graph()
    nx.add_path(graph, [f"s{i}" for i in range(size)], delay=1e-3, **link)
    return graph


def chain(name, *vnfs, **keys):
    return Chain(name=name, vnfs=[{"name": f"f{j}", **v} for j, v in enumerate(vnfs)], **keys)


def posed(graph, chains, flows, **keys):
    """Flows are (src, dst, Gbit/s, chain)."""
    fabric = Fabric(graph)
    demand = Demand.of(fabric, [Flow(a, b, rate * GBIT, name) for a, b, rate, name in flows])
    return PlacementProblem(fabric, tuple(chains), demand, **{"capacity": 10, **keys})


def searched(problem, seconds=float("inf")):
    """The search's own placement, which no exact solver has finished."""
    found = joint(problem, [reduce(problem, each) for each in problem.chains], seconds, False)
    return {
        each.name: [[problem.fabric.switches[at] for at in path] for path in paths.values()]
        for each, paths in zip(problem.chains, found.located, strict=True)
        if paths
    }


def rivals(rates, cores, **keys):
    """Optional chains that need a core for each Gbit/s, and one server."""
    chains = [chain(name, {"cpu_per_gbit": 1}, required=False) for name in rates]
    flows = [("s0", "s1", rate, name) for name, rate in rates.items()]
    return posed(line(2), chains, flows, cpu={"s0": cores, "s1": 0}, **keys)


def test_one_more_file_adds_a_constraint_to_the_search_and_to_evaluate(tmp_path, monkeypatch):
    chains = [chain("a", {}, {}, replicas=2), chain("b", {})]
    flows = [("s0", "s2", 1, "a"), ("s1", "s2", 1, "a"), ("s0", "s2", 9, "b")]
    problem = posed(line(5), chains, flows)
    free = solve(problem).placement
    (tmp_path / "power.py").write_text(POWER)
    monkeypatch.setattr(constraints, "__path__", [*constraints.__path__, str(tmp_path)])
    constraints.kinds.cache_clear()
    try:
        found, (violation,) = searched(problem), evaluate(problem, free).violations
    finally:
        constraints.kinds.cache_clear()
        del sys.modules[f"{constraints.__name__}.power"]
    assert found["a"] == [["s3", "s3"]]
    assert found["b"] in ([["s0"]], [["s1"]], [["s2"]])
    assert violation == ("power", ("a", "b"), "the feed is at 300% of its power", True)


def test_a_vnf_needs_cores_for_what_it_takes_in():
    vnfs = {"traffic_ratio": 3, "cpu": 0.5}, {"cpu": 1, "cpu_per_gbit": 2}
    cores = {"default": 6.9, "s3": 7}
    problem = posed(line(4), [chain("a", *vnfs)], [("s0", "s1", 1, "a")], cpu=cores)
    plan = solve(problem)
    assert (plan.cpu, plan.optimal) == ({"s2": 0.5, "s3": 7}, True)
    crowded = evaluate(problem, dict.fromkeys(plan.placement, "s3"))
    assert [each.message for each in crowded.violations] == ["s3 needs 7.5 cores and has 7"]
    assert not crowded.optimal


@pytest.mark.parametrize("required", [True, False])
def test_replicas_are_added_when_one_server_cannot_carry_the_load(required):
    chains = [chain("a", {"cpu": 1, "cpu_per_gbit": 1}, replicas=4, required=required)]
    flows = [("s0", f"s{i}", 2, "a") for i in (1, 2, 3)]
    paths = searched(posed(line(4), chains, flows, cpu=4))["a"]
    assert len(paths) == len({switch for (switch,) in paths}) == 3


def test_the_delay_bound_holds_for_an_idle_pair_and_counts_the_vnfs():
    chains = [chain("a", {"delay": "1ms"}, max_delay="4ms")]
    problem = posed(line(6), chains, [("s0", "s1", 5, "a"), ("s3", "s4", 0, "a")])
    plan = solve(problem)
    assert (list(plan.placement.values()), plan.delays) == (["s2"], {"a": pytest.approx(4e-3)})
    (late,) = evaluate(problem, dict.fromkeys(plan.placement, "s1")).violations
    assert late.message == "chain a takes 6ms and its max_delay is 4ms"


def test_replicas_are_added_for_pairs_that_no_one_place_serves_in_time():
    flows = [("s0", "s1", 5, "a"), ("s6", "s7", 0, "a")]
    problem = posed(line(8), [chain("a", {}, max_delay="1ms", replicas=3)], flows)
    (west,), (east,) = sorted(searched(problem)["a"])
    assert west in ("s0", "s1")
    assert east in ("s6", "s7")


def test_a_vnf_draws_traffic_off_a_light_link_that_is_slow():
    graph = line(3, weight=5)
    graph.add_edge("s0", "s2", weight=1, delay=9e-3)
    problem = posed(graph, [chain("a", {}, max_delay="2ms")], [("s0", "s2", 1, "a")])
    assert searched(problem) == {"a": [["s1"]]}


def test_the_most_traffic_is_admitted_though_the_heaviest_chain_fits():
    assert set(searched(rivals({"a": 6, "b": 5, "c": 5, "idle": 0}, 10))) == {"b", "c", "idle"}


@pytest.mark.parametrize("seconds", [0, float("inf")])
def test_a_running_chain_gives_way_only_to_a_required_one(seconds):
    problem = rivals({"new": 9, "old": 2}, 10, current={Slot("old", 0, "f0"): "s0"})
    assert set(searched(problem, seconds)) == {"old"}
    chains = (problem.chains[0].model_copy(update={"required": True}), problem.chains[1])
    assert set(searched(replace(problem, chains=chains), seconds)) == {"new"}


def test_chains_are_left_out_for_places_for_a_hosts_link_and_for_lack_of_a_switch():
    graph = line(2)
    graph.add_node("h", kind="host")
    graph.add_edge("h", "s0", bandwidth=GBIT)
    chains = [chain(name, {}, required=False) for name in ("wide", "a", "b", "c")]
    chains.append(chain("nowhere", {"switches": ["s9"]}, required=False))
    flows = [("h", "s1", 5, "wide"), *(("s0", "s1", i, name) for i, name in enumerate("abc", 1))]
    assert set(searched(posed(graph, chains, flows, capacity=1))) == {"b", "c"}


def test_the_bound_holds_for_a_better_choice_of_chains_than_the_search_made(monkeypatch):
    chains = [chain(name, {"cpu": 1}, required=False) for name in ("far", "near")]
    flows = [("s0", "s3", 1, "far"), ("s0", "s1", 1, "near")]
    problem = posed(line(4), chains, flows, cpu={"default": 0, "s0": 1})
    monkeypatch.setattr(run, "improve", lambda starts, *_: starts[-1].emptied([1]))
    found = joint(problem, [reduce(problem, each) for each in chains], float("inf"), True)
    assert found.bound == pytest.approx(GBIT)
