"""Single VNFs on the kernel datapath, between hosts whose offloads are on."""

import pytest

from ppdc_controller.agent.system import run
from tests.agent.test_mtu import FULL, is_jumbo, jumbo
from tests.support.agent_rig import A6, B2, B6, A, B, retransmissions, talks, transfer
from tests.support.translators import BALANCER, NAT, SERVICE, call, listen, steer


def test_the_hosts_offload_to_the_kernel_datapath(rig):
    assert "rig1" in run("ovs-dpctl", "show")
    with rig.hosts[A].entered():
        assert "tcp-segmentation-offload: on" in run("ethtool", "-k", "ingress")


def test_mirrored_firewalls_filter_and_share_a_handshake(br_netfilter, rig, agent, stack):
    deny = [{"protocol": "tcp", "dst_port": 23}]
    old, new = (agent.run(name, type="firewall", deny=deny) for name in ("old", "new"))
    agent.copy_state("old", "new")
    rig.steer(old, new)
    for _ in range(3):
        connection = rig.connect(stack)
        assert [retransmissions(end) for end in connection] == [0, 0]
        assert talks(connection)
    with pytest.raises(TimeoutError):
        rig.connect(stack, port=23, timeout=0.1)
    assert rig.datagrams(stack, 3, size=4000) == 3  # in fragments


@pytest.mark.parametrize(
    "br_netfilter", [pytest.param(False, marks=pytest.mark.long), True], indirect=True
)
def test_mirrored_firewalls_filter_ipv6(br_netfilter, rig, agent, stack):
    deny = [{"dst": B6, "protocol": "udp", "dst_port": 23}]
    old, new = (agent.run(name, type="firewall", deny=deny) for name in ("old", "new"))
    agent.copy_state("old", "new", [([A6], [B6])])
    rig.steer(old, new)
    connection = rig.connect(stack, A6, B6)
    assert [retransmissions(end) for end in connection] == [0, 0]
    assert talks(connection)
    for how in ({"headers": True}, {"size": 4000}):
        assert rig.datagrams(stack, 2, B6, **how) == 2
        assert not rig.datagrams(stack, 2, B6, 23, timeout=0.05, **how)


def test_jumbo_frames_pass_a_firewall(rig, agent, stack):
    with jumbo(rig):
        rig.steer(agent.run("fw", type="firewall"))
        assert rig.datagrams(stack, 1, size=FULL) == 1
        connection = rig.connect(stack)
        transfer(connection, 100_000)
        assert is_jumbo(connection[0])


def test_a_monitor_counts_the_packets_that_a_wire_would_carry(rig, agent, stack):
    rig.steer(agent.run("m", type="monitor"))
    transfer(rig.connect(stack), 5_000_000)
    [flow] = [flow for flow in agent.stats("m") if flow["dst"] == B]
    assert flow["packets"] == pytest.approx(5_000_000 / 1448, rel=0.05)


@pytest.mark.long
def test_a_firewall_moves_after_br_netfilter_was_loaded(rig, agent, stack):
    rig.steer(agent.run("old", type="firewall", deny=[{"protocol": "udp"}]))
    connection = rig.connect(stack)
    run("modprobe", "br_netfilter")
    stack.callback(run, "rmmod", "br_netfilter")
    assert talks(connection) and not rig.datagrams(stack, 1, timeout=0.2)
    new = agent.run("new", type="firewall")
    agent.copy_state("old", "new")
    rig.steer(new)
    assert talks(connection)


@pytest.mark.parametrize(("vnf", "to"), [(NAT, B), (BALANCER, SERVICE)], ids=["nat", "balancer"])
def test_translations_move(rig, agent, stack, vnf, to):
    old, new = (agent.run(name, **vnf) for name in ("old", "new"))
    listeners = [listen(rig, stack, address) for address in (B, B2)]
    steer(rig, old)
    connections = [call(rig, stack, listeners, to)]
    agent.copy_state("old", "new")
    steer(rig, old, new)
    connections.append(call(rig, stack, listeners, to))
    assert [retransmissions(end) for end in connections[1]] == [0, 0]
    transfer(connections[0], 100_000)
    assert talks(connections[1])
