"""A link is judged by what it delivers, not by when its LLDP arrives."""

import contextlib
import re
import time

import pytest

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.system import wait_until
from tests.support.simulated import BARRIER, ERROR, MULTIPART, PROBE, Switch
from tests.support.simulated_rig import running

PORT_STATISTICS = 4


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with running(tmp_path_factory.mktemp("links")) as pair:
        yield pair


@pytest.fixture
def rig(shared):
    wait_ready(shared[0].api, **shared[1].size)
    return shared[0]


@pytest.fixture
def network(shared):
    return shared[1]


@contextlib.contextmanager
def replaced(switch, method, by):
    setattr(switch, method, by)
    try:
        yield
    finally:
        delattr(switch, method)


@contextlib.contextmanager
def losing_lldp(sender, port, *, busy):
    """One direction loses every probe. While it is busy, other packets arrive in their place."""
    receiver, there = sender.peers[port]
    link = {"busy": busy, "lost": 0}

    def packet_out(body):
        if body[20:24] == port.to_bytes(4, "big"):
            link["lost"] += 1
            receiver.arrived[there] += 50 * link["busy"]
        else:
            Switch.packet_out(sender, body)

    with replaced(sender, "packet_out", packet_out):
        yield link


def rounds(switch, count):
    due = switch.received[PROBE] + count * (len(switch.peers) + len(switch.hosts))
    wait_until(lambda: switch.received[PROBE] >= due, "rounds of LLDP")


def test_a_healthy_fabric_is_asked_for_no_port_counters(rig, network):
    switch, asked = network.switches["s1"], []

    def statistics(kind, request):
        asked.append(kind)
        return Switch.statistics(switch, kind, request)

    with replaced(switch, "statistics", statistics):
        rounds(switch, 3)
    assert asked and PORT_STATISTICS not in asked


def test_a_link_without_lldp_is_up_for_as_long_as_it_delivers(rig, network):
    seen = len(rig.log)
    with losing_lldp(network.switches["s1"], 1, busy=True) as link:
        rig.warns("link s1 port 1 to s3 port . loses LLDP but delivers packets", seen)
        rounds(network.switches["s2"], 4)
        assert "is down" not in rig.log[seen:]
        link["busy"] = False
        rig.warns("link s1 port 1 to s3 port . is down: it stopped carrying LLDP", seen)
        rounds(network.switches["s2"], 3)
        assert "is up" not in rig.log[seen:]  # though its other direction works


def test_a_link_that_is_congested_when_first_seen_is_found(rig, network):
    switch, seen = network.switches["s2"], len(rig.log)
    with losing_lldp(switch, 1, busy=True):
        network.do(switch.transport.abort)
        rig.says("switch s2 disconnected", seen)
        wait_ready(rig.api, 15, **network.size)


def test_a_stalled_switch_keeps_its_links(rig, network):
    switch, seen = network.switches["s1"], len(rig.log)
    barriers = switch.received[BARRIER]
    network.do(switch.transport.pause_reading)
    time.sleep(4.2)  # the fault itself: as long as a silent link can last
    network.do(switch.transport.resume_reading)
    rounds(switch, 3)
    assert not re.search("is down|disconnected|loses LLDP", rig.log[seen:])
    assert switch.received[BARRIER] > barriers


def test_a_silent_link_is_noticed_where_the_switch_refuses_port_counters(rig, network):
    sender, seen = network.switches["s2"], len(rig.log)
    receiver = sender.peers[2][0]

    def handle(kind, xid, body):
        if kind == MULTIPART and body[1] == PORT_STATISTICS:
            receiver.send(ERROR, xid, bytes([0, 1, 0, 2]) + bytes(64))
        else:
            Switch.handle(receiver, kind, xid, body)

    with replaced(receiver, "handle", handle), losing_lldp(sender, 2, busy=False):
        rig.says("link s2 port 2 to .* is down", seen)
