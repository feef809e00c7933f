"""A link or switch that has gone is named until it is back, or is dismissed."""

import re

import pytest
from typer.testing import CliRunner

from ppdc_controller.cli.main import app
from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import MANUAL
from tests.support.simulated import Simulation, Switch
from tests.support.simulated_rig import Rig, running

NOWHERE = Switch("nowhere", 0), 1


@pytest.fixture
def pair(tmp_path):
    with running(tmp_path, MANUAL | {"state": "state.db"}) as pair:
        yield pair


def alarms(rig):
    return {(a["kind"], *a["switches"]): a for a in rig.api.get("/status")["alarms"]}


def await_alarms(rig, *wanted):
    wait_until(lambda: alarms(rig).keys() == set(wanted), f"the alarms {wanted}")
    return alarms(rig)


def cut(network, name):
    """Cuts the switch's first link, and gives what mends it."""
    near = network.switches[name]
    far, there = near.peers[1]
    near.peers[1] = far.peers[there] = NOWHERE

    def mend():
        near.peers[1], far.peers[there] = (far, there), (near, 1)

    return mend


def test_a_link_and_a_switch_are_named_until_they_are_back(pair):
    rig, network = pair
    assert not rig.api.get("/status")["warnings"]
    spine = network.switches["s1"]
    network.do(spine.task.cancel)
    await_alarms(rig, ("switch_down", "s1"))
    assert rig.metrics()['ppdc_alarms{kind="switch_down"}'] == 1
    mend = cut(network, "s1")
    network.connect(spine)
    [link] = await_alarms(rig, ("link_down", "s1", "s3")).values()
    assert rig.api.get("/status")["warnings"] == [link["message"]]
    assert "s1 port 1 to s3 port" in link["message"] and link["message"] in rig.log
    mend()
    await_alarms(rig)
    events = [(e["kind"], e["transition"]) for e in rig.api.get("/events")["events"]]
    assert [each for each in reversed(events) if each[0] != "decision"] == [
        ("switch_down", "began"),
        ("switch_down", "ended"),
        ("link_down", "began"),
        ("link_down", "ended"),
    ]


@pytest.mark.long
def test_what_went_during_a_restart_is_named_and_can_be_dismissed(pair):
    rig, network = pair
    rig.kill()
    network.do(network.switches["s1"].task.cancel)
    rig.start()
    [switch] = await_alarms(rig, ("switch_down", f"{1:016x}")).values()  # names are not stored
    assert rig.call("DELETE", f"/alarms/{switch['id']}")[1]["warnings"] == []
    assert rig.call("DELETE", f"/alarms/{switch['id']}")[0] == 404


def named(pattern, text):
    return set(re.findall(r"s\d", str(re.findall(pattern, text))))


def test_a_whole_network_is_missed_until_it_or_another_connects(tmp_path):
    names = {f"s{n}" for n in range(1, 6)}
    with Rig(tmp_path) as rig:
        with Simulation(leaf_spine(2, 3, 1), rig.address[1]) as network:
            wait_ready(rig.api, **network.size)
        wait_until(lambda: len(alarms(rig)) == 5, "every switch to be missed")
        shown = CliRunner().invoke(app, ["status", "--url", rig.api.url]).output
        assert shown.count("Warning") == 2 and named("Warning .*", shown) == names
        with Simulation(leaf_spine(2, 3, 1), rig.address[1]):
            returns = r"switch s\d is back|connected again: .*"
            wait_until(lambda: named(returns, rig.log) == names, "every return in the log")
        wait_until(lambda: len(alarms(rig)) == 5, "every switch to be missed again")
        other = Simulation(leaf_spine(1, 3, 1), rig.address[1])
        for switch in other.switches.values():
            switch.dpid += 100
        with other:
            wait_ready(rig.api, **other.size)
            await_alarms(rig)


def test_a_host_that_moves_is_an_event(pair):
    rig, network = pair
    (home, port), (far, there) = network.hosts["h1"], network.hosts["h6"]
    far.hosts[there] = home.hosts.pop(port)
    network.do(far.announce, there)
    line = rig.says("host 10.0.0.1 moved from .* on s3 port . to .* on s5 port .")[0]
    assert line in [event["message"] for event in rig.api.get("/events")["events"]]
