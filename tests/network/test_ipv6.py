"""IPv6 on real Open vSwitch, with real firewalls. Captures are the judge."""

import json
import os
import re
import socket
from contextlib import ExitStack, suppress

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import LABEL, Stream
from ppdc_controller.model.topologies import leaf_spine
from tests.support.agent_rig import add_extension_headers
from tests.support.network import MANUAL, PPDC, Controller, ofctl
from tests.support.vnfs import firewall, flows
from tests.support.wire import Wire, follows

DENIED = 23
CHAINS = [
    {"name": "dns", "match": {"dst": "fd00::2", "protocol": "udp", "dst_port": 53}, "vnfs": ["d"]},
    {
        "name": "sip",
        "match": {"dst": "fd01::/64", "protocol": "udp", "dst_port": "5060-5070"},
        "vnfs": [firewall("guard", 5061)],
    },
    {"name": "main", "match": {"dst": "fd00::/64"}, "vnfs": [firewall("fw", DENIED), "tap"]},
]
HOME = {"dns": ["s1"], "sip": ["s2"], "main": ["s2", "s1"]}


class Ipv6Lab(EmulatedNetwork):
    """Hosts h1 to h3 have the addresses fd00::1 to fd00::3, and the same in fd01::/64."""

    def ip(self, host):
        return f"fd00::{host[1:]}"

    def open_socket(self, host, kind=socket.SOCK_DGRAM, family=socket.AF_INET6):
        return super().open_socket(host, kind, family)

    def address(self, host, verb, ip, options=""):
        assert not self.net[host].cmd(f"ip address {verb} {ip}/64 dev {host}-eth0 {options}")


class Capture(Wire):
    """Finds a label anywhere in a frame, so it follows any protocol and every fragment."""

    def __init__(self, lab):
        super().__init__(lab)
        self.mark, self._graph = os.urandom(8), lab.graph

    def payload(self, pieces=1):
        labels = [LABEL.pack(self.mark, number) for number in range(pieces)]
        return b"".join(label.ljust(1500) for label in labels[:-1]) + labels[-1]

    def walks(self):
        with suppress(BlockingIOError):
            while True:
                frame, (interface, _, direction, *_) = self._socket.recvfrom(2048)
                if interface in self._ports and (at := frame.find(self.mark)) >= 0:
                    self._record(LABEL.unpack_from(frame, at), *self._ports[interface], direction)
        assert not self._missed()
        return list(self._crossings[self.mark].values())

    def check(self, stops, pieces=1):
        walks = self.walks()
        assert len(walks) == pieces
        assert all(follows(self._graph, links, stops) for links in walks), (stops, walks)


@pytest.fixture(scope="module")
def lab(agent):
    with Ipv6Lab(leaf_spine(2, 3, 1), agent=agent) as lab:
        for host in lab.hosts:
            for prefix in ("fd00", "fd01"):
                lab.address(host, "add", f"{prefix}::{host[1:]}", "nodad")
        yield lab


def configuration(lab, chains):
    keys = {"fabric": {"ipv6": True}, "switches": {"capacity": 8}, "chains": chains}
    return {**MANUAL, "agent": str(lab.agent.socket), **keys}


@pytest.fixture(scope="module")
def shared(lab, tmp_path_factory):
    with Controller(tmp_path_factory.mktemp("ipv6"), configuration(lab, CHAINS)) as controller:
        wait_ready(controller.api, **lab.size)
        for chain, switches in HOME.items():
            controller.place(chain, {0: switches})
        yield controller


@pytest.fixture(autouse=True)
def controller(shared):
    wait_ready(shared.api)
    return shared


def pings(lab, host, ip, seconds=5):
    return " 1 received" in lab.net[host].cmd(f"ping -nq -c1 -W{seconds} {ip}")


def arrives(lab, wire, src, dst, ip, port, pieces=1, headers=False, patience=5, source="::"):
    with lab.open_socket(src) as sender, lab.open_socket(dst) as receiver:
        receiver.bind((ip, port))
        receiver.settimeout(patience)
        sender.bind((source, 0))
        if headers:
            add_extension_headers(sender)
        sender.sendto(wire.payload(pieces), receiver.getsockname())
        with suppress(TimeoutError):
            return receiver.recv(1 << 16) == wire.payload(pieces)
    return False


def check_datagram(lab, stops, ip, port, pieces=1, **how):
    """The first packets to a new address may be delivered by the controller, so they go ahead."""

    def takes_the_way():
        with Capture(lab) as wire:
            assert arrives(lab, wire, stops[0], stops[-1], ip, port, **how)
            return follows(lab.graph, wire.walks()[0], stops)

    wait_until(takes_the_way, f"packets to pass {stops}")
    with Capture(lab) as wire:
        assert arrives(lab, wire, stops[0], stops[-1], ip, port, pieces, **how), wire.walks()
        wire.check(stops, pieces)


def test_ping_and_tcp_pass_the_chain(lab):
    assert pings(lab, "h1", "fd00::3")  # at the first try, with neither host known
    there, back = ["h1", *HOME["main"], "h3"], ["h3", *HOME["main"], "h1"]
    check_datagram(lab, there, "fd00::3", 9)
    with Capture(lab) as wire:
        lab.net["h1"].cmd(f"ping -nq -c1 -W5 -p {wire.mark.hex()}0000000000000000 fd00::3")
        [links] = wire.walks()
        assert follows(lab.graph, links, there + back[1:]), links
    with ExitStack() as stack:
        listener, client = (
            stack.enter_context(lab.open_socket(host, socket.SOCK_STREAM)) for host in ("h3", "h1")
        )
        listener.bind(("fd00::3", 0))
        listener.listen()
        client.settimeout(5)
        client.connect(listener.getsockname())
        server = stack.enter_context(listener.accept()[0])
        server.settimeout(5)
        for sender, receiver, stops in ((client, server, there), (server, client, back)):
            with Capture(lab) as wire:
                sender.sendall(wire.payload())
                assert receiver.recv(100) == wire.payload()
                wire.check(stops)


@pytest.mark.parametrize("headers", [False, True])
def test_ports_choose_the_chain_also_behind_extension_headers(lab, headers):
    for ip, port, chain in (
        ("fd00::2", 53, "dns"),
        ("fd00::2", 54, "main"),
        ("fd01::2", 5070, "sip"),
        ("fd01::2", 5071, None),
    ):
        with Capture(lab) as wire:
            assert arrives(lab, wire, "h1", "h2", ip, port, headers=headers)
        stops = ["h1", *HOME[chain], "h2"] if chain else ["h1", "h2"]
        check_datagram(lab, stops, ip, port, headers=headers)
    with Capture(lab) as wire:
        assert not arrives(lab, wire, "h1", "h2", "fd00::2", DENIED, headers=headers, patience=0.3)
        wait_until(lambda: wire.walks()[0][-1][1] == HOME["main"][0], "it to end at the firewall")


@pytest.mark.parametrize("headers", [False, True])
def test_fragments_pass_the_only_chain_that_fits_or_are_dropped(lab, headers):
    headers &= lab.ovs.datapath == "user"  # the kernel's cannot parse such later fragments
    check_datagram(lab, ["h1", *HOME["main"], "h3"], "fd00::3", 9, 3, headers=headers)
    check_datagram(lab, ["h1", *HOME["sip"], "h3"], "fd01::3", 5060, 3, headers=headers)
    with Capture(lab) as wire:  # no chain wants this port, but a switch cannot tell
        assert arrives(lab, wire, "h1", "h3", "fd01::3", 9, 3, headers)
        wire.check(["h1", *HOME["sip"], "h3"], 3)
    with Capture(lab) as wire:
        assert not arrives(lab, wire, "h1", "h3", "fd01::3", 5061, 3, headers, 0.3)
    with Capture(lab) as wire:  # dns or main
        assert not arrives(lab, wire, "h1", "h2", "fd00::2", 53, 3, headers, 0.3)
        assert [len(links) for links in wire.walks()] == [1, 1, 1]


def test_a_fragmented_ping_is_answered(lab):
    for ip in ("fd00::3", "fd01::3"):
        assert pings(lab, "h1", f"-s 3000 {ip}")


def test_rates_are_measured(lab, controller):
    def rate():
        return controller.rates().get(("fd00::2", "fd00::3"), 0)

    with Stream(lab, "h2", "h3", 100_000, 1000):
        wait_until(lambda: rate() == pytest.approx(100_000, rel=0.2), "the rate that is sent")


def test_tcp_survives_five_firewall_moves(lab, controller):
    with (
        Stream(lab, "h1", "h3", 5000, 100, DENIED) as denied,
        Connections(lab, "h1", "h3", 3, size=20_000, churn=20) as tcp,
        Stream(lab, "h1", "h3", 50_000, 100) as udp,
    ):
        for switch in ("s3", "s4", "s5", "s1", "s2"):
            assert controller.place("main", {0: [switch, "s1"]})["state_bytes"] > 0
            flows(udp)
    assert udp.stop()[1:3] == (0, 0)
    assert not tcp.broken and tcp.opened > 3
    assert denied.sent and not denied.arrivals


def test_a_duplicate_address_is_detected_and_a_free_one_is_granted(lab):
    def state(ip):
        return lab.net["h2"].cmd(f"ip -o address show to {ip}")

    assert pings(lab, "h1", "fd00::3")
    lab.address("h3", "add", "fd00::33", "nodad")  # which the controller has never heard of
    for ip in ("fd00::3", "fd00::33", "fd00::22"):
        lab.address("h2", "add", ip)
    wait_until(lambda: "tentative" not in state("fd00::22"), "the free address")
    for ip in ("fd00::3", "fd00::33"):
        # Each address's check begins after a random pause.
        wait_until(lambda ip=ip: "dadfailed" in state(ip), f"{ip} to be refused")
        check_datagram(lab, ["h1", *HOME["main"], "h3"], ip, 9, source="fd00::1")
    check_datagram(lab, ["h1", *HOME["main"], "h2"], "fd00::22", 9)
    for host, ip in (("h2", "fd00::3"), ("h2", "fd00::33"), ("h2", "fd00::22"), ("h3", "fd00::33")):
        lab.address(host, "del", ip)


@pytest.mark.parametrize(
    ("ip", "options"), [("fd00::a", ""), pytest.param("fd00::b", "nodad", marks=pytest.mark.long)]
)
def test_an_address_that_moves_is_followed(lab, controller, ip, options):
    lab.address("h2", "add", ip, "nodad")
    check_datagram(lab, ["h1", *HOME["main"], "h2"], ip, 9)
    lab.address("h2", "del", ip)
    lab.address("h3", "add", ip, options)
    wait_until(lambda: pings(lab, "h1", ip, 0.3), "the address to answer again", 20)
    check_datagram(lab, ["h1", *HOME["main"], "h3"], ip, 9)
    lab.address("h3", "del", ip)
    assert f"refused {ip}" not in controller.log


def test_a_spoofed_source_is_refused(lab, controller):
    assert pings(lab, "h2", "fd00::3") and pings(lab, "h1", "fd00::3")
    lab.address("h2", "add", "fd00::1", "nodad")
    try:
        with Capture(lab) as wire:
            for _ in range(3):
                assert not arrives(lab, wire, "h2", "h3", "fd00::3", 9, 1, False, 0.5, "fd00::1")
            controller.says("duplicate IP: refused fd00::1")
            assert {sender for sender, _ in wire.walks()[0]} == {"h2"}
    finally:
        lab.address("h2", "del", "fd00::1")
    check_datagram(lab, ["h3", *HOME["main"], "h1"], "fd00::1", 9)


def test_odd_prefixes_read_back_equal_and_no_prefix_covers_both_families(lab, controller, tmp_path):
    """It replaces the chains, so it comes last."""
    odd = ["8000::/1", "::/3", "2001:DB8:0:0:1::/81", "2001:db8::2/127", "1:0:0:2:0:0:0:3", "::"]
    odd += ["::ffff:10.0.0.0/104", "::ffff:0:0/96", "::10.0.0.1", "::1:0", "::1", "1:0:2:3:4:5:6:7"]
    services = [{}, {"protocol": "icmp"}, {"protocol": "sctp", "src_port": "1-6"}, {"protocol": 47}]
    matches = [
        {"src": prefix, "dst": "4000::/2", **services[n % 4]} for n, prefix in enumerate(odd)
    ]
    matches += [{"src": "::/0", "protocol": "tcp", "dst_port": 0}, {"protocol": 0}]
    matches += [{"dst": "10.9.0.0/16", "protocol": "tcp"}, {"protocol": "udp", "dst_port": 7}]
    chains = [{"name": f"c{n}", "match": each, "vnfs": ["f"]} for n, each in enumerate(matches)]
    assert "reloaded" in controller.reload(configuration(lab, chains))
    wait_until(lambda: controller.switches(chains[-1]["name"]), "the new chains")
    controller.place(chains[-1]["name"], {0: ["s4"]})
    wait_ready(controller.api)
    assert "ipv6_src=::ffff:10.0.0.0/104" in ofctl("dump-flows", "s3")
    for _ in range(2):  # audits come in turn, so each switch has had one by this one's second
        ofctl("add-flow", "s3", "table=9,actions=drop")
        wait_until(lambda: "table=9" not in ofctl("dump-flows", "s3"), "an audit")
    assert all("table 9" in line for line in re.findall(".*foreign.*", controller.log))
    assert "lost rules" not in controller.log

    check_datagram(lab, ["h1", "s4", "h3"], "fd00::3", 7)
    with (
        Capture(lab) as wire,
        lab.open_socket("h1", family=socket.AF_INET) as sender,
    ):
        sender.sendto(wire.payload(), (lab.net["h3"].IP(), 7))
        wait_until(lambda: "h3" in str(wire.walks()), "IPv4 to arrive")
        assert any("s4" in link for link in wire.walks()[0])

    [warning] = [w for w in controller.api.get("/status")["warnings"] if "IPv4 alone" in w]
    assert f"chain {chains[-2]['name']} " in warning and warning in controller.log
    (tmp_path / "ppdc.yaml").write_text(json.dumps(configuration(lab, chains)))
    assert f"Warning: {warning}" in run(PPDC, "check-config", str(tmp_path / "ppdc.yaml"))
