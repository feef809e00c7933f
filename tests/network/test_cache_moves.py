"""A firewall and a cache move, fail to move and die, under one controller."""

import time

import pytest

from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import MANUAL, Controller, steering
from tests.support.vnfs import ask, firewall, flows, footprint, sends, trickle
from tests.support.web import SIZE, Web

HOME, AWAY, FURTHER = ["s3", "s1"], ["s4", "s2"], ["s1", "s5"]


def configuration(proxy, **keys):
    vnfs = [firewall("fw", 23), {"name": "cache", "type": "cache", **keys}]
    chain = {"vnfs": vnfs, "symmetric": True, "match": {"src": "10.0.0.1/32"}}
    return {**MANUAL, "agent": str(proxy.path), "state": "state.db", "chains": [chain]}


@pytest.fixture(scope="module")
def lab(agent):
    with EmulatedNetwork(leaf_spine(2, 3, 1), agent=agent) as lab:
        yield lab


@pytest.fixture(scope="module")
def shared(lab, proxy, tmp_path_factory):
    with Controller(tmp_path_factory.mktemp("controller"), configuration(proxy)) as controller:
        introduce(lab, controller.api)
        yield controller


@pytest.fixture
def controller(shared, proxy):
    wait_ready(shared.api)
    moves(shared, HOME)
    alone(proxy)
    yield shared
    proxy.faults.clear()


@pytest.fixture
def web(lab, controller):
    with Web(lab) as web:
        yield web


def caches(proxy):
    return [each for each in proxy.instances().values() if each["type"] == "cache"]


def alone(proxy):
    wait_until(lambda: len(proxy.instances()) == 2, "the old instances to go")


def moves(controller, switches):
    decision = controller.move(switches)
    assert not decision["failure"] and controller.switches() == switches, decision
    return decision


def test_a_slow_download_survives_two_moves_and_objects_follow(lab, controller, proxy, web):
    sizes = list(map(len, footprint()))
    assert web.get("/early", 500_000) == "MISS"
    downloads, decisions = [], []
    with trickle(lab) as udp, trickle(lab, 23) as denied, web.busy() as answers:
        for switches in (AWAY, FURTHER):
            downloads.append(web.download())
            decisions.append(moves(controller, switches))
            assert decisions[-1]["state_bytes"] > 500_000
            assert web.get("/early", 500_000) == "HIT"
        assert len(caches(proxy)) == 3
        paths = [finish() for finish in downloads]
        alone(proxy)
    assert udp.stop()[1:3] == (0, 0) and not denied.arrivals
    # For a moment both instances accept, and a request passes both. None may pass neither.
    assert len(answers) > 20 and set(answers) <= {"MISS", "MISS, MISS"}
    assert {caller for caller, *_ in web.origin.requests} == {lab.ip("h1")}
    web.origin.__exit__()
    assert [web.get(path, SIZE) for path in paths] == ["HIT", "HIT"]
    wait_until(lambda: list(map(len, footprint())) == sizes, "nothing to be left")
    # One hop with these objects costs more than two hops for both VNFs did without them.
    assert moves(controller, [FURTHER[0], "s2"])["migration_cost"] > decisions[0]["migration_cost"]


def test_a_restarted_controller_lets_an_instance_finish(lab, controller, proxy, web):
    finish = web.download()
    moves(controller, AWAY)
    controller.kill()
    assert web.get("/meanwhile") == "MISS"
    controller.start()
    introduce(lab, controller.api)
    assert web.get("/meanwhile") == "HIT" and len(caches(proxy)) == 2
    path = finish()
    alone(proxy)
    assert web.get(path, SIZE) == "HIT"


def test_a_dead_cache_passes_nothing_and_is_replaced(lab, controller, proxy, web):
    with trickle(lab) as udp:
        flows(udp)
        proxy.faults["start"] = lambda *_: {"error": "injected"}
        proxy.kill(caches(proxy)[0]["id"])
        sends(udp, 5)
        during = sends(udp, 30)
        with pytest.raises(TimeoutError):
            web.browser(timeout=0.2)
        del proxy.faults["start"]
        flows(udp)
    assert not during & set(udp.arrivals)
    assert [web.get("/again"), web.get("/again")] == ["MISS", "HIT"]


def test_the_death_of_a_finishing_cache_leaves_the_new_one_serving(controller, proxy, web):
    [old] = caches(proxy)
    web.download()
    moves(controller, AWAY)
    proxy.kill(old["id"])
    alone(proxy)
    assert [web.get("/after"), web.get("/after")] == ["MISS", "HIT"]


def test_a_failure_in_any_phase_leaves_nothing_behind(lab, controller, proxy, web):
    def fail_after(op, **wanted):
        def fault(request, forward):
            answer = forward()  # the worse case: the agent did the work
            if not wanted.items() <= request.items():
                return answer
            del proxy.faults[op]
            return {"error": "injected"}

        proxy.faults[op] = fault

    finish = web.download()
    before = footprint(), steering(lab)
    for phase, op, wanted in (
        ("start", "start", {}),
        ("probe", "probe", {}),
        ("copy", "carry", {}),
        ("copy", "accept", {"accept": False}),
        ("drain", "accept", {"accept": True}),
    ):
        fail_after(op, **wanted)
        decision = controller.move([HOME[0], AWAY[1]])
        assert decision["action"] == "hold" and decision["failure"].startswith(phase), decision
        wait_until(lambda: (footprint(), steering(lab)) == before, "all to be as before")
        assert [web.get(f"/{phase}{op}") for _ in range(2)] == ["MISS", "HIT"]
    proxy.once("finish", lambda *_: {"error": "injected"})
    proxy.once("stop", lambda *_: {"error": "injected"})
    moves(controller, [HOME[0], AWAY[1]])
    finish()
    alone(proxy)
    assert not proxy.faults and web.get("/startstart") == "HIT"


def test_a_cache_that_was_left_finishing_by_mistake_accepts_again(lab, proxy, web):
    ask(lab.agent.socket, {"op": "accept", "id": caches(proxy)[0]["id"], "accept": False})
    wait_until(lambda: web.get("/healed") == "HIT", "the cache to serve")


@pytest.mark.parametrize("transfer_state", [True, pytest.param(False, marks=pytest.mark.long)])
def test_the_drain_time_resets_what_outlasts_it(controller, proxy, web, transfer_state):
    assert "reloaded" in controller.reload(
        configuration(proxy, drain=1.5, transfer_state=transfer_state)
    )
    alone(proxy)
    web.get(f"/kept{transfer_state}")
    download = web.download()
    started = time.monotonic()
    moves(controller, AWAY)
    with pytest.raises(ConnectionResetError):
        download.response.read()
    assert time.monotonic() - started > 1.5
    alone(proxy)
    assert web.get(f"/kept{transfer_state}") == ("HIT" if transfer_state else "MISS")
