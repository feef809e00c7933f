"""Bandwidth and throughput, judged by an independent equal-cost split and by brute force."""

from dataclasses import replace

import networkx as nx
import pytest

from ppdc_controller.model.chain import Chain, waypoints
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Fabric, is_host
from ppdc_controller.model.placement import Slot
from ppdc_controller.model.topologies import from_spec
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import evaluate, solve
from ppdc_controller.planner.usage import usage
from tests.support.loads import Judge, small_instance


def fat_tree(k, bandwidth=None):
    graph = from_spec(f"fattree:{k}")
    for a, b, link in graph.edges(data=True):
        if bandwidth and not (is_host(graph.nodes[a]) or is_host(graph.nodes[b])):
            link["bandwidth"] = bandwidth
    return graph


def posed(graph, flows, chain, **more):
    fabric = Fabric(graph)
    return Judge(graph, flows, PlacementProblem(fabric, (chain,), Demand.of(fabric, flows), **more))


def sixteen_pairs(rate, replicas=1, bandwidth=3):
    graph = fat_tree(4, bandwidth)
    hosts = Fabric(graph).hosts
    flows = [Flow(hosts[i], hosts[(i + 8) % 16], rate) for i in range(16)]
    return posed(graph, flows, waypoints(3).model_copy(update={"replicas": replicas}))


def firewalls(rate, **more):
    """Four pairs whose hosts are all nearest to s1, and instances that take 10."""
    graph = nx.star_graph(["s1", "s2", "s3", "s4", "s5"])
    flows = [Flow("s1", f"s{i}", rate) for i in (2, 3, 4, 5)]
    vnf = {"name": "fw", "type": "firewall", "throughput": 10}
    return posed(graph, flows, Chain(vnfs=[vnf], replicas=4), **more)


@pytest.mark.parametrize("seed", range(8))
def test_small_instances_match_brute_force(seed):
    judge = small_instance(seed)
    plan, (best_peak, best_cost) = solve(judge.problem), judge.best()
    loads, peak, cost = judge.measure(plan.placement, plan.assignment)
    links = {link: load for link, load in loads.items() if not isinstance(link, Slot)}
    assert usage(judge.problem, plan.placement, plan.assignment).link_loads() == pytest.approx(
        links
    )
    assert (plan.max_utilization, plan.total_cost) == pytest.approx((peak, cost))
    assert peak <= (0.8 if best_peak <= 0.8 else best_peak * 1.05) + 1e-9
    assert cost <= best_cost * (1 + 1e-9 if plan.optimal else 1.05)
    assert plan.lower_bound <= best_cost * (1 + 1e-9)
    again = evaluate(judge.problem, plan.placement, assignment=plan.assignment)
    assert (again.total_cost, again.assignment) == (pytest.approx(cost), plan.assignment)


def test_an_overloaded_chain_goes_where_its_legs_have_four_paths():
    judge = sixteen_pairs(1)
    cheapest, plan = solve(judge.problem, "dp"), solve(judge.problem)
    assert judge.measure(cheapest.placement, {})[1] == pytest.approx(16 / 3)
    assert cheapest.max_utilization == pytest.approx(16 / 3)
    assert judge.measure(plan.placement, {})[1] == pytest.approx(4 / 3)
    assert plan.optimal
    assert not cheapest.optimal
    assert not solve(replace(judge.problem, current=plan.placement)).moves


def test_replicas_lower_the_peak_further_and_the_plan_repeats():
    judge = sixteen_pairs(1, replicas=4)
    plan, again = solve(judge.problem), solve(judge.problem)
    assert judge.measure(plan.placement, plan.assignment)[1] <= 1 + 1e-9
    assert (plan.placement, plan.assignment) == (again.placement, again.assignment)


def test_the_cheapest_plan_is_kept_when_it_fits():
    plan, free = solve(sixteen_pairs(0.1).problem), solve(sixteen_pairs(0.1, 1, None).problem)
    assert (plan.placement, plan.optimal) == (free.placement, True)
    assert (free.max_utilization, free.bottleneck) == (None, None)
    assert free.to_json().keys() & {"bottleneck", "assignment", "overload"} == {"bottleneck"}


def test_replicas_come_with_load_rest_and_go_with_it():
    busy = solve(firewalls(3.5).problem)
    assert len(busy.placement) >= 2
    assert busy.max_utilization == pytest.approx(0.7)
    assert busy.bottleneck.startswith("fw on s")
    assert busy.assignment
    assert all(busy.assignment[c, b, a] == n for (c, a, b), n in busy.assignment.items())
    assert busy.to_json()["assignment"][0].keys() == {"chain", "client", "server", "replica"}
    now = {"current": busy.placement, "assignment": busy.assignment}
    rested = solve(firewalls(3.5, **now).problem)
    assert (rested.placement, rested.assignment) == (busy.placement, busy.assignment)
    assert len(solve(firewalls(1, **now).problem).placement) == 1


def test_a_pinned_chain_keeps_its_switches_but_spreads_its_pairs():
    current = {Slot("default", 0, "fw"): "s1", Slot("default", 1, "fw"): "s2"}
    judge = firewalls(3.5, current=current, pinned=frozenset({"default"}))
    plan = solve(judge.problem)
    assert plan.placement == current
    assert judge.measure(current, {})[1] == pytest.approx(1.4)
    assert judge.measure(current, plan.assignment)[1] == pytest.approx(0.7)


def test_a_pair_keeps_its_replica_when_moving_gains_nothing():
    current = {Slot("default", 0, "fw"): "s1", Slot("default", 1, "fw"): "s2"}
    kept = {("default", "s1", "s2"): 1, ("default", "s2", "s1"): 1}
    stale = {("default", "s1", "s3"): 3, ("default", "s9", "s1"): 1}
    problem = firewalls(1, current=current, pinned=frozenset({"default"}), assignment=kept | stale)
    assert (
        solve(problem.problem).assignment == evaluate(problem.problem, current).assignment == kept
    )


def test_a_full_uplink_does_not_hide_the_links_that_can_be_relieved():
    judge = sixteen_pairs(1)
    host = judge.flows[0].src
    judge.graph.add_edge("stub", *judge.graph[host], bandwidth=0.01)
    flows = [*judge.flows, Flow("stub", host, 0.1)]
    judge = posed(judge.graph, flows, waypoints(3), exclude=frozenset({"stub"}))
    plan = solve(judge.problem)
    assert plan.bottleneck.startswith("stub -> ")
    assert max(judge.measure(plan.placement, {})[0][link] for link in judge.graph.edges) < 4.2


def test_a_hosts_link_can_be_the_bottleneck():
    graph = nx.path_graph(["a", "b", "c", "d"])
    graph["a"]["b"]["bandwidth"] = 1
    graph.add_node("h", kind="host")
    graph.add_edge("h", "d", bandwidth=2)
    flows = [Flow("a", "d", 1), Flow("b", "h", 4), Flow("d", "a", 0.5, reply=True)]
    problem = posed(graph, flows, Chain(vnfs=["f"], symmetric=True)).problem
    load = usage(problem, {Slot("default", 0, "f"): "c"})
    assert load.link_loads()["b", "a"] == 0.5
    assert load.peak() == (2, "d -> h")


def test_links_of_no_weight_carry_all_the_traffic_once():
    graph = nx.cycle_graph(["a", "b", "c", "d"])
    nx.set_edge_attributes(graph, 0, "weight")
    problem = posed(graph, [Flow("a", "c", 2)], waypoints(1)).problem
    loads = usage(problem, {Slot("default", 0, "f1"): "a"}).link_loads()
    assert loads == {("a", "b"): 1, ("b", "c"): 1, ("a", "d"): 1, ("d", "c"): 1}


def test_no_time_and_no_traffic_still_give_a_plan():
    assert solve(sixteen_pairs(1, 4).problem, time_limit=0).max_utilization > 0.8
    idle = solve(posed(fat_tree(4, 1), [], Chain(vnfs=["f"], replicas=2)).problem)
    assert (idle.max_utilization, idle.bottleneck) == (0, None)


@pytest.mark.parametrize(
    "link", [{"bandwidth": 0}, {"bandwidth": "fast"}, {"cables": 0}, {"cables": 1.5}]
)
def test_bad_link_attributes_are_named(link):
    with pytest.raises(InputError, match=f"link a-b: .*{next(iter(link))}"):
        Fabric(nx.Graph([("a", "b", link)]))
