import socket

import pytest

from ppdc_controller.lab.system import wait_until
from tests.support.agent_rig import B2, A, B, retransmissions, talks, transfer

DENY = [
    {"protocol": "tcp", "dst_port": 23},
    {"protocol": "udp", "src": A, "dst": f"{B2}/32", "dst_port": "50-60"},
]


def firewalls(agent, *names):
    return [agent.run(name, type="firewall", deny=DENY) for name in names]


def knows(agent, instance, connection, state="ESTABLISHED"):
    port = str(connection[0].getsockname()[1])
    return state in agent.inside(instance, "conntrack", "-L", "-p", "tcp", "--sport", port)


@pytest.mark.parametrize("symmetric", [False, True])
def test_denies_only_the_opening_direction(rig, agent, stack, symmetric):
    (ports,) = firewalls(agent, "fw")
    rig.steer(ports, ports[::-1] if symmetric else ports)
    assert talks(rig.connect(stack, src_port=23))  # its replies go to port 23
    for src, dst in ((A, B), (B, A)):
        with pytest.raises(TimeoutError):  # dropped, not refused
            rig.connect(stack, src, dst, port=23, timeout=0.2)
    assert rig.datagrams(stack, 3, B2, 55, timeout=0.4) == 0
    assert rig.datagrams(stack, 3, B2, 61) == rig.datagrams(stack, 3, B, 55, size=4000) == 3


def test_connections_need_their_state(rig, agent, stack):
    old, new, blank = firewalls(agent, "old", "new", "blank")
    rig.steer(old)
    connections = [rig.connect(stack) for _ in range(50)]
    wait_until(lambda: agent.entry("old")["state_bytes"] >= 50 * 180, "all to be measured")
    assert agent.copy_state("old", "new") == pytest.approx(
        agent.entry("old")["state_bytes"], rel=0.1
    )
    agent.finish("old", "new")
    agent.stop("old")
    rig.steer(new)
    assert all(talks(each) for each in connections)
    rig.steer(blank)
    assert not talks(connections[0], timeout=0.4)


def test_the_two_directions_may_use_different_instances(rig, agent, stack):
    old, new = firewalls(agent, "old", "new")
    rig.steer(old)
    connections = [rig.connect(stack)]
    agent.copy_state("old", "new")
    for there, back in ((old, new), (new, old), (new, new)):
        rig.steer(there, back)
        connections.append(rig.connect(stack))
        assert [retransmissions(end) for end in connections[-1]] == [0, 0]  # of the handshake
        assert all(talks(each) for each in connections)
    rig.steer(old, new)
    transfer(connections[0], 1_000_000)  # many windows
    agent.finish("new", "old")  # the move is undone
    agent.stop("new")
    rig.steer(old)
    assert all(talks(each) for each in connections)


def test_a_copy_admits_no_unknown_connection(rig, agent, stack):
    other, old, _ = firewalls(agent, "other", "old", "new")
    rig.steer(other)
    connection = rig.connect(stack)
    agent.copy_state("old", "new")
    rig.steer(old)
    assert not talks(connection, timeout=0.3)
    received = agent.inside("old", "grep", "ingress", "/proc/net/dev").split()[2]
    assert int(received) < 20  # a refused packet is tried again once, not for ever


def test_each_copy_takes_its_own_pairs(rig, agent, stack):
    old, _, _ = firewalls(agent, "old", "one", "two")
    rig.steer(old)
    to_b, to_b2 = [rig.connect(stack)], [rig.connect(stack, dst=B2)]
    agent.copy_state("old", "one", [([B], [A])])
    agent.copy_state("old", "two", [([A], [B2])])
    to_b.append(rig.connect(stack))
    to_b2.append(rig.connect(stack, dst=B2))
    for name, own, other in (("one", to_b, to_b2), ("two", to_b2, to_b)):
        wait_until(lambda: knows(agent, name, own[1]), "the new connection")  # noqa: B023
        assert knows(agent, name, own[0])
        assert other[0][1].getsockname()[0] not in agent.inside(name, "conntrack", "-L")


def test_a_new_rule_applies_to_carried_connections(rig, agent, stack):
    rig.steer(agent.run("old", type="firewall"))
    connection = rig.connect(stack, port=23)
    (new,) = firewalls(agent, "new")
    agent.copy_state("old", "new")
    rig.steer(new)
    assert not talks(connection, timeout=0.3)


def test_a_flushed_ruleset_is_closed_and_unhealthy(rig, agent, stack):
    rig.steer(*firewalls(agent, "fw"))
    assert rig.datagrams(stack, 1, B2) == 1
    agent.inside("fw", "nft", "flush", "ruleset")
    assert rig.datagrams(stack, 3, B2, 55, timeout=0.4) == 0
    wait_until(lambda: agent.entry("fw")["fault"] == "its ruleset was changed", "the verdict")


def test_says_nothing_and_passes_only_ip(rig, agent, stack):
    before = set(socket.if_nameindex())
    firewalls(agent, "fw")
    egress, ingress = sorted(name for _, name in set(socket.if_nameindex()) - before)
    link = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
    link.bind((egress, 3))
    link.settimeout(1.2)  # IPv6 would speak within a second
    for kind in ("0806", "88cc", "8847"):
        link.sendto(bytes.fromhex(f"ffffffffffff 020000000009 {kind}") + bytes(50), (ingress, 0))
    with pytest.raises(TimeoutError):
        link.recv(2048)
