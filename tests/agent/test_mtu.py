"""Instances take the MTU of the fabric, at their start or later."""

import socket
from contextlib import contextmanager

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.lab.system import wait_until
from tests.support.agent_rig import B2, A, B, transfer
from tests.support.caches import browse, serve
from tests.support.caches import steer as steer_cache
from tests.support.translators import BALANCER, NAT, SERVICE, call, listen, steer

JUMBO = 9000
FULL = JUMBO - 28  # bytes of UDP


@contextmanager
def jumbo(rig):
    def set_mtu(mtu):
        for address, port in (A, "rig1"), (B, "rig2"):
            with rig.hosts[address].entered():
                run("ip", "link", "set", "ingress", "mtu", str(mtu))
            run("ip", "link", "set", port, "mtu", str(mtu))
            vsctl("wait-until", "interface", port, f"mtu={mtu}")

    set_mtu(JUMBO)
    try:
        yield
    finally:
        set_mtu(1500)


def is_jumbo(connection):
    return connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) > 8000


@pytest.mark.parametrize(
    "vnf",
    [
        {"type": "firewall"},
        {"type": "monitor"},
        {"type": "limiter", "rate": "20kB/s"},  # whose burst would be less than one frame
        {"type": "command", "program": "relay"},
        {"type": "cache"},
    ],
    ids=lambda vnf: vnf["type"],
)
def test_jumbo_frames_pass_whether_the_mtu_was_raised_before_the_start_or_after(
    rig, agent, stack, vnf
):
    early = agent.run("early", **vnf)
    assert "mtu 1500" in agent.inside("early", "ip", "link", "show", "ingress")
    with jumbo(rig):
        rig.steer(agent.run("late", **vnf))
        assert rig.datagrams(stack, 1, size=FULL) == 1
        rig.steer(early)
        wait_until(
            lambda: agent.describe() and rig.datagrams(stack, 1, size=FULL, timeout=0.2),
            "the running instance to follow",
        )
    assert all(each["healthy"] for each in agent.describe())


@pytest.mark.parametrize(("vnf", "to"), [(NAT, B), (BALANCER, SERVICE)], ids=["nat", "balancer"])
def test_jumbo_segments_are_translated(rig, agent, stack, vnf, to):
    with jumbo(rig):
        steer(rig, agent.run("v", **vnf))
        connection = call(rig, stack, [listen(rig, stack, address) for address in (B, B2)], to)
        transfer(connection, 300_000)
        assert is_jumbo(connection[0])


def test_a_cache_speaks_in_jumbo_segments(rig, agent, stack):
    with jumbo(rig), serve(rig, stack):
        steer_cache(rig, agent.run("c", type="cache"))
        browser = browse(rig, stack)
        assert [browser.get("/large", 300_000) for _ in range(2)] == ["MISS", "HIT"]
        assert is_jumbo(browser.sock)


def test_fragments_stay_small_for_hosts_whose_mtu_is_less_than_the_fabrics(rig, agent, stack):
    """A firewall reassembles them, and must not send the whole on as one jumbo frame."""
    run("ip", "link", "set", "spare1", "mtu", str(JUMBO))
    stack.callback(run, "ip", "link", "set", "spare1", "mtu", "1500")
    vsctl("add-port", "rig", "spare1", "--", "set", "interface", "spare1", f"mtu_request={JUMBO}")
    stack.callback(vsctl, "del-port", "spare1")
    ports = agent.run("fw", type="firewall")
    assert f"mtu {JUMBO}" in agent.inside("fw", "ip", "link", "show", "ingress")
    rig.steer(ports)
    assert rig.datagrams(stack, 3, size=4000) == 3


def test_where_the_fabric_is_tunnels_the_machines_interfaces_give_the_mtu(rig, agent, stack):
    def mtu_of_new(name):
        agent.run(name, type="monitor")
        return int(agent.inside(name, "ip", "link", "show", "ingress").split()[4])

    run("ip", "link", "set", "spare1", "mtu", str(JUMBO))
    stack.callback(run, "ip", "link", "set", "spare1", "mtu", "1500")
    assert mtu_of_new("before") == 1500
    tunnel = "type=vxlan", "options:remote_ip=10.9.0.77"
    vsctl("add-port", "rig", "tunnel", "--", "set", "interface", "tunnel", *tunnel)
    stack.callback(vsctl, "del-port", "tunnel")
    assert mtu_of_new("after") == JUMBO
