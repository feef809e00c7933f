"""What a host cannot do to the network or its neighbours, and what it may do to itself."""

import os
import re
import socket
import struct
import time

import pytest

from ppdc_controller.control.fabric import frames
from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.traffic import LABEL, Stream
from ppdc_controller.model.topologies import leaf_spine
from ppdc_controller.steering.wiring import Port
from tests.support.network import MANUAL, Controller, caches_refreshed, rules
from tests.support.wire import Wire, check_journey, check_paths

IPV4, ARP, LLDP = b"\x08\x00", b"\x08\x06", b"\x88\xcc"


@pytest.fixture(scope="module")
def lab():
    with EmulatedNetwork(leaf_spine(2, 3, 2)) as lab:
        yield lab


@pytest.fixture(scope="module")
def controller(lab, tmp_path_factory):
    config = {**MANUAL, "limits": {"packet_ins": 100}}
    with Controller(tmp_path_factory.mktemp("hosts"), config) as controller:
        introduce(lab, controller.api)
        yield controller


def mac(lab, host):
    return bytes.fromhex(lab.net[host].MAC().replace(":", ""))


def raw(lab, host, kind=IPV4):
    opened = lab.open_socket(host, socket.SOCK_RAW, socket.AF_PACKET)
    opened.bind((f"{host}-eth0", int.from_bytes(kind, "big")))
    opened.settimeout(10)
    return opened


def udp(src, dst, payload=bytes(LABEL.size)):
    ends = socket.inet_aton(src) + socket.inet_aton(dst)
    header = struct.pack("!BxH4xBB2x", 0x45, 28 + len(payload), 64, 17) + ends
    return IPV4 + header + struct.pack("!HHH2x", 9, 9, 8 + len(payload)) + payload


def arp(sender, ip, target, operation=1):
    body = bytes([operation]) + sender + socket.inet_aton(ip) + bytes(6) + socket.inet_aton(target)
    return b"\xff" * 6 + sender + ARP + bytes.fromhex("00010800060400") + body


def links(controller):
    return {frozenset((e["source"], e["target"])) for e in controller.api.get("/topology")["links"]}


def test_tagged_frames_from_a_host_go_nowhere(lab, controller):
    found = re.findall(r"set_field:(\d+)->vlan_vid", str(rules(lab)))
    tags = {int(tag) & 0xFFF for tag in found}
    assert len(tags) >= 6  # three VNFs and three edge switches
    shims = [struct.pack("!HH", tpid, tag) for tag in (0, *tags) for tpid in (0x8100, 0x88A8)]
    stacks = [*shims, *(outer + inner for outer in shims[:2] for inner in shims), b""]
    mark, untagged = os.urandom(8), len(stacks) - 1
    with Wire(lab) as wire, raw(lab, "h1") as port, raw(lab, "h3") as far:
        for number, stack in enumerate(stacks):
            packet = udp(lab.ip("h1"), lab.ip("h3"), LABEL.pack(mark, number))
            port.send(mac(lab, "h3") + mac(lab, "h1") + stack + packet)
        while mark not in (frame := far.recv(2000)):
            pass
        assert frame.endswith(LABEL.pack(mark, untagged))
        crossings = wire.crossings(mark)
    assert len(crossings.pop(untagged)) > 1
    assert {tuple(walk) for walk in crossings.values()} == {(("h1", "s3"),)}


def test_lldp_from_hosts_makes_no_link(lab, controller):
    before = links(controller)
    with (
        raw(lab, "h1", LLDP) as one,
        raw(lab, "h3", LLDP) as other,
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as tap,
    ):
        tap.bind(("s5-eth1", 0x88CC))
        of_a_real_link = tap.recv(200)
        for _ in range(3):  # rounds of probes, which outlast the question whether h1 is there
            heard = one.recv(200), other.recv(200)
            for port, relayed, replayed in (one, *heard[::-1]), (other, *heard):
                for frame in frames.lldp(Port(1, 1), b"guess"), replayed, of_a_real_link, relayed:
                    port.send(frame)
            assert links(controller) == before
    controller.warns("ignoring LLDP by way of s3 port 3, which has a host")
    check_paths(lab, controller.switches(), [("h1", "h3"), ("h3", "h1"), ("h5", "h1")])
    assert links(controller) == before
    assert "is down" not in controller.log


@pytest.mark.parametrize(("thief", "with_mac"), [("h4", "h4"), ("h6", "h3")])
def test_a_live_host_keeps_its_address(lab, controller, thief, with_mac):
    stolen, sender, mark = lab.ip("h3"), mac(lab, with_mac), os.urandom(8)
    with Wire(lab) as wire, Stream(lab, "h1", "h3", 100_000) as stream, raw(lab, thief) as port:
        for number in range(15):  # for longer than a silent owner would be waited for
            port.send(arp(sender, stolen, stolen, operation=1 + number % 2))
            port.send(mac(lab, "h1") + sender + udp(stolen, lab.ip("h1"), LABEL.pack(mark, number)))
            time.sleep(0.1)
        tally = stream.stop()
        assert {len(walk) for walk in wire.crossings(mark).values()} == {1}
        assert {walk[-1][1] for walk in wire.crossings(stream.mark).values()} == {"h3"}
    assert tally.lost == 0
    controller.warns(f"duplicate IP: refused {stolen} for {next(iter(lab.graph[thief]))} port 4")


def test_a_host_that_changes_its_mac_is_followed(lab, controller):
    check_paths(lab, controller.switches(), [("h1", "h5"), ("h5", "h1")])
    lab.net["h5"].cmd("ip link set h5-eth0 address 02:00:00:00:05:05")
    check_paths(lab, controller.switches(), [("h5", "h1")])
    controller.says(f"host {lab.ip('h5')} moved from .* to 02:00:00:00:05:05 on s5")
    caches_refreshed()
    check_paths(lab, controller.switches(), [("h1", "h5")])


def test_a_burst_from_one_host_harms_no_other(lab, controller):
    before, me, ip = links(controller), mac(lab, "h1"), lab.ip("h1")
    check_paths(lab, controller.switches(), [("h2", "h4")])
    with Stream(lab, "h2", "h4", 100_000) as stream, raw(lab, "h1") as port:
        for n in range(2000):  # at ten times the limit, for longer than a link may be silent
            nobody = f"10.9.{n // 250}.{n % 250 + 1}"
            port.send(arp(me, ip, nobody))
            port.send(mac(lab, "h2") + me + udp(ip, nobody))
            time.sleep(0.002)
        assert stream.stop().lost == 0
    controller.warns("switch s3 sends over 100 packet-ins a second")
    assert sum("nw_dst=10.9." in rule for _, rule in rules(lab)) < 1000
    assert links(controller) == before
    assert not re.search("is down|disconnected", controller.log)
    check_paths(lab, controller.switches(), [("h1", "h6"), ("h6", "h2")])


def test_a_host_that_moves_is_followed(lab, controller):
    """Last, since it leaves h2's addresses on h6's port, with no port going down to tell of it."""
    ip, old, new = lab.ip("h2"), lab.net["h2"], lab.net["h6"]
    old.cmd("ip address flush dev h2-eth0")
    new.setMAC(old.MAC())
    new.setIP(ip)
    check_journey(lab, ["h6", *controller.switches(), "h3"])
    controller.says(f"host {ip} moved from .* on s3 port 4 to .* on s5 port 4")
    caches_refreshed()
    check_journey(lab, ["h3", *controller.switches(), "h6"])
