"""Standbys under a whole controller, judged by the packets that model switches pass."""

from dataclasses import replace

import pytest

from ppdc_controller.control import alarms
from ppdc_controller.control.decide.restart import Restart
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.deployment import Instance
from ppdc_controller.steering.wiring import Port
from ppdc_controller.vnf.driver import DriverError
from tests.support.in_process import InProcess, alarm_kinds, firewall

FW = Slot("web", 0, "fw")


def guarded(denied=23, name="web", port=80, **keys):
    rules = [{"protocol": "tcp", "dst_port": denied}]
    vnf = {"name": "fw", "type": "firewall", "deny": rules, "standby": True, **keys}
    return firewall(name, port, vnfs=[vnf])


def started(monkeypatch, chain=None, seed=0, capacity=1):
    world = InProcess(monkeypatch, [chain or guarded()], seed, switches={"capacity": capacity})
    return world.connect().settle()


def pair(world):
    """The instance that packets pass, and the only other one, which must follow it."""
    [active] = world.passes(80)
    [standby] = world.agent.running.keys() - {active}
    assert world.agent.mirrors[standby].active == active
    assert switch_of(world, active) != switch_of(world, standby)
    assert world.agent.running[active][2].function == world.agent.running[standby][2].function
    assert not alarm_kinds()
    return active, standby


def switch_of(world, instance):
    return world.agent.running[instance][0]


def stop_switch(world, dpid):
    world.network.links.drop([Port(dpid, 1), Port(dpid, 2)])
    world.network.clear_ports([Port(dpid, 3)])
    world.network.remove_switch(dpid)


def test_one_update_turns_traffic_to_the_standby_and_another_is_made(monkeypatch):
    world = started(monkeypatch)
    for deaths in (1, 2, 3):
        active, standby = pair(world)
        world.agent.kill(active)
        world.controller._reconcile()
        assert world.passes(80) == [standby]
        world.settle()
        assert world.controller.vnfs.deaths.restarts(FW, is_down=False) == deaths


def test_an_instance_whose_switch_returns_does_not_come_back(monkeypatch):
    """As a returning keepalived master preempts its backup, with a table that is out of date."""
    world = started(monkeypatch, guarded(switches=["s2", "s4"]))
    active, standby = pair(world)
    stop_switch(world, switch_of(world, active))
    world.controller._reconcile()
    assert world.passes(80) == [standby]
    world.connect().settle()
    assert pair(world)[0] == standby and active not in world.agent.running


def test_the_key_is_switched_without_a_restart(monkeypatch):
    world = started(monkeypatch)
    active, _ = pair(world)
    world.put(guarded(standby=False))
    assert list(world.settle().agent.running) == [active] and not alarm_kinds()
    world.put(guarded())
    assert pair(world.settle())[0] == active


def test_it_follows_moves_and_restarts_and_gives_way(monkeypatch):
    world = started(monkeypatch)
    wanted = switch_of(world, pair(world)[1])
    world.pin("web", f"s{wanted}")
    assert [at for at, *_ in world.agent.running.values()] == [wanted]
    active, standby = pair(world.settle())
    world.placer.request(Restart(frozenset({FW})))
    assert pair(world.settle()) != (active, standby) and standby in world.agent.running


def test_it_gives_way_to_other_chains_and_returns_with_the_room(monkeypatch):
    world = started(monkeypatch)
    for port in (81, 82, 83):
        world.put(firewall(f"c{port}", port))
    assert len(world.settle().agent.running) == 4
    [alarm] = [each for each in alarms.present() if each.kind != "configuration"]
    assert alarm.kind == "standby_missing" and "has room" in alarm.message
    for port in (81, 82, 83):
        world.delete(f"c{port}")
    pair(world.settle())


def test_a_standby_with_the_rules_of_before_an_edit_never_takes_over(monkeypatch):
    world = started(monkeypatch)
    _, stale = pair(world)
    world.put(guarded(denied=24))
    world.agent.kill(*world.passes(80))
    world.controller._reconcile()
    assert world.passes(80) is None
    assert stale not in pair(world.settle())


@pytest.mark.parametrize("seed", range(12))
def test_a_death_in_the_middle_of_other_changes(monkeypatch, seed):
    world = started(monkeypatch, seed=seed, capacity=2)
    active, standby = pair(world)
    world.run(1, lambda: world.put(firewall("other", 81)), lambda: world.agent.kill(active))
    assert world.settle().passes(80) == [standby]
    if "other" in [chain.name for chain in world.placer.config.chains]:  # or it was refused whole
        world.delete("other")
    outcome, _ = world.run(
        1, lambda: world.put(guarded(denied=24)), lambda: world.agent.kill(standby)
    )
    pair(world.settle())
    assert world.serving(80)[1] == guarded(23 if isinstance(outcome, Exception) else 24).vnfs[0]


def test_a_new_controller_adopts_it_and_uses_it_if_the_instance_died_meanwhile(monkeypatch):
    world = started(monkeypatch)
    active, standby = pair(world)
    world.restart()
    assert pair(world.settle()) == (active, standby)
    world.agent.kill(active)
    world.restart()
    assert pair(world.settle())[0] == standby


def test_it_goes_to_another_server(monkeypatch):
    for far in (2, 3, 4):
        world = InProcess(monkeypatch, [guarded()])
        world.agent.servers[far] = "other"
        active, standby = pair(world.connect().settle())
        assert far in (switch_of(world, active), switch_of(world, standby))


def test_one_that_dies_fails_to_start_or_lags_is_an_alarm(monkeypatch):
    world = started(monkeypatch)
    active, standby = pair(world)
    world.agent.mirrors[standby].state = "behind"
    world.run(1)
    assert alarm_kinds() == {"standby_behind"}
    world.agent.refuses = True
    world.agent.kill(standby)
    world.run(2)
    assert "standby_missing" in alarm_kinds() and world.passes(80) == [active]

    def refuse(*_):
        raise DriverError("upgrade it")

    world.agent.refuses, world.agent.mirror = False, refuse
    world.now += 60
    world.settle()
    assert alarm_kinds() == {"standby_behind"} and "upgrade it" in " ".join(alarms.warnings())
    del world.agent.mirror
    assert pair(world.settle())[0] == active


def test_a_type_without_state_gets_a_spare_that_is_not_mirrored(monkeypatch):
    monitor = {"name": "fw", "type": "monitor", "standby": True}
    world = started(monkeypatch, firewall("web", 80, vnfs=[monitor]))
    [active] = world.passes(80)
    [spare] = world.agent.running.keys() - {active}
    assert not world.agent.mirrors and not alarm_kinds()
    world.agent.kill(active)
    world.controller._reconcile()
    assert world.passes(80) == [spare]


def test_pairs_keep_their_replica_in_a_takeover(monkeypatch):
    instances = {FW: Instance(1, "a"), FW._replace(replica=1): Instance(3, "b")}
    chains = (guarded().model_copy(update={"replicas": 2}),)
    before = replace(started(monkeypatch).reconciler.deployment, chains=chains, instances=instances)
    after = before.with_instance(FW, Instance(4, "c"))
    chosen = [
        each.assignment(chains[0], [1, 2, 3, 4]).tolist()
        for each in (before, after, replace(after, anchors={}))
    ]
    assert chosen[0] == chosen[1] != chosen[2]


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        ({}, "a waypoint runs nothing"),
        ({"type": "firewall", "standby": "yes"}, "valid boolean"),
        ({"type": "nat", "address": "192.0.2.1", "ports": "5000-5002"}, "needs 4"),
    ],
)
def test_a_standby_that_could_not_work_is_refused(keys, why):
    with pytest.raises(ValueError, match=why):
        firewall("web", 80, symmetric=True, vnfs=[{"name": "x", "standby": True, **keys}])
