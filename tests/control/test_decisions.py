"""Which decisions are kept."""

import shutil

from ppdc_controller.control.decide.decision import HISTORY, with_newest
from ppdc_controller.control.state.saved import Saved
from ppdc_controller.control.state.state_file import StateFile


def add(history, action, trigger="period", failure=None):
    number = history[0]["id"] + 1 if history else 1
    record = {"id": number, "trigger": trigger, "action": action, "failure": failure}
    return with_newest(history, record)


def test_holds_push_no_move_out():
    history = ()
    for _ in range(HISTORY + 10):
        history = add(add(add(history, "migrate"), "hold", "rest"), "hold")
    assert [each["action"] for each in history] == ["hold"] + ["migrate"] * HISTORY


def test_a_run_of_periodic_holds_is_one_entry_also_in_the_file(tmp_path):
    store, history = StateFile(tmp_path / "state.db"), ()
    for step in [("migrate",), ("hold", "period", "undone"), *[("hold",)] * 3]:
        history = add(history, *step)
        store.save(Saved(decisions=history))
    reopened = StateFile(shutil.copy(store.path, tmp_path / "copy.db")).saved.decisions
    assert [each["id"] for each in reopened] == [5, 2, 1]
    assert [each["id"] for each in add(reopened, "hold")] == [6, 2, 1]
