"""When the controller starts, repairs, reviews and stores again, by a clock of the test's own."""

import itertools

import pytest

from ppdc_controller.control import scheduler
from tests.support.in_process import InProcess, alarm_kinds, firewall

PORTS = 80, 25


def test_nothing_is_placed_until_the_fabric_has_been_quiet(monkeypatch):
    world = InProcess(monkeypatch, [firewall("web", 80)]).connect()
    for _ in range(4):
        world.run(1)
        world.network.rewired()
    assert not world.agent.starts
    assert world.settle().serving(80)


def test_switches_that_all_leave_during_the_start_keep_their_instances(world, monkeypatch):
    def leave_once(network, _):
        monkeypatch.setattr(scheduler, "log_fabric", lambda *_: None)
        for dpid in list(network.switches):
            network.remove_switch(dpid)

    running = world.passes(80)
    monkeypatch.setattr(scheduler, "log_fabric", leave_once)
    world.restart()
    assert not world.network.switches
    assert world.connect().settle().passes(80) == running


def test_reviews_come_once_a_period(world, monkeypatch):
    times, period = [], world.file.planner.period
    monkeypatch.setattr(world.placer, "review", lambda: times.append(world.now))
    world.run(4 * period)
    assert len(times) >= 3
    assert all(period <= b - a <= period + 0.5 for a, b in itertools.pairwise(times))


def test_repairs_that_fail_back_off_and_never_give_up(world):
    world.agent.refuses, starts = True, world.agent.starts
    world.agent.kill(*world.passes(80))
    world.run(60)
    assert 5 <= world.agent.starts - starts <= 12
    assert world.passes(80) is None
    world.agent.refuses = False
    assert world.settle().serving(80)


@pytest.mark.parametrize("ever_stored", [True, False])
def test_a_restart_adopts_what_a_repair_could_not_store(monkeypatch, ever_stored):
    world = InProcess(monkeypatch, [firewall("web", 80), firewall("mail", 25)])
    world.disk_full = not ever_stored
    world.connect().settle()
    world.disk_full = True
    for port in PORTS:
        world.agent.kill(*world.passes(port))
    live = [world.settle().passes(port) for port in PORTS]
    assert all(live) and alarm_kinds() == {"state_file"}
    world.restart()
    assert [world.settle().passes(port) for port in PORTS] == live
    world.disk_full = False
    world.settle()
    assert sorted([each.id] for _, each in world.stored().instances) == sorted(live)
    assert not alarm_kinds()


def test_an_instance_that_never_got_traffic_is_not_adopted(world):
    world.disk_full = True
    world.agent.kill(*world.passes(80))
    [spare] = world.settle().passes(80)
    for switch in world.switches.values():
        switch.tables.tables.clear()
    world.restart()
    assert world.settle().serving(80) and spare not in world.agent.running
