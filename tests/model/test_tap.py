"""What a tap means for the keys, the planner, the measured ratios and an edit of its chain."""

import pytest
from pydantic import ValidationError

from ppdc_controller.control.traffic.ratios import Ratios
from ppdc_controller.model.chain import Chain, Vnf
from ppdc_controller.model.overlaps import overlaps
from ppdc_controller.steering.deployment import Deployment, Instance
from ppdc_controller.steering.edits import plan_edit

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


def test_a_tap_stays_through_an_edit_and_never_pauses_its_chain():
    tap = TAP | {"transfer_state": False}
    edit = plan_edit(Chain(vnfs=["a", tap]), Chain(vnfs=[tap, "b"]))
    assert edit == ({"ids"}, False)
