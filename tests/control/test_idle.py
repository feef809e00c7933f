"""What saves work in a quiet fabric must not hide a change."""

import struct
import time
from unittest.mock import Mock

import eventlet
import pytest

from ppdc_controller.control import green
from ppdc_controller.control.act.audit import Audit
from ppdc_controller.control.fabric.links import Links
from ppdc_controller.control.switch_jobs import SwitchJobs
from ppdc_controller.control.traffic.counters import Counters
from ppdc_controller.control.traffic.rates import Rates
from ppdc_controller.openflow.monitor import ChangeMonitor
from ppdc_controller.openflow.switch_socket import SwitchSocket
from ppdc_controller.steering import fixed
from ppdc_controller.steering.rules import Rule, Tables
from ppdc_controller.steering.wiring import Port
from tests.support.bare_network import network_of

# As Open vSwitch 3.1 sends them.
GRANT = bytes.fromhex("04130018 00000007 ffff0000 00000000 4f4e4600 0000074e")
REPORT = bytes.fromhex("04130038 00000000 ffff0000 00000000 4f4e4600 0000074e")
OWN = bytes.fromhex("00080003 00000000")
PAUSED = bytes.fromhex("04040010 00000000 4f4e4600 0000074f")
RESUMED = bytes.fromhex("04040010 00000000 4f4e4600 00000750")
ADDED, DELETED, MODIFIED = range(3)

RULE, COUNTER = Rule(4, 1, goto=5), fixed.counter(1, "10.0.0.1", "10.0.0.2")


def update(event, cookie):
    return struct.pack("!HH12xQHH4x", 32, event, cookie, 1, 4)


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(time, "monotonic", clock := Mock(return_value=1000.0))
    return clock


@pytest.mark.parametrize(
    ("updates", "is_news"),
    [
        (OWN, False),
        (update(DELETED, COUNTER.cookie), False),
        (update(DELETED, RULE.cookie), True),
        (update(MODIFIED, COUNTER.cookie), True),
        (update(MODIFIED, RULE.cookie), True),
        (OWN + update(DELETED, COUNTER.cookie) + update(ADDED, 0), True),
        (bytes(8), True),
    ],
)
def test_only_the_controllers_own_changes_and_lost_counters_are_no_news(updates, is_news):
    monitor = ChangeMonitor()
    assert monitor.take(REPORT + updates)
    assert monitor.changes == is_news


def test_the_monitor_is_trusted_from_its_grant_and_not_while_paused():
    monitor, seen = ChangeMonitor(), []
    monitor.xid = 7
    for message in REPORT + OWN, GRANT, PAUSED, RESUMED:
        monitor.take(message)
        seen.append((monitor.is_watching, monitor.changes))
    assert seen == [(False, 0), (True, 0), (False, 1), (True, 2)]


def test_a_list_that_changes_and_changes_back_counts_twice():
    monitor, seen = ChangeMonitor(), []
    for xid, groups in enumerate([b"a", b"a", b"b", b"a"]):
        monitor.note_list(b"groups", [struct.pack("!4xI", xid) + groups])
        seen.append(monitor.changes)
    assert seen == [1, 1, 2, 3]


def audited(revision, instructions=b"right", wanted=(RULE,)):
    audit, switch = Audit(), Mock()
    switch.read_revision.return_value, switch.encode.return_value = revision, b"right"
    switch.read_rules.return_value = [(RULE.key, RULE.cookie, instructions)]
    assert not audit.is_unchanged(switch)
    audit.inspect(switch, {RULE.key: RULE.cookie}, Tables.of(wanted))
    return audit, switch


def test_rules_that_passed_are_read_again_after_a_change_or_five_minutes(clock):
    audit, switch = audited(1)
    assert audit.is_unchanged(switch)
    switch.read_revision.return_value = 2
    assert not audit.is_unchanged(switch)
    audit, switch = audited(1)
    clock.return_value += 301
    assert not audit.is_unchanged(switch)


@pytest.mark.parametrize(
    "case",
    [(None,), (1, b"wrong"), (1, b"wrong", ()), (1, b"wrong", (Rule(4, 1),))],
    ids=["no monitor", "altered", "due to be removed", "due to be rewritten"],
)
def test_rules_that_are_not_known_to_be_right_are_read_every_time(case):
    audit, switch = audited(*case)
    assert not audit.is_unchanged(switch)


# https://github.com/NorthboundNetworks/ZodiacFX/issues/84: one read held several messages, or a
# part of one.
@pytest.mark.parametrize("size", [1, 7, 8, 25, 4096])
def test_messages_keep_their_order_however_the_stream_is_cut(size):
    messages = [struct.pack("!BBHI", 4, n % 3, 8 + 9 * n, n) + bytes(9 * n) for n in range(12)]
    stream, (ours, theirs) = b"".join(messages), green.socket_to_child()
    link, seen = SwitchSocket(ours), []
    link.take = lambda message: message[1] != 0 and not seen.append(message)

    def send():
        with theirs:
            for at in range(0, len(stream), size):
                theirs.sendall(stream[at : at + size])
                eventlet.sleep(0)

    eventlet.spawn(send)
    with ours, green.deadline(30):
        while header := link.recv(8):
            rest = int.from_bytes(header[2:4], "big") - 8
            seen.append(header + (link.recv(rest) if rest else b""))
    assert seen == messages


def test_a_port_is_a_hosts_again_once_its_link_has_gone():
    network, a, b = network_of(2), Port(1, 1), Port(2, 1)
    network.links.hear(a, b, 0)
    network.links.hear(b, a, 0)
    assert not network.edge_switches()
    network.links.drop([a])
    assert network.edge_switches() == {"s1", "s2"}


def test_the_silent_ports_are_those_not_heard_lately_whichever_was_found_first():
    links, ports = Links(), [Port(1, number) for number in range(3)]
    for now, port in enumerate([*ports, ports[0]]):
        links.hear(port, Port(2, port.number), now)
    assert links.silent(2.5) == ports[1:]


def test_a_switch_with_no_counters_is_polled_when_a_flow_begins_and_now_and_then(clock):
    network = network_of(100)
    counters, flow = Counters(network, Rates(), 10), (1, "10.0.0.1", "10.0.0.2")
    for dpid in 1, 2:
        network.switches[dpid].read_counters.return_value = {}
        counters.poll(network.switches[dpid])
    counters.on_uncounted(network.switches[1], flow, 100, False, clock())
    assert counters.needs_poll(1) and not counters.needs_poll(2)
    clock.return_value += 5
    assert counters.needs_poll(2)


def test_a_job_rests_while_it_is_not_needed(monkeypatch, clock):
    monkeypatch.setattr(green, "spawn", lambda loop: loop())
    monkeypatch.setattr(green, "sleep", lambda _: None)
    network, needs, job = network_of(1), [], Mock()
    jobs = SwitchJobs(network, lambda switch, job: job(switch))
    jobs.repeat(network.switches[1], job, lambda: 1.0, lambda _: bool(needs and needs.pop()))
    jobs.tick()
    assert job.call_count == 1
    needs += [True] * 3
    clock.return_value += 1
    jobs.tick()
    assert job.call_count == 4
