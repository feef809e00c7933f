"""A NAT and a balancer, one at a time, between two hosts."""

import os
import select
import signal
import socket
import struct

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.vnf_type import PROBE_TYPE
from tests.support.agent_rig import A6, B2, B6, MACS, A, B, retransmissions, talks, transfer
from tests.support.translators import (
    BALANCER,
    NAT,
    PUBLIC,
    SERVICE,
    backend,
    call,
    listen,
    steer,
    udp_pair,
)

BOTH = pytest.mark.parametrize(("vnf", "to"), [(NAT, B), (BALANCER, SERVICE)], ids=["nat", "lb"])


def on(rig, host, *command):
    with rig.hosts[host].entered():
        return run(*command, check=False)


def pings(rig, address):
    return " 1 received" in on(rig, A, "ping", "-nc1", "-W3", address)


def tap(rig, stack, host, kind=0x0800):
    with rig.hosts[host].entered():
        link = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        link.bind(("ingress", kind))
    link.settimeout(5)
    return link


def macs(frame):
    return frame[:6].hex(":"), frame[6:12].hex(":")


def test_a_nat_translates_and_keeps_the_macs(rig, agent, stack):
    steer(rig, agent.run("n", **NAT, ports="5000-5099"))
    at_a, at_b = tap(rig, stack, A), tap(rig, stack, B)
    connection = rig.connect(stack)
    assert (macs(at_b.recv(99)), macs(at_a.recv(99))) == (MACS[::-1], MACS)
    address, port = connection[1].getpeername()
    assert address == PUBLIC and 5000 <= port <= 5099
    transfer(connection, 1_000_000)
    assert rig.datagrams(stack, 3, size=4000) == 3  # in fragments
    assert pings(rig, B)
    client, server = udp_pair(rig, stack)
    client.connect(server.getsockname())
    server.close()
    client.send(b"?")
    with pytest.raises(ConnectionRefusedError):  # the ICMP error was translated
        client.recv(1)


def test_a_nat_lets_nothing_in_or_out_untranslated(rig, agent, stack):
    steer(rig, agent.run("n", **NAT))
    at_a, at_b = tap(rig, stack, A), tap(rig, stack, B)
    stranger = rig.socket(stack, B, socket.SOCK_DGRAM)
    stranger.sendto(b"?", (PUBLIC, 2000))
    with rig.hosts[A].entered():
        raw = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_RAW, 6))
    raw.sendto(struct.pack("!HHIIBBHI", 1, 2, 3, 4, 0x50, 0x10, 99, 0), (B, 0))  # in mid-stream
    assert not rig.datagrams(stack, 1, B6, timeout=0.2)
    for link in (at_a, at_b):
        link.setblocking(False)
        with pytest.raises(BlockingIOError):
            link.recv(99)


def test_a_balancer_takes_turns_and_leaves_other_traffic_as_it_is(rig, agent, stack):
    steer(rig, agent.run("b", **BALANCER | {"backends": [B]}))
    for address in (B, B2):  # a backend, and a stranger
        client, server = udp_pair(rig, stack)[0], rig.socket(stack, address, socket.SOCK_DGRAM)
        sent, arrived = tap(rig, stack, A, 3), tap(rig, stack, B)
        client.sendto(b"?", server.getsockname())
        frame = arrived.recv(99)
        # An offloaded checksum is finished on the way, so the server is the judge of that field.
        while (original := sent.recv(99))[:40] + original[42:] != frame[:40] + frame[42:]:
            pass  # and it times out if the frame was changed
        assert server.recv(1) == b"?"
    assert talks(rig.connect(stack)) and talks(rig.connect(stack, A6, B6))
    steer(rig, agent.run("b2", **BALANCER))
    listeners = [listen(rig, stack, address) for address in (B, B2)]
    connections = [call(rig, stack, listeners) for _ in range(6)]
    assert list(map(backend, connections)) == [B, B2] * 3
    assert connections[0][1].getpeername() == connections[0][0].getsockname()
    transfer(connections[0], 1_000_000)
    assert pings(rig, SERVICE)


@pytest.mark.parametrize("silent", [False, True], ids=["refusing", "silent"])
def test_a_dead_backend_leaves_the_rotation_and_returns(rig, agent, stack, silent):
    steer(rig, agent.run("b", **BALANCER, retry_after=2 + silent))
    alive = listen(rig, stack, B2)
    if silent:
        rule = f"ip daddr {B} drop"
        on(
            rig,
            B,
            "nft",
            f"table ip t {{ chain c {{ type filter hook input priority 0; {rule}; }}; }}",
        )
        stack.callback(on, rig, B, "nft", "flush ruleset")
    first, *others = (call(rig, stack, [alive]) for _ in range(5))
    assert retransmissions(first[0]) and talks(first)
    assert not any(retransmissions(client) for client, _ in others)
    on(rig, B, "nft", "flush ruleset")
    both = [alive, listen(rig, stack, B)]
    wait_until(lambda: backend(call(rig, stack, both)) == B, "the backend to return", 10)


def test_a_balancer_takes_64_backends(rig, agent, stack):
    steer(rig, agent.run("b", **BALANCER | {"backends": [f"10.9.0.{n}" for n in range(2, 66)]}))
    arrived = tap(rig, stack, B)
    for _ in range(64):
        rig.socket(stack, A, socket.SOCK_DGRAM).sendto(b"?", (SERVICE, 9))
    assert {arrived.recv(99)[33] for _ in range(64)} == set(range(2, 66))


def test_a_closed_port_is_refused_and_costs_no_backend_its_other_ports(rig, agent, stack):
    steer(rig, agent.run("b", **BALANCER))
    with pytest.raises(ConnectionRefusedError):
        rig.socket(stack, A).connect((SERVICE, 81))
    listeners = [listen(rig, stack, address) for address in (B, B2)]
    assert {backend(call(rig, stack, listeners)) for _ in range(2)} == {B, B2}


def test_a_backend_that_refuses_udp_leaves_the_rotation(rig, agent, stack):
    steer(rig, agent.run("b", **BALANCER))
    server = rig.socket(stack, B2, socket.SOCK_DGRAM, 53)
    first, *others = (rig.socket(stack, A, socket.SOCK_DGRAM) for _ in range(5))
    first.connect((SERVICE, 53))
    first.send(b"?")
    with pytest.raises(ConnectionRefusedError):
        first.recv(1)
    for client in others:
        client.sendto(b"?", (SERVICE, 53))
        assert server.recv(1)


@BOTH
def test_translations_move_and_either_instance_serves_either_direction(rig, agent, stack, vnf, to):
    old, new, blank = (agent.run(name, **vnf) for name in ("old", "new", "blank"))
    listeners = [listen(rig, stack, address) for address in (B, B2)]
    steer(rig, old)
    connections = [call(rig, stack, listeners, to) for _ in range(3)]
    client, server = udp_pair(rig, stack, 53)
    servers = [server, rig.socket(stack, B2, socket.SOCK_DGRAM, 53)]
    client.connect((to, 53))
    client.send(b"?")
    server = servers[vnf is BALANCER]  # the fourth turn
    seen = server.recvfrom(1)[1]
    agent.copy_state("old", "new")
    for there, back in ((old, new), (new, old), (new, new)):
        steer(rig, there, back)
        server.sendto(b"!", seen)  # at first, before the client has sent anything by `new`
        assert client.recv(1) == b"!"
        connections.append(call(rig, stack, listeners, to))
        assert [retransmissions(end) for end in connections[-1]] == [0, 0]
        assert all(talks(each) for each in connections) and pings(rig, to)
    agent.finish("new", "old")  # the move is undone
    agent.stop("new")
    steer(rig, old)
    assert all(talks(each) for each in connections)
    steer(rig, blank)
    assert not talks(connections[0], timeout=0.2)
    steer(rig, old)
    assert talks(connections[0])  # so neither end was sent a reset


@BOTH
def test_a_udp_reply_that_is_ahead_of_its_state_waits_for_it(rig, agent, stack, vnf, to):
    one_backend = {"backends": [B]} if vnf is BALANCER else {}
    old, new = (agent.run(name, **vnf | one_backend) for name in ("old", "new"))
    agent.copy_state("old", "new")
    steer(rig, old, new)
    client, server = udp_pair(rig, stack, 53)
    agent.process.send_signal(signal.SIGSTOP)
    try:
        os.waitpid(agent.process.pid, os.WUNTRACED)
        client.sendto(b"?", (to, 53))
        server.sendto(b"!", server.recvfrom(1)[1])
        assert not select.select([client], [], [], 0.1)[0]
    finally:
        agent.process.send_signal(signal.SIGCONT)
    assert client.recvfrom(1) == (b"!", (to, 53))
    if vnf is BALANCER:  # a flow that the backend does begin
        stranger = rig.socket(stack, A, socket.SOCK_DGRAM)
        server.sendto(b"!", stranger.getsockname())
        assert stranger.recvfrom(1) == (b"!", (B, 53))


def test_two_nats_share_out_their_ports_for_as_long_as_a_move_lasts(rig, agent, stack):
    def ports(instance):
        steer(rig, instance)
        server = rig.socket(stack, B, socket.SOCK_DGRAM)
        for _ in range(40):
            rig.socket(stack, A, socket.SOCK_DGRAM).sendto(b"?", server.getsockname())
        return {server.recvfrom(1)[1][1] // 1000 for _ in range(40)}

    old, new = (agent.run(name, **NAT, ports="2000-3999") for name in ("old", "new"))
    agent.copy_state("old", "new")
    assert (ports(old), ports(new)) == ({2}, {3})
    agent.finish("old", "new")
    assert ports(old) == ports(new) == {2, 3}
    agent.copy_state("new", "old")
    assert ports(new) == {2}


@BOTH
def test_markers_pass_both_ways_behind_earlier_packets(rig, agent, stack, vnf, to):
    """At the instance's own ports, since a switch sorts a burst by flow."""
    before = set(socket.if_nameindex())
    steer(rig, agent.run("v", **vnf))
    egress, ingress = sorted(name for _, name in set(socket.if_nameindex()) - before)
    sent = tap(rig, stack, A, 3)
    # The port is open, or a balancer would take each packet off its dead backend.
    rig.socket(stack, B2, socket.SOCK_DGRAM, 9)
    udp_pair(rig, stack, 9)[0].sendto(b"?", (to, 9))
    packet = next(frame for frame in iter(lambda: sent.recv(99), b"") if frame[12:14] == b"\x08\0")
    packet = packet[:40] + bytes(2) + packet[42:]  # no checksum, as an offloaded one is unfinished
    run("ovs-ofctl", "del-flows", "rig")
    run("ovs-appctl", "revalidator/purge")
    marker = bytes.fromhex(f"020000000002 020000000001 {PROBE_TYPE:04x}") + bytes(46)
    one, other = (
        stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW)) for _ in "ie"
    )
    for link, name in ((one, ingress), (other, egress)):
        link.bind((name, 3))
        link.settimeout(5)
    for frame in [packet, marker] * 20:
        one.send(frame)
    assert [other.recv(99) == marker for _ in range(40)] == [False, True] * 20
    other.send(marker)
    assert one.recv(99) == marker


@BOTH
def test_a_flushed_ruleset_is_closed(rig, agent, stack, vnf, to):
    steer(rig, agent.run("v", **vnf))
    assert rig.datagrams(stack, 1) == 1
    arrived = tap(rig, stack, B)
    agent.inside("v", "nft", "flush", "ruleset")
    for address in (to, B):
        udp_pair(rig, stack)[0].sendto(b"?", (address, 9))
    arrived.settimeout(0.2)
    with pytest.raises(TimeoutError):
        arrived.recv(99)
