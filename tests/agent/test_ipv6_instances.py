"""Every type of VNF with IPv6 traffic."""

import socket
import struct
from pathlib import Path

import pytest

from ppdc_controller.agent import system
from ppdc_controller.agent.runtime.plane import plane_of
from ppdc_controller.agent.system import run
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.chain import Vnf
from tests.support.agent_rig import A6, B6, B62, A, B, retransmissions, talks

DENY = [
    {"protocol": "tcp", "dst_port": 23},
    {"protocol": "udp", "src": "fd09::/63", "dst": B62, "dst_port": "50-60"},
    {"protocol": "udp", "dst": "0.0.0.0/0", "dst_port": 61},
]
IPV6_MTU = 24


def firewalls(agent, *names):
    return [agent.run(name, type="firewall", deny=DENY) for name in names]


def pings(rig, src, dst, seconds=5):
    with rig.hosts[src].entered():
        return " 1 received" in run("ping", "-c1", f"-W{seconds}", dst, check=False)


def test_denials_hold_behind_extension_headers_and_in_fragments(rig, agent, stack):
    rig.steer(*firewalls(agent, "fw"))
    assert talks(rig.connect(stack, A6, B6, src_port=23))
    with pytest.raises(TimeoutError):
        rig.connect(stack, A6, B6, port=23, timeout=0.2)
    both = {"size": 4000, "headers": rig.carries_fragmented_headers}
    for how in ({}, {"headers": True}, {"size": 4000}, both):
        assert rig.datagrams(stack, 2, B62, 61, **how) == 2
        assert rig.datagrams(stack, 2, B6, 55, **how) == 2
        assert rig.datagrams(stack, 2, B62, 55, timeout=0.15, **how) == 0


def test_icmp_is_each_familys_own(rig, agent):
    rig.steer(agent.run("open", type="firewall"))
    assert pings(rig, A6, B6) and pings(rig, A, B)
    rig.steer(agent.run("closed", type="firewall", deny=[{"protocol": "icmp"}]))
    assert not pings(rig, A6, B6, 0.2) and not pings(rig, A, B, 0.2)


def test_packet_too_big_passes_for_a_known_flow_even_if_icmp_is_denied(rig, agent, stack):
    rig.steer(agent.run("fw", type="firewall", deny=[{"protocol": "icmp"}]))
    receiver, sender = (rig.socket(stack, ip, socket.SOCK_DGRAM) for ip in (B62, A6))
    sender.connect(receiver.getsockname())
    sender.send(b"x")
    assert receiver.recv(1) == b"x"
    with rig.hosts[B6].entered():
        router = stack.enter_context(socket.socket(socket.AF_INET6, socket.SOCK_RAW, 58))
    ends = b"".join(socket.inet_pton(socket.AF_INET6, ip) for ip in (A6, B62))
    for mtu, port in ((1300, 1), (1400, receiver.getsockname()[1])):  # the first is of no flow
        quoted = struct.pack("!IHBB", 6 << 28, 1450, 17, 64) + ends
        quoted += struct.pack("!4H", sender.getsockname()[1], port, 1450, 0)
        router.sendto(struct.pack("!BBHI", 2, 0, 0, mtu) + quoted, (A6, 0))

    def path_mtu():
        with rig.socket(stack, A6, socket.SOCK_DGRAM) as fresh:
            fresh.connect((B62, 9))
            return fresh.getsockopt(socket.IPPROTO_IPV6, IPV6_MTU)

    wait_until(lambda: path_mtu() < 1500, "the sender to hear")
    assert path_mtu() == 1400
    with rig.hosts[A6].entered():
        run("ip", "-6", "route", "flush", "cache")


def test_connections_follow_their_pairs_and_early_packets_get_a_second_try(rig, agent, stack):
    old, new = firewalls(agent, "old", "new")
    rig.steer(old)
    carried, left = (rig.connect(stack, A6, dst) for dst in (B6, B62))
    assert pings(rig, A6, B6)
    agent.copy_state("old", "new", [([A, "FD09:0::1"], [B, B6])])
    rig.steer(old, new)
    opened = [rig.connect(stack, A6, B6) for _ in range(10)]
    assert not any(retransmissions(end) for connection in opened for end in connection)
    rig.steer(new)
    assert all(talks(each) for each in (carried, *opened))
    assert not talks(left, timeout=0.3)


def test_a_monitor_counts_flows_and_moves_them(rig, agent, stack):
    rig.steer(agent.run("old", type="monitor"))
    agent.run("new", type="monitor")
    assert pings(rig, A6, B6)
    assert rig.datagrams(stack, 7, B6, headers=True) == 7
    assert rig.datagrams(stack, 1, B6, 10, size=2000) == rig.datagrams(stack, 1, B62) == 1
    assert rig.datagrams(stack, 1, B62, size=2000, headers=rig.carries_fragmented_headers) == 1
    for step in (agent.copy_state, agent.finish):
        step("old", "new", [([A6], [B6])])
    assert {tuple(flow.values()) for flow in agent.stats("new")} == {
        (A6, B6, "icmp", 0, 0, 1, 104),
        (B6, A6, "icmp", 0, 0, 1, 104),
        (A6, B6, "udp", 999, 9, 7, 7 * 164),
        (A6, B6, "udp", 999, 10, 1, 1496),
        (A6, B6, "udp", 0, 0, 1, 608),
    }
    assert sum(flow["packets"] for flow in agent.stats("old")) == 3


def test_a_limiter_shapes_and_a_program_relays(rig, agent, stack):
    rig.steer(agent.run("c", type="command", program="relay"))
    assert talks(rig.connect(stack, A6, B6))
    rig.steer(agent.run("l", type="limiter", rate="5kB/s"))
    # A switch that stalls may hand none over in that time.
    assert wait_until(lambda: rig.datagrams(stack, 50, B6, size=938, timeout=0.3), "some") < 25


def test_a_firewall_works_without_the_kernels_ipv6_and_then_passes_none(
    rig, agent, stack, monkeypatch
):
    ports = agent.run("fw", type="command", program="deaf")
    monkeypatch.setattr(system, "exists", lambda path: "ipv6" not in path and Path(path).exists())
    with system.namespace_of(agent.entry("fw")["pid"]):
        plane_of(Vnf(name="fw", type="firewall", deny=DENY)).build()
    rig.steer(ports)
    assert talks(rig.connect(stack))
    assert not rig.datagrams(stack, 1, B, 61, timeout=0.2)
    assert not rig.datagrams(stack, 1, B62, 55, timeout=0.2)
