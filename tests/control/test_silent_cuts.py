"""Which silent switches are given up on, and when. Time is the test's own."""

import math
from types import SimpleNamespace

import eventlet
import pytest

from ppdc_controller.control import green
from ppdc_controller.control.act.silent_cuts import SilentCuts
from ppdc_controller.control.act.standby_record import Standby
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.deployment import Deployment, Instance

SLOT, ACTIVE, NEIGHBOUR, SPARE = Slot("web", 0, "fw"), 1, 2, 3
STEP, NEVER = 0.05, math.inf


class Switch:
    def __init__(self, dpid, silent_until):
        self.dpid, self.silent_until = dpid, silent_until
        self.connected, self.closed_at, self.questions = True, None, 0

    def answers(self):
        self.questions += 1
        green.wait_for(lambda: not self.connected or green.clock.now >= self.silent_until)
        return self.connected

    def close(self):
        self.connected, self.closed_at = False, green.clock.now


@pytest.fixture
def run(monkeypatch):
    def sleep(seconds):
        end = green.clock.now + seconds
        while green.clock.now < end:
            eventlet.sleep(0)

    monkeypatch.setattr(green, "clock", green.TimeoutClock())
    monkeypatch.setattr(green, "sleep", sleep)

    def run(silent_until, has_standby=True, cut_off=()):
        switches = {dpid: Switch(dpid, silent_until.get(dpid, 0)) for dpid in range(1, 5)}
        deployment = Deployment((), {SLOT: Instance(ACTIVE, "a", (1, 2))})
        standbys = {SLOT: Standby(Instance(SPARE, "b", (1, 2)), None)} if has_standby else {}
        served = set(switches)
        cuts = SilentCuts(
            SimpleNamespace(switches=switches, name=str, served=lambda: served),
            SimpleNamespace(deployment=deployment),
            standbys,
        )
        for step in range(240):
            if step == 2 and cut_off:
                served.difference_update(cut_off)
                standbys.clear()  # it has taken over
            if step == 160:
                standbys.clear()  # which ends the threads
            cuts.watch()
            green.clock.now += STEP
            eventlet.sleep(0)
        return switches.values()

    return run


def test_all_switches_of_a_silent_server_are_given_up_together(run):
    closed = {s.dpid: s.closed_at for s in run({ACTIVE: NEVER, NEIGHBOUR: NEVER}) if s.closed_at}
    assert closed.keys() == {ACTIVE, NEIGHBOUR}
    assert 2.7 < closed[ACTIVE] == closed[NEIGHBOUR] < 3.3


def test_after_a_takeover_silent_switches_without_links_hold_nothing_up(run):
    switches = run({ACTIVE: NEVER, SPARE: 2}, cut_off={ACTIVE, NEIGHBOUR})
    closed = {s.dpid: s.closed_at for s in switches if s.closed_at}
    assert closed.keys() == {ACTIVE} and closed[ACTIVE] < 0.8


@pytest.mark.parametrize(
    "silent_until",
    [{ACTIVE: 2.5}, {ACTIVE: 4.9, NEIGHBOUR: 4.9, SPARE: 4.5}, {NEIGHBOUR: 4.9}],
    ids=["a short stall", "all stall, and resume in turn", "another switch"],
)
def test_a_stall_is_no_cut(run, silent_until):
    assert all(switch.connected for switch in run(silent_until))


def test_without_a_standby_no_switch_is_asked(run):
    assert not any(switch.questions for switch in run({ACTIVE: NEVER}, has_standby=False))
