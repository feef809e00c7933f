import pytest

from ppdc_controller.model.placement import Slot
from ppdc_controller.planner.plan import Move, Plan
from ppdc_controller.planner.policies.gain import verdict


@pytest.mark.parametrize(
    ("before", "communication", "migration", "min_gain", "move", "reason"),
    [
        (0, 0, 0, 0, False, "no traffic"),
        (100, 100, 0, 0, False, "already the best"),
        (0.1 + 0.2, 0.3, 0, 0, False, "already the best"),
        (100, 50, 50, 0, False, "not pay for itself"),
        (100, 50, 49, 0.02, False, "gain 1.00% is below min_gain 2.00%"),
        (100, 50, 40, 0.1, True, "saves 10.0%"),
        (1004, 410, 6, 0.02, True, "saves 58.6%"),
    ],
)
def test_verdict(before, communication, migration, min_gain, move, reason):
    slot = Slot("default", 0, "f1")
    moves, total = (Move(slot, "s1", "s2"),), communication + migration
    plan = Plan("dp", {slot: "s2"}, moves, communication, migration, total, 0, False, 0)
    found = verdict(before, plan, min_gain)
    assert found.move is move
    assert reason in found.reason
