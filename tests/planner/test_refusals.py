"""Split networks and bad input."""

import json

import networkx as nx
import pytest

from ppdc_controller.model.algorithms import ALGORITHMS
from ppdc_controller.model.chain import waypoints
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.errors import InfeasibleError, InputError
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.topologies import fat_tree, linear
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import evaluate, solve


def on(*switches):
    return dict(zip(waypoints(len(switches)).slots(), switches, strict=True))


def problem(graph, flows=(), n=2, **options):
    fabric = Fabric(graph)
    return PlacementProblem(
        fabric, (waypoints(n),), Demand.of(fabric, [Flow(*f) for f in flows]), **options
    )


def split():
    """h1-s1-s2 and s3-s4-s5-h2."""
    graph = linear(5)
    graph.remove_edge("s2", "s3")
    return graph


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_chain_cut_off_from_its_traffic_starts_afresh(algorithm):
    mu = {("default", "f1"): 9, ("default", "f2"): 9}
    plan = solve(problem(split(), [("h2", "h2", 1)], current=on("s1", "s2"), mu=mu), algorithm)
    assert set(plan.placement.values()) == {"s4", "s5"}
    assert (plan.total_cost, len(plan.moves)) == (4, 2)
    json.dumps(plan.to_json(), allow_nan=False)


def test_without_traffic_a_new_chain_is_compact_and_an_old_one_stays():
    idle = problem(fat_tree(4), n=3)
    a, b, c = (idle.fabric.index[s] for s in solve(idle, "mpareto").placement.values())
    assert idle.fabric.distance[a, b] == idle.fabric.distance[b, c] == 1
    assert set(solve(problem(split()), "mpareto").placement.values()) <= {"s3", "s4", "s5"}
    assert solve(problem(split(), current=on("s2", "s1")), "mpareto").moves == ()


@pytest.mark.parametrize(
    ("impossible", "message"),
    [
        (problem(split(), [("h1", "h2", 0)]), "h1 cannot reach h2"),
        (problem(split(), [("h1", "s2", 1), ("h2", "s3", 1)]), "network is split"),
        (problem(split(), [("h1", "h1", 1)], n=3), "3 VNFs .* only 2 on those of the 5"),
        (problem(linear(2), exclude=frozenset({"s1"})), "only 1 on those of the 2"),
        (problem(nx.Graph()), "only 0 on those of the 0"),
    ],
)
def test_infeasible_problems_say_why(impossible, message):
    with pytest.raises(InfeasibleError, match=message):
        solve(impossible, "dp")


@pytest.mark.parametrize(
    ("placement", "message"),
    [
        (on("s1"), "no switch for f2"),
        (on("s1", "s2", "s3"), "no VNF 'f3'"),
        (on("s1", "s9"), "unknown switch 's9'"),
        (on("s1", "h1"), "is a host"),
        (on("s1", "s1"), "f1 and f2 cannot share"),
        (on("s4", "s5"), "s5, which is excluded"),
        (on("s2", "s3"), "not all connected"),
        (on("s3", "s4"), "not all connected"),
    ],
)
def test_a_bad_manual_placement_is_refused(placement, message):
    with pytest.raises(InputError, match=message):
        evaluate(problem(split(), [("h1", "h1", 1)], exclude=frozenset({"s5"})), placement)


@pytest.mark.parametrize(
    ("options", "algorithm", "message"),
    [
        ({"n": 9}, "exhaustive", "too many for exhaustive"),
        ({}, "magic", "unknown algorithm 'magic'"),
        ({"current": on("s1", "s99")}, "dp", "unknown switch 's99'"),
        ({"mu": {("default", "f1"): float("nan")}}, "dp", "mu of f1"),
        ({"flows": [("h1", "h2", 1, "web")]}, "dp", "unknown chain 'web'"),
        ({"flows": [("h1", "h2", 1e308)]}, "dp", "overflow"),
        ({"flows": [("h1", "h2", 1e307)], "n": 20}, "dp", "overflow"),
    ],
)
def test_a_bad_problem_is_refused(options, algorithm, message):
    with pytest.raises(InputError, match=message):
        solve(problem(fat_tree(4), **options), algorithm)
