"""The values that the paper works out by hand."""

import json

import pytest

from ppdc_controller.model.algorithms import ALGORITHMS
from ppdc_controller.model.chain import waypoints
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.topologies import fat_tree, linear
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import evaluate, solve

CHAIN = waypoints(2)
START = dict(zip(CHAIN.slots(), ["s1", "s2"], strict=True))


def example_1(left, right, current):
    fabric = Fabric(linear(5))
    demand = Demand.of(fabric, [Flow("h1", "h1", left), Flow("h2", "h2", right)])
    return PlacementProblem(
        fabric, (CHAIN,), demand, current, {("default", "f1"): 1, ("default", "f2"): 1}
    )


@pytest.mark.parametrize("algorithm", [a for a in ALGORITHMS if a != "primal-dual"])
def test_example_1_places_at_410(algorithm):
    plan = solve(example_1(100, 1, {}), algorithm)
    assert (plan.total_cost, plan.moves, plan.optimal) == (410, (), True)
    assert set(plan.placement.values()) == {"s1", "s2"}


def test_example_1_costs_1004_once_the_rates_swap():
    plan = evaluate(example_1(1, 100, START), START)
    assert (plan.total_cost, plan.lower_bound, plan.optimal) == (1004, 416, False)


@pytest.mark.parametrize("algorithm", [a for a in ALGORITHMS if a != "primal-dual"])
def test_example_1_migrates_at_416(algorithm):
    plan = solve(example_1(1, 100, START), algorithm)
    assert (plan.communication_cost, plan.migration_cost, plan.total_cost) == (410, 6, 416)


def test_example_1_as_json():
    target = dict(zip(CHAIN.slots(), ["s5", "s4"], strict=True))
    plan = evaluate(example_1(1, 100, START), dict(reversed(target.items())))
    found = json.loads(json.dumps(plan.to_json(), allow_nan=False))
    f1, f2 = ({"chain": "default", "replica": 0, "vnf": vnf} for vnf in ("f1", "f2"))
    assert found.pop("seconds") >= 0
    assert found == {
        "algorithm": "manual",
        "placement": [{**f1, "switch": "s5"}, {**f2, "switch": "s4"}],
        "moves": [{**f1, "from": "s1", "to": "s5"}, {**f2, "from": "s2", "to": "s4"}],
        "communication_cost": 410,
        "migration_cost": 6,
        "total_cost": 416,
        "lower_bound": 416,
        "optimal": True,
        "max_utilization": None,
        "bottleneck": None,
        "refused": [],
    }


def test_example_3_passes_seven_switches_in_eight_hops():
    fabric = Fabric(fat_tree(4))
    plan = solve(
        PlacementProblem(fabric, (waypoints(7),), Demand.of(fabric, [Flow("h4", "h5", 1)])), "dp"
    )
    assert (plan.total_cost, len(set(plan.placement.values())), plan.optimal) == (8, 7, True)
