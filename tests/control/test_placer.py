"""Requests take effect whole, one after the other, and only if they are stored."""

import itertools
from functools import partial

import pytest

from ppdc_controller.control import alarms
from ppdc_controller.control.decide import choice, placer
from ppdc_controller.control.decide.choice import Replan
from ppdc_controller.control.state.recorder import NotStoredError
from ppdc_controller.control.state.running_config import RunningConfig
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InfeasibleError, NotFoundError, UnavailableError
from ppdc_controller.model.placement import Slot
from ppdc_controller.planner.solve import evaluate
from tests.support.in_process import InProcess, alarm_kinds, firewall

PORTS = {"web": 80, "mail": 25}


def stored(world):
    saved = world.stored()
    chains = RunningConfig(world.file, saved.amendments, saved.order).config().chains
    return {chain.name: chain for chain in chains}, set(saved.pins)


def elsewhere(world):
    return "s4" if world.serving(80)[0] == "s2" else "s2"


def reload(world, **changes):
    file = Config.model_validate(dict(world.file) | changes)
    return world.controller.amend("reload", lambda running: running.with_file(file))


REQUESTS = {
    "edit": lambda world: world.put(firewall("web", 80, denied=80)),
    "add": lambda world: world.put(firewall("mail", 25)),
    "delete": lambda world: world.delete("web"),
    "move": lambda world: world.pin("web", elsewhere(world)),
    "pin in place": lambda world: world.pin("web", world.serving(80)[0]),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_change_that_cannot_be_stored_is_refused_whole(world, name):
    def state():
        live = world.passes(80), world.passes(25), set(world.agent.running)
        return *live, world.placer.config, world.placer.pinned, stored(world)

    before, world.disk_full = state(), True
    for _ in range(2):
        starts = world.agent.starts
        with pytest.raises(NotStoredError, match=r"nothing was changed.*disk is full"):
            REQUESTS[name](world)
        assert state() == before
    assert world.agent.starts == starts  # once it is known, nothing is started in vain
    assert alarm_kinds() == {"state_file"}
    world.disk_full = False
    world.settle()
    assert (state(), alarm_kinds()) == (before, set())
    REQUESTS[name](world)
    assert stored(world) != before[-1]


def test_a_disk_that_fills_after_the_flip_undoes_the_move(world):
    before = world.passes(80)
    world.agent.on_finish = lambda: setattr(world, "disk_full", True)
    with pytest.raises(NotStoredError):
        world.pin("web", elsewhere(world))
    assert world.passes(80) == before == list(world.agent.running)
    world.restart()  # the disk names the instance of the undone move
    assert world.settle().passes(80) == before
    assert not world.placer.pinned


def test_pins_stay_if_their_removal_cannot_be_stored(world):
    world.pin("web", "s2")
    world.disk_full = True
    with pytest.raises(NotStoredError):
        world.placer.unpin()
    assert world.placer.pinned == {"web"}


def test_a_pin_that_would_also_repair_is_refused_on_a_full_disk(world):
    target = elsewhere(world)
    world.agent.kill(*world.passes(80))
    world.controller.vnfs.check()
    world.disk_full = True
    with pytest.raises(NotStoredError):
        world.pin("web", target)
    assert not world.agent.running and not world.placer.pinned


@pytest.mark.parametrize("seed", range(6))
def test_a_nat_that_is_deleted_and_put_again_keeps_its_address(monkeypatch, seed):
    nat = {"name": "nat", "type": "nat", "address": "10.0.0.200"}
    chain = Chain(name="out", match={"src": "10.0.0.1"}, symmetric=True, vnfs=[nat])
    world = InProcess(monkeypatch, [chain], seed).connect().settle()
    with world.placer._lock:  # as a review holds it
        queued = [placer.green.spawn(world.delete, "out"), placer.green.spawn(world.put, chain)]
        for _ in range(20):
            world.pause()
    for thread in queued:
        thread.wait()
    assert world.network.owner("10.0.0.200")
    world.delete("out")
    assert not world.network.owner("10.0.0.200")


def test_the_reason_for_a_hold_is_true(world):
    world.pin("web", "s2")
    assert "pinned" in world.placer.dry_run(Replan())[0].reason
    world.placer.unpin()
    assert "pinned" not in world.placer.request(Replan()).reason
    world.delete("web")
    assert world.placer.request(Replan()).reason == "there is no chain to place"


def test_a_pin_that_conflicts_with_exclude_is_named_and_a_good_reload_follows(world):
    world.pin("web", "s2")
    with pytest.raises(InfeasibleError, match=r"fw is pinned to s2, which is in switches\.exclude"):
        reload(world, switches={"exclude": ["s2"]})
    assert world.serving(80)[0] == "s2"
    world.placer.unpin()
    reload(world, switches={"exclude": ["s2"]})
    assert world.serving(80)[0] != "s2"


def test_a_reload_while_no_switch_is_connected_takes_effect(world):
    world.start()
    reload(world, chains=[edited := firewall("web", 80, denied=80), firewall("mail", 25)])
    world.connect().settle()
    assert world.serving(80)[1] == edited.vnfs[0] and world.serving(25)


def test_a_chain_that_does_not_fit_is_an_alarm_until_it_is_deleted(monkeypatch):
    vnfs = [{"name": name, "switches": ["s2"]} for name in "ab"] + [{"name": "c"}]
    chains = [firewall("web", 80), {"name": "tight", "match": {"protocol": "udp"}, "vnfs": vnfs}]
    world = InProcess(monkeypatch, chains, switches={"capacity": 1}).connect().settle()
    [alarm] = [each for each in alarms.present() if each.kind == "chain_unplaced"]
    assert "tight/a and tight/b do not fit: they are limited to s2" in alarm.message
    world.put(firewall("web", 80, denied=80))
    world.settle()
    assert alarm in alarms.present()
    world.delete("tight")
    assert not alarm_kinds()


def test_a_failing_planner_is_an_alarm_until_it_works(world, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(choice, "_choose", lambda *_: 1 / 0)
        with pytest.raises(UnavailableError, match="ZeroDivisionError"):
            world.placer.request(Replan())
        world.now += world.file.planner.period
        world.run(1)
        assert alarm_kinds() == {"planner"}
    world.now += world.file.planner.period
    world.run(1)
    assert not alarm_kinds()


def test_each_replica_is_priced_by_its_own_state(monkeypatch):
    world = InProcess(monkeypatch, [firewall("web", 80, replicas=2)]).connect().settle()
    slots = [Slot("web", number, "fw") for number in (0, 1)]
    world.placer.pin(home := dict(zip(slots, ("s1", "s3"), strict=True)))
    sizes = dict(zip(slots, (10**9, 10**3), strict=True))
    world.agent.sizes = {world.reconciler.deployment.instances[s].id: sizes[s] for s in slots}
    world.controller.vnfs.check()
    problem, planner = world.placer.snapshot().problem(), world.file.planner
    for slot in slots:  # s2 is one hop from both
        cost = evaluate(problem, home | {slot: "s2"}).migration_cost
        assert cost == pytest.approx(planner.mu_of(problem.chains[0].vnfs[0], sizes[slot]))


def explained(state, answers):
    """The states that these answers leave, if they were given one after the other in any order."""
    for order in itertools.permutations(answers):
        chains, pins = dict(state[0]), set(state[1])
        for (verb, name, value), answer in order:
            if isinstance(answer, UnavailableError):
                continue
            if verb in ("delete", "pin") and isinstance(answer, ValueError):
                if isinstance(answer, NotFoundError) and name in chains:
                    break
            elif verb in ("delete", "pin") and name not in chains:
                break
            elif verb == "put":
                assert not isinstance(answer, Exception), answer
                chains[name] = value
            elif verb == "delete":
                del chains[name]
                pins.discard(name)
            elif verb == "unpin":
                pins.clear()
            elif not answer.outcome.undone:
                pins.add(name)
        else:
            yield chains, pins


@pytest.mark.parametrize("seed", range(25))
def test_requests_and_faults_in_any_order(monkeypatch, seed):
    world = InProcess(monkeypatch, [firewall("web", 80)], seed).connect().settle()
    rng, agent = world.random, world.agent

    def request():
        name = rng.choice(list(PORTS))
        chain, switch = firewall(name, PORTS[name], rng.randrange(1, 9)), f"s{rng.randint(1, 4)}"
        return rng.choice(
            [
                (("put", name, chain), partial(world.put, chain)),
                (("put", name, chain), partial(world.put, chain)),
                (("delete", name, None), partial(world.delete, name)),
                (("pin", name, switch), partial(world.pin, name, switch)),
                (("unpin", None, None), world.placer.unpin),
            ]
        )

    faults = [
        lambda: setattr(world, "disk_full", True),
        lambda: setattr(agent, "refuses", True),
        lambda: setattr(world.switches[rng.randint(1, 4)], "rejects", True),
        lambda: agent.running and agent.kill(rng.choice(list(agent.running))),
    ]

    def fault():
        for _ in range(rng.randrange(40)):
            world.pause()
        rng.choice(faults)()

    state = stored(world)
    for _ in range(5):
        asked, calls = zip(*(request() for _ in range(3)), strict=True)
        answers = world.run(1, *calls, *[fault] * rng.randrange(3))
        possible = list(explained(state, list(zip(asked, answers, strict=False))))
        state = {chain.name: chain for chain in world.placer.config.chains}, world.placer.pinned
        assert state in possible
        assert stored(world) == state

        agent.refuses = False
        for switch in world.switches.values():
            switch.rejects = False
        world.settle()
        if rng.random() < 0.4:
            live = set(agent.running)
            world.restart()
            assert set(world.settle().agent.running) == live
        for name, port in PORTS.items():
            if chain := state[0].get(name):
                assert world.serving(port)[1] == chain.vnfs[0]
            else:
                assert world.passes(port) == []
        assert len(agent.running) == len(state[0])
        world.disk_full = False
        assert not world.settle().controller.why_not_ready()
        assert alarm_kinds() <= {"switch_avoided"}
