"""Switches that misbehave: what comes of it, and what the log says."""

import contextlib
import json
import re
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.system import wait_until
from ppdc_controller.steering.pipeline import Table
from tests.support.simulated import BARRIER, ERROR, FLOW_MOD, MARKER, Switch
from tests.support.simulated_rig import running, tables

JSON = {"Content-Type": "application/json"}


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
        rig.warns("switch twin .* is not used: it has the duplicate dpid of s1")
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
        status = rig.api.get("/status")
        assert status["ready"] and any(re.search(line, each) for each in status["warnings"])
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


def test_old_rules_stay_until_a_marker_has_followed_the_last_packet(rig, network):
    home, queued, removed = rig.switches(), [], []
    first = network.switches[home[0]]

    def slow(port, frame):
        if frame[16:18] == MARKER and flipped():
            queued.append((port, frame))
        else:
            Switch.receive(first, port, frame)

    def flipped():
        return [rule for key, rule in edge.rules.items() if key[0] == Table.ENTER] != before

    def watch(xid, body):
        removed.extend([body] * (body[17] != 0 and body[16] == Table.FORWARD))  # 0 adds
        Switch.flow_mod(edge, xid, body)

    edge = next(each for each, _ in network.hosts.values() if each is not first)
    before = [rule for key, rule in edge.rules.items() if key[0] == Table.ENTER]
    first.receive, edge.flow_mod = slow, watch
    try:
        with ThreadPoolExecutor(1) as pool:
            move = pool.submit(rig.move, home[1:] + home[:1])
            wait_until(lambda: len(queued) > 30 or move.done(), "the marker to be sent again")
            assert not removed and not move.done()
            del first.receive
            assert move.result()["action"] == "migrate" and removed
    finally:
        vars(first).pop("receive", None)
        del edge.flow_mod


def test_a_switch_that_cannot_mask_ports_is_named_as_the_cause(rig, network):
    edge = network.hosts["h1"][0]

    def refuse_masks(xid, body):
        if bytes.fromhex("80001d04") in body and not body[17]:  # a masked tcp_dst is added
            edge.send(ERROR, xid, struct.pack("!HHBBHI", 4, 8, 4, FLOW_MOD, 8, xid))
        else:
            Switch.flow_mod(edge, xid, body)

    edge.flow_mod = refuse_masks
    chain = {"match": {"protocol": "tcp", "dst_port": "8000-8099"}, "vnfs": ["ids"]}
    try:
        status, answer = rig.call("PUT", "/chains/web", json.dumps(chain), JSON)
    finally:
        del edge.flow_mod
    assert status == 503 and "cannot mask ports, which a port range needs" in str(answer)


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
