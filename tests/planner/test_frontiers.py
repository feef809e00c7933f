"""The frontiers that mPareto reports."""

import json

from ppdc_controller.model.demand import Flow
from ppdc_controller.model.topologies import linear
from ppdc_controller.planner.solve import solve
from tests.planner.test_algorithms import problem_of


def plan_from(current, algorithm="mpareto"):
    problem = problem_of(linear(5), [Flow("h2", "h2", 10)], current, [3], exclude=["s2"])
    return solve(problem, algorithm)


def test_frontiers_trade_migration_for_communication_and_skip_excluded_switches():
    found = [(*f.placement.values(), *f[1:]) for f in plan_from(["s1"]).frontiers]
    assert found == [("s1", 0, 100), ("s3", 6, 60), ("s4", 9, 40), ("s5", 12, 20)]


def test_frontiers_are_in_the_json_only_when_present():
    assert json.loads(json.dumps(plan_from(["s1"]).to_json()))["frontiers"][1] == {
        "placement": [{"chain": "default", "replica": 0, "vnf": "f1", "switch": "s3"}],
        "migration_cost": 6,
        "communication_cost": 60,
    }
    assert "frontiers" not in plan_from([None]).to_json()
    assert "frontiers" not in plan_from(["s1"], "exact").to_json()
