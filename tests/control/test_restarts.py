"""Restarts on request, and programs that keep crashing, by a clock of the test's own."""

import itertools

import pytest

from ppdc_controller.control.decide.restart import Restart
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.placement import Slot
from tests.support.in_process import InProcess, alarm_kinds, firewall

IDS, FW = Slot("mail", 0, "ids"), Slot("web", 0, "fw")


@pytest.fixture
def world(monkeypatch):
    match, vnfs = {"protocol": "tcp", "dst_port": 25}, [{"name": "ids", "type": "command"}]
    mail = Chain.model_validate({"name": "mail", "match": match, "vnfs": vnfs})
    return InProcess(monkeypatch, [firewall("web", 80), mail]).connect().settle()


def restart(world, *slots):
    [decision] = world.run(0.5, lambda: world.placer.request(Restart(frozenset(slots))))
    return decision


def crash_for_good(world):
    world.agent.crashing.add("ids")
    world.agent.ended.update(world.passes(25))
    world.run(50)


def test_a_restart_replaces_one_vnf_in_place_and_pins_nothing(world):
    old, place, other = world.passes(80), world.serving(80), world.passes(25)
    assert "copy" in restart(world, FW).outcome.phases
    assert world.passes(80) != old and old[0] not in world.agent.running
    assert (world.serving(80), world.passes(25)) == (place, other)
    assert not world.placer.pinned and not alarm_kinds()


@pytest.mark.parametrize("fails", ["start", "probe"])
def test_restarts_that_fail_keep_the_old_instance_and_raise_no_alarm(world, fails):
    before = dict(world.agent.running), world.passes(25)
    world.agent.refuses, world.agent.crashing = fails == "start", {"ids"}
    for _ in range(4):
        assert f"the old instance stays: {fails} failed for ids" in restart(world, IDS).reason
    assert (world.agent.running, world.passes(25)) == before and not alarm_kinds()


def test_a_program_that_dies_soon_after_its_probe_is_started_ever_more_seldom(world):
    place, starts = world.serving(25), []
    while len(starts) < 7:
        world.run(3)
        world.agent.ended.update(old := world.passes(25))
        died = world.now
        while world.passes(25) in (old, None):
            world.run(0.5)
        starts.append(world.now - died)
    assert max(starts[:2]) < 2 and 32 <= starts[-1] < 35
    assert all(a < b for a, b in itertools.pairwise(starts[1:]))
    assert alarm_kinds() == {"vnf_crashing"} and world.serving(25) == place
    world.run(62)
    assert not alarm_kinds()


def test_a_program_that_never_starts_blames_no_switch_and_holds_up_nothing(world, monkeypatch):
    starts, place = world.agent.starts, world.serving(25)
    crash_for_good(world)
    assert world.agent.starts - starts == 6 and alarm_kinds() == {"vnf_crashing", "vnf_down"}
    world.agent.kill(*world.passes(80))
    world.run(1.5)
    assert world.passes(80) and world.agent.starts - starts == 7
    assert not restart(world, FW).outcome.failure
    reviews = []
    monkeypatch.setattr(world.placer, "review", lambda: reviews.append(world.now))
    world.run(world.file.planner.period + 1)
    assert reviews
    world.agent.crashing.clear()
    world.run(62)
    assert world.serving(25) == place


def test_a_restart_ends_the_wait(world):
    crash_for_good(world)
    world.agent.crashing.clear()
    assert not restart(world, IDS).outcome.failure
    assert world.passes(25) and not alarm_kinds()
