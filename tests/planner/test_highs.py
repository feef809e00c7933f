"""HiGHS after the joint search, and the reasons for a refusal."""

import math
import re

import networkx as nx
import pytest

import ppdc_controller as ppdc
from ppdc_controller.model.errors import InfeasibleError
from ppdc_controller.planner import constraints
from ppdc_controller.planner.algorithms import built_in
from ppdc_controller.planner.algorithms.joint.run import Found
from ppdc_controller.planner.algorithms.milp import finish
from ppdc_controller.planner.constraints.base import Constraint
from tests.support.admission import cases
from tests.support.admission.brute_force import faults

GBIT = 1e9 / 8


def chain(name, vnf, **keys):
    match = {"protocol": "tcp", "dst_port": ord(name)}
    return {"name": name, "match": match, "required": False, "vnfs": [{"name": "f"} | vnf]} | keys


def plan(chains, rates, cpu=10, **config):
    config = {
        "fabric": {"delay": "1ms"},
        "switches": {"capacity": 9, "cpu": {"default": 0, "s2": cpu}},
        "chains": chains,
    } | config
    flows = [("s1", "s3", rate * GBIT, c["name"]) for c, rate in zip(chains, rates, strict=True)]
    return ppdc.plan(nx.path_graph(["s1", "s2", "s3"]), flows, config=config, time_limit=math.inf)


@pytest.fixture
def no_search(monkeypatch):
    """The joint search refuses every chain, which leaves all the work to HiGHS."""
    monkeypatch.setattr(
        built_in, "joint", lambda problem, *_: Found([{} for _ in problem.chains], {}, 0.0, False)
    )


@pytest.mark.parametrize("listed", [True, False])
def test_two_lighter_chains_beat_the_heaviest(no_search, monkeypatch, listed):
    if not listed:
        monkeypatch.setattr(finish, "_MOST_LISTED", 0)
    found = plan([chain(name, {"cpu_per_gbit": 1}) for name in "abc"], [6, 5, 5])
    (refusal,) = found.refused
    assert refusal.chain == "a"
    assert "cpu: " in refusal.reason
    assert found.optimal == listed
    assert found.lower_bound <= found.total_cost == pytest.approx(20 * GBIT)


def test_a_constraint_that_highs_was_never_told_of_is_kept(no_search, monkeypatch):
    class Licences(Constraint):
        key, shared = "licences", True
        applies = staticmethod(lambda problem: True)

        def size(self, chain):
            return 1

        def use(self, served, paths):
            return paths[:, :1] * 0 + 1.0

        def name(self, limit, replica):
            return "the pool"

    known = constraints.kinds()
    monkeypatch.setattr(constraints, "kinds", lambda: [Licences, *known])
    found = plan([chain(name, {"cpu": 1}) for name in "abc"], [1, 3, 2])
    assert [each.chain for each in found.refused] == ["a", "c"]
    assert all("licences: the pool" in each.reason for each in found.refused)
    assert found.optimal


@pytest.mark.parametrize("seed", [26, 412])
def test_what_the_local_search_misses_is_found(seed):
    assert faults(cases.small(seed), time_limit=math.inf) == ({}, pytest.approx(1))


def test_a_chain_that_the_search_missed_blames_no_limit(no_search, monkeypatch):
    monkeypatch.setattr(finish, "_MOST_SWITCHES", 0)
    (refusal,) = plan([chain("a", {"cpu": 1})], [1]).refused
    assert refusal.reason == "it would fit, but the search ended first"


def test_the_least_delay_in_a_reason_is_enough():
    vnf = {"cpu": 1, "delay": "0.33333ms"}
    (refusal,) = plan([chain("a", vnf, max_delay="2ms")], [1]).refused
    assert refusal.reason == "max_delay is 2ms, and it needs at least 2.334ms"
    assert not plan([chain("a", vnf, max_delay="2.334ms")], [1]).refused


def test_a_required_chain_that_cannot_fit_is_an_error_in_the_same_words():
    vnf = {"cpu": 1, "cpu_per_gbit": 2}
    (refusal,) = plan([chain("a", vnf)], [6]).refused
    assert refusal.reason.endswith("at most 10 where f may go, and it needs at least 13 cores")
    with pytest.raises(InfeasibleError, match=re.escape(refusal.reason)):
        plan([chain("a", vnf, required=True)], [6])
    assert not plan([chain("a", vnf)], [6], cpu=13).refused
