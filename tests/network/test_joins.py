"""Two switches that something other than a plain cable joins: jumbo frames, VXLAN, a bridge."""

import itertools
import json
import re
import socket
from contextlib import ExitStack

import networkx as nx
import pytest

from ppdc_controller.agent.runtime.sandbox import Sandbox
from ppdc_controller.agent.system import batch, run
from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from tests.support.network import Controller, check_tcp, ping_all, rules, wipe
from tests.support.vnfs import configuration, firewall

HOSTS = {"h1": "s1", "h2": "s1", "h3": "s2", "h4": "s2"}
ENDS = {"s1": "join1", "s2": "join2"}
PORT = 50
LINK = f"link s1 port {PORT} to s2 port {PORT}"
IP_MTU_DISCOVER, DO_NOT_FRAGMENT = 10, 2
FLOODING = "0x1->NXM_OF_ETH_DST[40]"
BRIDGE = """ip link add br0 up type bridge forward_delay 0
for port in ingress egress; do
    ip link set $port master br0 && ip link set $port type bridge_slave learning off
done
exec sleep infinity"""
OWN_BRIDGE = {"name": "own", "type": "command"}
"""It forwards everything, the LLDP that is meant to cross bridges too."""


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    folder = tmp_path_factory.mktemp("agent")
    programs = {"own": {"run": ["sh", "-c", BRIDGE]}}
    (folder / "agent.yaml").write_text(json.dumps({"programs": programs}))
    return AgentProcess(folder / "agent.sock", folder / "agent.yaml")


@pytest.fixture(scope="module")
def lab(agent):
    graph = nx.Graph()
    graph.add_nodes_from(ENDS, kind="switch")
    graph.add_nodes_from(HOSTS, kind="host")
    graph.add_edges_from(HOSTS.items())
    with EmulatedNetwork(graph, agent=agent) as lab:
        yield lab


class Site(ExitStack):
    def __init__(self, lab, folder):
        super().__init__()
        self.lab, self.folder = lab, folder
        self.callback(self.set_hosts_mtu, 1500)

    def namespace(self):
        """Another machine."""
        box = Sandbox.create(["sleep", "infinity"], {}, self.folder / "box.log")
        self.callback(box.kill)
        box.release()
        return box

    def plug(self, switch, name, number=PORT):
        self.callback(run, "ip", "link", "delete", name)
        run("ip", "link", "set", name, "arp", "off", "up")
        vsctl("add-port", switch, name, "--", "set", "interface", name, f"ofport_request={number}")
        self.callback(vsctl, "del-port", name)

    def cable(self, mtu):
        run("ip", *f"link add join1 mtu {mtu} type veth peer name join2 mtu {mtu}".split())
        self.plug("s1", "join1")
        run("ip", "link", "set", "join2", "up")
        vsctl(
            "add-port", "s2", "join2", "--", "set", "interface", "join2", f"ofport_request={PORT}"
        )
        self.callback(vsctl, "del-port", "join2")

    def bridge(self):
        """A Linux bridge with its defaults, on a machine of its own."""
        box = self.namespace()
        with box.entered():
            batch("ip", ["link add br0 type bridge", "link set br0 up"])
        for switch, name in ENDS.items():
            self.join_bridge(box, switch, name)
        return box

    def join_bridge(self, box, switch, name, number=PORT):
        run("ip", *f"link add {name} type veth peer name {name} netns {box.pid}".split())
        with box.entered():
            run("ip", "link", "set", name, "master", "br0", "up")
        self.plug(switch, name, number)

    def vxlan(self):
        """Each switch's tunnel ends on a machine of its own, and a cable of MTU 1500 joins them."""
        boxes = self.namespace(), self.namespace()
        ends = [f"name under netns {box.pid}" for box in boxes]
        run("ip", *f"link add {ends[0]} type veth peer {ends[1]}".split())
        for n, (box, (switch, name)) in enumerate(zip(boxes, ENDS.items(), strict=True), 1):
            tunnel = f"id 7 remote 192.0.2.{3 - n} dstport 4789 df set"
            with box.entered():
                lines = [f"address add 192.0.2.{n}/24 dev under", "link set under up"]
                batch("ip", [*lines, f"link add {name} mtu 1500 type vxlan {tunnel}"])
                run("ip", "link", "set", name, "netns", str(self.lab.net[switch].pid))
            self.plug(switch, name)
        return boxes

    def set_hosts_mtu(self, mtu, ports=None):
        for name, _, host in self.lab.ports():
            self.lab.net[host].cmd(f"ip link set {host}-eth0 mtu {mtu}")
            run("ip", "link", "set", name, "mtu", str(ports or mtu))

    def control(self, *vnfs, **keys):
        wipe(self.lab)
        config = configuration(self.lab.agent.socket, *vnfs, switches={"capacity": 4}, **keys)
        controller = self.enter_context(Controller(self.folder, config))
        wait_ready(controller.api, switches=2, links=1)
        self.lab.announce()
        wait_ready(controller.api, hosts=len(HOSTS))
        return controller

    def passes(self, size, src="h1", dst="h3", patience=5):
        """Whether an IP packet of this size arrives in one piece."""
        lab = self.lab
        with lab.open_socket(src) as sender, lab.open_socket(dst) as receiver:
            sender.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, DO_NOT_FRAGMENT)
            receiver.bind((lab.ip(dst), 0))
            receiver.settimeout(patience)
            sender.sendto(bytes(size - 28), receiver.getsockname())
            try:
                return len(receiver.recv(size)) == size - 28
            except TimeoutError:
                return False


@pytest.fixture
def site(lab, tmp_path):
    with Site(lab, tmp_path) as site:
        yield site


def status(controller):
    return controller.api.get("/status")


def warning(controller, pattern):
    def find():
        return next((w for w in status(controller)["warnings"] if re.search(pattern, w)), None)

    return wait_until(find, f"a warning like {pattern!r}", 60)


def no_warning(controller):
    wait_until(lambda: not status(controller)["warnings"], "the warning to go", 60)


def test_jumbo_frames_pass_a_chain_and_its_move(site, lab):
    site.set_hosts_mtu(9000)
    site.cable(9000)
    vnfs = [
        firewall("fw", 23),
        {"name": "count", "type": "monitor"},
        {"name": "cap", "type": "limiter", "rate": "10MB/s"},
        {"name": "out", "type": "nat", "address": "10.0.0.101"},
    ]
    ends = {"src": f"{lab.ip('h1')}/32", "dst": f"{lab.ip('h3')}/32"}
    controller = site.control(chains=[{"match": ends, "symmetric": True, "vnfs": vnfs}])
    for switches in ["s1", "s2"] * 2, ["s2", "s1"] * 2:
        assert not controller.move(switches)["failure"]
        wait_until(lambda: site.passes(9000), "a jumbo frame")
        check_tcp(lab, "h1", "h3", 200_000)
    assert "MTU" not in controller.log
    assert not any(FLOODING in rule for _, rule in rules(lab))  # a cable is not taken for a bridge


def test_a_tunnel_without_room_for_the_tag_is_named_until_the_packets_fit(site):
    site.set_hosts_mtu(1450, ports=1500)
    boxes = site.vxlan()
    controller = site.control("tap")
    found = warning(controller, "MTU")
    assert LINK in found and "hosts' MTU to 1446," in found and "4 bytes more" in found
    assert not controller.api.get("/flows")["flows"]  # no piece of our pings entered the chain
    assert site.passes(1446) and not site.passes(1447, patience=1)

    for box in boxes:
        with box.entered():
            run("ip", "link", "set", "under", "mtu", "1502")
    warning(controller, "hosts' MTU to 1448,")
    site.set_hosts_mtu(1448, ports=1500)
    no_warning(controller)
    assert site.passes(1448)


def test_a_learning_bridge_is_a_link_that_a_chain_may_cross_both_ways(site, lab):
    site.bridge()
    controller = site.control(firewall("fw", 23), OWN_BRIDGE)
    with Stream(lab, "h1", "h2", 20_000, 100) as stream:
        for switches in ["s2", "s1"], ["s1", "s2"]:
            assert not controller.move(switches)["failure"]
            assert ping_all(lab) == set(itertools.permutations(HOSTS, 2))
    assert stream.stop()[1:3] == (0, 0)
    check_tcp(lab, "h1", "h2", 200_000)
    assert any(FLOODING in rule for _, rule in rules(lab))
    assert status(controller)["links"] == 1 and not status(controller)["warnings"]
    assert not re.search("is down|restoring|no marker", controller.log)


def test_a_bridge_is_no_link_if_it_has_a_host_or_a_third_port(site, lab):
    box = site.bridge()
    controller = site.control("tap")
    site.join_bridge(box, "s2", "join3", PORT + 1)
    assert "s2 port 51" in warning(controller, "one bridge joins")
    wait_until(lambda: status(controller)["links"] == 0, "the link to go")
    run("ip", "link", "set", "join3", "down")
    wait_until(lambda: status(controller)["links"] == 1, "the link to return")

    with box.entered():  # it says nothing until it is asked for
        run("ip", "address", "add", "10.0.0.77/8", "dev", "br0")
    lab.net["h1"].cmd("ping -c1 -W1 10.0.0.77")
    controller.says(f"{LINK} is down: its bridge has a host")
    controller.says("ignoring LLDP by way of s. port 50, which has a host")
    assert status(controller)["links"] == 0
    assert "10.0.0.77" in {node["id"] for node in controller.api.get("/topology")["nodes"]}


def test_a_bridge_that_drops_tagged_frames_or_only_the_largest_is_named(site):
    box = site.bridge()
    chain = "chain c { type filter hook forward priority 0; vlan id != 0 drop; }"
    with box.entered():
        run("nft", f"table bridge t {{ {chain}; }}")
    controller = site.control("tap")
    assert LINK in warning(controller, "drops tagged frames")
    assert not site.passes(100, patience=1)
    with box.entered():
        run("ip", "link", "set", "join2", "mtu", "1496")  # as if the tag counted against 1,500
        run("nft", "flush ruleset")
    assert LINK in warning(controller, "hosts' MTU to 1496,")
    assert site.passes(1496, "h3", "h1") and not site.passes(1497, "h3", "h1", 1)
    with box.entered():
        run("ip", "link", "set", "join2", "mtu", "1500")
    no_warning(controller)
    wait_until(lambda: site.passes(1500), "a packet to cross")
