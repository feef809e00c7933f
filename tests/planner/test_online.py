"""The periodic decision in simulated time, judged by where it puts the VNFs."""

from dataclasses import replace
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.planner.policies import history, planner
from tests.support.periodic import GRAPH, MBIT, Periodic, in_pod

RATE = 10 * MBIT
HOPS = dict(nx.shortest_path_length(GRAPH))


@pytest.mark.parametrize("memory", [0, "1h"])
def test_only_the_papers_rule_chases_bursts(memory):
    run = Periodic(planner={"memory": memory})
    for period in range(12):
        run.run([in_pod(period % 4, RATE)])
    assert len(run.moves) == (0 if memory else 12)


def test_a_move_that_needs_several_horizons_to_pay_is_made_and_priced_for_the_present():
    flow = in_pod(2, 10_000)
    assert not Periodic(planner={"memory": 0}).run([flow]).move
    run = Periodic()
    before = list(run.current.values())
    assert 6 < run.periods_to_reach(2, [flow]) < 120
    advice, after = run.moves[-1], list(run.current.values())
    assert advice.reason.startswith("would have saved") and advice.reason.endswith(" min")
    for plan, tour in (
        (advice.plan, after),
        (advice.staying, list(advice.staying.placement.values())),
    ):
        hops = sum(HOPS[a][b] for a, b in pairwise([flow.src, *tour, flow.dst]))
        assert plan.communication_cost == pytest.approx(flow.rate * hops)
    assert before != after
    assert not run.run([flow], 20).move and run.moves[-1] is advice


def test_new_traffic_draws_the_chain_at_its_second_review_after_bursts_elsewhere():
    run = Periodic()
    for period in range(120):
        run.run([in_pod(period // 2 % 3, RATE)])
    assert run.periods_to_reach(3, [in_pod(3, RATE)]) <= 2


def test_a_placement_by_others_is_not_undone_for_older_traffic():
    run, other = Periodic(), Periodic()
    run.run([in_pod(0, RATE)], 30)
    other.run([in_pod(1, RATE)], 3)
    assert (run.pods(), other.pods()) == ({0}, {1})
    run.current, run.moves = other.current, []
    run.run([in_pod(1, RATE)], 10)
    assert not run.moves


def test_an_undone_move_is_advised_again():
    run = Periodic()
    start = run.current
    for _ in range(2):
        run.current = start
        assert run.periods_to_reach(1, [in_pod(1, RATE)]) == 2


def test_chains_follow_their_own_traffic_unless_pinned_and_may_be_removed():
    chains = [
        {"name": name, "match": {"protocol": name}, "vnfs": ["a", "b"]} for name in ("tcp", "udp")
    ]
    run, flows = Periodic(chains=chains), [in_pod(1, RATE, "tcp"), in_pod(2, RATE, "udp")]
    start = run.pods("udp")
    run.run(flows, 4, pinned=frozenset({"udp"}))
    assert (run.pods("tcp"), run.pods("udp")) == ({1}, start)
    run.run(flows, 4)
    assert (run.pods("tcp"), run.pods("udp")) == ({1}, {2})
    run.config = run.config.with_chains(run.config.chains[1:])
    run.current = {slot: at for slot, at in run.current.items() if slot.chain == "udp"}
    run.run([in_pod(3, RATE, "udp")], 4)
    assert run.pods("udp") == {3}


def test_replicas_are_added_within_one_time_limit(monkeypatch):
    limits, solve = [], planner.solve

    def slow(problem, algorithm, limit, **_):
        """Takes all the time that it is given, on a clock that only it advances."""
        limits.append(limit)
        return solve(problem, algorithm, 0.05)

    clock = type("Clock", (), {"perf_counter": staticmethod(lambda: sum(limits))})
    monkeypatch.setattr(planner, "solve", slow)
    monkeypatch.setattr(planner, "time", clock)
    run = Periodic(chains=[{"vnfs": ["a"], "replicas": 2}])
    for _ in range(3):
        limits.clear()
        run.run([in_pod(0, RATE), in_pod(3, RATE)])
        assert len(limits) > 1 and sum(limits) <= run.config.planner.time_limit + 1e-9
    assert run.pods() == {0, 3}


def test_it_survives_the_loss_of_switches_and_hosts_that_it_remembers():
    run = Periodic()
    run.run([in_pod(0, RATE)])
    pod = {node for node, number in GRAPH.nodes(data="pod") if number == 0}
    run.fabric = Fabric(GRAPH.subgraph(set(GRAPH) - (pod - {"s5"}) - {"h9", "h10"}))
    assert run.periods_to_reach(1, [in_pod(1, RATE)]) <= 3


def test_history_is_the_faded_mean_by_rack_whatever_the_hosts_are_called():
    run, past = Periodic(), history.History.empty(Fabric(GRAPH), np.array([10 / np.log(2)]))
    for number, rate in enumerate([700, 0, 70]):
        run.fabric = Fabric(nx.relabel_nodes(GRAPH, {"h1": f"visitor{number}"}))
        flows = [Flow(f"visitor{number}", "h16", rate), Flow("h2", "h15", rate)]
        past = past.after(run.problem(flows), 10, 10)
    demand = past.demand(0)
    assert demand.rate.tolist() == pytest.approx([2 * (700 + 4 * 70) / 7])
    assert past.spans == pytest.approx([17.5])
    assert demand.flow(0)[:2] in {(a, b) for a in ("visitor2", "h2") for b in ("h15", "h16")}


def test_history_keeps_the_heaviest_pairs_when_full(monkeypatch):
    monkeypatch.setattr(history, "MAX_PAIRS", 3)
    run = Periodic()
    demand = Demand(run.fabric, range(10), range(10), range(10))
    past = history.History.empty(run.fabric, np.array([60.0]))
    past = past.after(replace(run.problem([]), demand=demand), 10, 10)
    assert sorted(past.demand(0).rate) == [7, 8, 9]
