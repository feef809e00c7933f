"""No update of the rules is lost, and one that fails is an alarm until it succeeds."""

import pytest

from ppdc_controller.control.act import reconciler
from ppdc_controller.model.errors import UnavailableError
from tests.support.in_process import HOSTS, InProcess, alarm_kinds, firewall


def throw_once(monkeypatch, owner, name):
    real = getattr(owner, name)

    def throwing(*_, **__):
        monkeypatch.setattr(owner, name, real)
        raise ZeroDivisionError

    monkeypatch.setattr(owner, name, throwing)


@pytest.mark.parametrize("step", ["compile_tables", "plan_update", "run_phase"])
def test_an_update_that_throws_is_reported_and_tried_again(world, monkeypatch, step):
    world.network.remove_host(HOSTS[0])
    assert world.settle().passes(80) is None
    throw_once(monkeypatch, reconciler, step)
    world.network.add_host(HOSTS[0])
    world.reconciler.step()
    assert alarm_kinds() == {"rules", "internal_error"}
    assert "ZeroDivisionError" in world.controller.why_not_ready()
    assert world.settle().serving(80)
    assert "rules" not in alarm_kinds()


def test_a_change_whose_rules_cannot_be_compiled_is_undone(world, monkeypatch):
    before = world.passes(80)
    throw_once(monkeypatch, reconciler, "compile_tables")
    with pytest.raises(UnavailableError, match="nothing was changed"):
        world.put(firewall("web", 80, denied=80))
    assert world.settle().passes(80) == before == list(world.agent.running)


def test_rejected_rules_are_an_alarm_until_the_switch_takes_them(world):
    world.switches[1].rejects = True
    world.network.remove_host(HOSTS[0])
    world.settle()
    assert alarm_kinds() == {"rules"}
    world.switches[1].rejects = False
    assert world.settle().passes(80) is None
    assert not alarm_kinds()


def test_rules_that_vanish_after_a_rejection_are_restored(world):
    switch = world.switches[1]
    switch.rejects = True
    world.network.remove_host(HOSTS[0])
    world.run(1)
    switch.rejects = False
    world.network.add_host(HOSTS[0])
    world.settle()
    switch.tables.tables.clear()
    world.reconciler.audit(switch)
    assert world.settle().passes(80)


def test_a_job_that_a_switch_refuses_is_an_alarm(world):
    world.switches[2].refuses = True
    world.controller.sessions._attempt(world.switches[2], world.reconciler.audit)
    assert alarm_kinds() == {"switch_request"}


@pytest.mark.parametrize("seed", range(15))
def test_the_rules_catch_up_with_whatever_happened(monkeypatch, seed):
    world = InProcess(monkeypatch, [firewall("web", 80)], seed).connect().settle()
    rng, switches = world.random, list(world.switches.values())

    def audit(switch):
        world.controller.sessions._attempt(switch, world.reconciler.audit)

    def flush():
        rng.choice(switches).tables.tables.clear()

    events = [
        lambda: HOSTS[0].ip in world.network.hosts and world.network.remove_host(HOSTS[0]),
        lambda: world.network.add_host(HOSTS[0]),
        flush,
        lambda: setattr(rng.choice(switches), "rejects", rng.random() < 0.5),
        lambda: audit(rng.choice(switches)),
        lambda: world.pin("web", f"s{rng.randint(1, 4)}"),
    ]
    for _ in range(3):
        world.run(2, *rng.choices(events, k=8))
        for switch in switches:
            switch.rejects = False
        world.settle()
        for switch in switches:
            audit(switch)
        passed = world.settle().passes(80)
        assert passed == (list(world.agent.running) if HOSTS[0].ip in world.network.hosts else None)
        assert not world.controller.why_not_ready() and "internal_error" not in alarm_kinds()
