"""What a tap means for the keys, the planner, the measured ratios and an edit of its chain."""

import itertools
import random

import pytest
from pydantic import ValidationError

from ppdc_controller.control.traffic.ratios import Ratios
from ppdc_controller.model.chain import Chain, Vnf
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.overlaps import overlaps
from ppdc_controller.model.topologies import leaf_spine
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import solve
from ppdc_controller.steering.deployment import Deployment, Instance
from ppdc_controller.steering.edits import plan_edit
from tests.support.oracle import Oracle

TAP = {"name": "ids", "type": "command", "attach": "tap"}


@pytest.mark.parametrize(
    "keys", [{"traffic_ratio": 0.5}, {"reply_ratio": 2}, {"delay": "1ms"}, {"drain": "1s"}]
)
def test_keys_that_would_change_the_traffic_are_refused(keys):
    with pytest.raises(ValidationError, match=f"a tap only gets a copy.*{next(iter(keys))}"):
        Vnf.model_validate(TAP | keys)


@pytest.mark.parametrize(("attach", "measured"), [("wire", True), ("tap", False)])
def test_a_tap_that_sends_nothing_is_not_taken_for_a_filter(attach, measured):
    chain, ratios = Chain(vnfs=[TAP | {"attach": attach}]), Ratios()
    ratios.follow(Deployment((chain,), {chain.slots()[0]: Instance(1, "i", (5, 6))}))
    assert ratios.watches(1) == measured


@pytest.mark.parametrize(
    ("keys", "warns"),
    [
        ({}, False),
        ({"match": {"src": "10.0.0.0/24", "dst": "10.0.0.0/24"}}, False),
        ({"match": {"dst": "10.0.0.9"}}, True),
        ({"match": {"dst": "10.0.0.9"}, "symmetric": True}, False),
    ],
)
def test_a_tap_that_misses_the_replies_is_warned_of(keys, warns):
    found = overlaps([Chain(vnfs=[TAP], **keys)], False)
    assert ["misses replies" in each for each in found] == [True] * warns


@pytest.mark.parametrize("place", range(3))
def test_the_plan_is_the_cheapest_way_past_the_tap_s_switch(place):
    graph, rng = leaf_spine(2, 4, 2), random.Random(place)
    for link in graph.edges.values():
        link["weight"] = rng.randint(1, 9)
    oracle, fabric, vnfs = Oracle(graph), Fabric(graph), ["a", "b"]
    vnfs.insert(place, TAP)
    hosts = sorted(set(graph) - set(oracle.switches))
    flows = [Flow(*rng.sample(hosts, 2), rng.randint(1, 99)) for _ in range(6)]
    plan = solve(PlacementProblem(fabric, (Chain(vnfs=vnfs),), Demand.of(fabric, flows)))
    costs = {p: oracle.communication(flows, p) for p in itertools.permutations(oracle.switches, 3)}
    assert plan.communication_cost == costs[tuple(plan.placement.values())] == min(costs.values())


def test_a_tap_stays_through_an_edit_and_never_pauses_its_chain():
    tap = TAP | {"transfer_state": False}
    edit = plan_edit(Chain(vnfs=["a", tap]), Chain(vnfs=[tap, "b"]))
    assert edit == ({"ids"}, False)
