"""Switches that misbehave: what comes of it, and what the log says."""

import contextlib
import socket
import time

import pytest

from ppdc_controller.control.act.drain import DRAIN
from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.system import wait_until
from ppdc_controller.steering.pipeline import Table
from tests.simulated.rig import running, tables
from tests.support.simulated import BARRIER, FLOW_MOD, Switch


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with running(tmp_path_factory.mktemp("faults")) as pair:
        yield pair


@pytest.fixture
def rig(shared):
    wait_ready(shared[0].api, **shared[1].size)
    return shared[0]


@pytest.fixture
def network(shared):
    return shared[1]


@contextlib.contextmanager
def visiting(network, name, dpid, **knobs):
    switch = Switch(name, dpid)
    vars(switch).update(knobs)
    task = network.connect(switch)
    try:
        yield switch
    finally:
        network.do(task.cancel)


def test_a_duplicate_dpid_is_turned_away_and_the_first_holder_stays(rig, network):
    holder, before = network.switches["s1"], (rig.state(), tables(network))
    with visiting(network, "twin", holder.dpid) as twin:
        rig.says("switch twin .* is not used: it has the duplicate dpid of s1")
        wait_until(lambda: twin.disconnections >= 2, "the twin to be turned away twice")
    assert not twin.rules
    assert holder.disconnections == 0
    assert (rig.state(), tables(network)) == before


@pytest.mark.parametrize(
    ("name", "knobs", "line"),
    [
        ("full", {"rejects": Table.ADMIT}, "full .* is not used: it rejected a rule .*TABLE_FULL"),
        ("mute", {"ignores": {BARRIER}}, "mute .* is not used: it did not answer a barrier"),
        ("old", {"version": 1}, "speaks only OpenFlow 1.0 and is not used"),
    ],
)
def test_a_switch_that_cannot_be_programmed_never_joins(rig, network, name, knobs, line):
    before = rig.state(), tables(network)
    with visiting(network, name, 100 + sum(name.encode()), **knobs) as switch:
        rig.says(line)
        wait_until(lambda: switch.disconnections, "the controller to hang up")
        assert rig.api.get("/status")["ready"]
        assert (rig.state(), tables(network)) == before


def test_a_move_with_a_rejected_rule_is_undone(rig, network):
    home, before = rig.switches(), tables(network)
    free = next(name for name in network.switches if name not in home)
    network.switches[free].rejects = Table.STOP
    decision = rig.move([*home[:2], free])
    assert (decision["action"], decision["moves"]) == ("hold", [])
    rig.says(f"the move was undone: .*switch {free} rejected a rule .*TABLE_FULL")
    assert rig.switches() == home
    assert not rig.api.get("/status")["pinned"]
    wait_until(lambda: tables(network) == before, "the rules of before the move")
    network.switches[free].rejects = None
    wait_ready(rig.api)
    assert rig.move([*home[:2], free])["action"] == "migrate"


def test_old_rules_outlast_a_switch_that_stalls_after_the_flip(rig, network):
    home, edge, times = rig.switches(), network.hosts["h1"][0], {}

    def wake():
        times["woken"] = time.monotonic()
        edge.transport.resume_reading()

    def stalling(kind, xid, body):
        Switch.handle(edge, kind, xid, body)
        if kind == FLOW_MOD and body[17]:  # the command; 0 adds
            times.setdefault("removed", time.monotonic())
        elif kind == FLOW_MOD and body[16] == Table.ENTER:
            times["flipped"] = time.monotonic()
        elif kind == BARRIER and "flipped" in times and "stalled" not in times:
            times["stalled"] = time.monotonic()
            edge.transport.pause_reading()
            network.loop.call_later(2 * DRAIN, wake)

    edge.handle = stalling
    try:
        assert rig.move(home[1:] + home[:1])["action"] == "migrate"
    finally:
        del edge.handle
    assert times["removed"] - times["woken"] > DRAIN / 5  # for the packets that queued meanwhile


def test_counters_that_come_in_several_parts_all_count(rig, network):
    switch, port = network.hosts["h1"]
    for batch in range(3):
        addresses = [socket.inet_aton(f"10.9.{batch}.{n}") for n in range(1, 151)]
        network.do(lambda a=addresses: [switch.first_packet(port, dst) for dst in a])
    wait_until(lambda: switch.counters() == 450, "more counters than fit one reply")
    wait_until(lambda: rig.api.get("/status")["flows"] == 450, "their rates")
    polls = switch.polls
    wait_until(lambda: switch.polls >= polls + 2, "another poll")
    assert rig.api.get("/status")["flows"] == 450


def test_a_switch_that_stops_answering_barriers_in_a_move_is_dropped(rig, network):
    home = rig.switches()
    switch = next(each for name, each in network.switches.items() if name not in home)
    switch.ignores = {BARRIER, FLOW_MOD}
    decision = rig.move([switch.name, *home[1:]])
    assert decision["action"] == "hold"
    rig.says(f"switch {switch.name} did not answer a barrier; hanging up")
    wait_until(lambda: switch.disconnections, "the controller to hang up")
    assert rig.switches() == home
    switch.ignores = set()
    wait_ready(rig.api, **network.size)
