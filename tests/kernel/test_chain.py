"""The whole product on the kernel datapath: two switches, and a chain with every type of VNF."""

import json
import socket

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.topologies import linear
from ppdc_controller.steering.pipeline import Table
from ppdc_controller.vnf.client import AgentClient
from tests.agent.conftest import RELAY
from tests.support.network import Controller, check_tcp, ofctl
from tests.support.vnfs import configuration, firewall, flows, sends, trickle

DENIED = 23
CHAIN = (
    firewall("fw", DENIED),
    {"name": "count", "type": "monitor"},
    {"name": "cap", "type": "limiter", "rate": "100MB/s"},
    {"name": "relay", "type": "command"},
    "tap",
)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("agent")
    (folder / "agent.yaml").write_text(json.dumps({"programs": {"relay": {"run": RELAY}}}))
    agent = AgentProcess(folder / "agent.sock", folder / "agent.yaml")
    with EmulatedNetwork(linear(2), static_arp=True, agent=agent) as lab:
        assert "s1-eth1" in run("ovs-dpctl", "show")
        assert "tcp-segmentation-offload: on" in lab.net["h1"].cmd("ethtool -k h1-eth0")
        yield lab


@pytest.fixture(scope="module")
def controller(lab, tmp_path_factory):
    config = configuration(lab.agent.socket, *CHAIN, switches={"capacity": len(CHAIN)})
    with Controller(tmp_path_factory.mktemp("controller"), config) as controller:
        introduce(lab, controller.api)
        yield controller


def test_tcp_passes_every_type_and_is_counted_in_real_packets(lab, controller):
    check_tcp(lab, "h1", "h2", 200_000)
    [monitor] = [each for each in AgentClient(lab.agent.socket).describe() if "flows" in each]
    [flow] = [flow for flow in monitor["flows"] if flow["dst"] == lab.ip("h2")]
    assert flow["bytes"] > 200_000 and flow["bytes"] / flow["packets"] <= 1500


@pytest.mark.parametrize("moves", [2, pytest.param(20, marks=pytest.mark.long)])
def test_firewall_moves_lose_nothing(lab, controller, moves):
    with (
        Stream(lab, "h1", "h2", 500, 100, DENIED) as denied,
        Connections(lab, "h1", "h2", 3, interval=0.5, churn=0.5) as tcp,
        Stream(lab, "h1", "h2", 3000, 100) as udp,
    ):
        for _ in range(moves):
            here, *others = controller.switches()
            decision = controller.move(["s2" if here == "s1" else "s1", *others])
            assert decision["action"] == "migrate" and not decision["failure"], decision
            assert decision["state_bytes"] > 0
            print(decision["phases"])
    print(udp.stop(), f"{tcp.opened} connections")
    assert udp.stop()[1:3] == (0, 0)
    assert not tcp.broken
    assert denied.sent and not denied.arrivals


def test_an_icmp_error_takes_the_chain_of_its_connection(lab, controller):
    """By its own header it would meet the other chain's firewall, which drops it as unrelated."""
    dns = {"name": "dns", "match": {"protocol": "udp", "dst_port": 53}, "symmetric": True}
    dns["vnfs"] = [firewall("guard", DENIED)]
    config = configuration(lab.agent.socket, *CHAIN, switches={"capacity": len(CHAIN)})
    assert "reloaded" in controller.reload(config | {"chains": [dns, *config["chains"]]})
    with lab.open_socket("h1", socket.SOCK_DGRAM) as udp:
        udp.settimeout(2)
        udp.connect((lab.ip("h2"), 53))

        def is_refused():
            udp.send(b"?")
            with pytest.raises((ConnectionRefusedError, TimeoutError)) as outcome:
                udp.recv(100)
            return outcome.type is ConnectionRefusedError

        # Under emulation the first error can be far ahead of the report of its flow.
        wait_until(is_refused, "port unreachable")


def test_with_the_controller_away_a_flow_without_a_counter_stays_in_the_kernel(lab, controller):
    """It stops the controller, so it comes last."""

    def heard_by_vswitchd():
        return int(run("ovs-appctl", "coverage/read-counter", "netlink_received"))

    def stays_in_the_kernel():
        before, first = heard_by_vswitchd(), udp.sent
        sends(udp, 500)
        heard, sent = heard_by_vswitchd() - before, udp.sent - first
        print(f"ovs-vswitchd got {heard} messages during {sent} packets")
        return heard < sent / 2

    controller.kill()
    for switch in lab.switches:
        counters = f"table={Table.COUNT:d},ip,nw_src={lab.ip('h1')}"
        ofctl("del-flows", switch, counters)
    with trickle(lab) as udp:
        flows(udp)
        wait_until(stays_in_the_kernel, "packets to stop going to ovs-vswitchd", 5)
        flows(udp)
