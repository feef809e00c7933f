"""Hosts with several interfaces and addresses, addresses that move, and DHCP."""

import itertools
import socket

import pytest

from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import MANUAL, Controller
from tests.support.site import Site, received, static_arp

DHCP_SERVER = "10.7.0.254"


@pytest.fixture(scope="module")
def lab():
    with EmulatedNetwork(leaf_spine(2, 2, 1)) as lab:
        yield lab


@pytest.fixture(scope="module")
def controller(lab, tmp_path_factory):
    config = {**MANUAL, "chains": [{"vnfs": ["tap"]}], "fabric": {"dhcp_servers": [DHCP_SERVER]}}
    with Controller(tmp_path_factory.mktemp("addresses"), config) as controller:
        introduce(lab, controller.api)
        controller.move(["s1"])
        yield controller


@pytest.fixture
def site(lab, controller):
    with Site(lab, controller) as site:
        yield site


def reaches(site, src, dst, ip, seconds):
    wait_until(lambda: site.follow(src, dst, ip, wait=0.3)[0], f"{ip} to be reached", seconds)


@pytest.mark.parametrize(("speaks_first", "rp_filter"), [(True, 1), (False, 1), (False, 0)])
def test_a_second_interface_in_another_subnet(site, speaks_first, rp_filter):
    both = site.host("s3 10.1.0.1/24", "s4 10.2.0.1/24")
    peers = {"10.1.0.1": site.host("s4 10.1.0.2/24"), "10.2.0.1": site.host("s3 10.2.0.2/24")}
    both.set(f"ipv4.conf.all.rp_filter={rp_filter}")
    for (ip, peer), switch in zip(peers.items(), ["s3", "s4"], strict=True):
        assert both.pings(peer.ips[0]) if speaks_first else peer.pings(ip)
        assert site.check(peer, both, to=ip)[0][-1] == (switch, both.name)
        assert site.check(both, peer)[0][0] == (both.name, switch)
    assert "WARNING" not in site.log and "duplicate" not in site.log


def test_two_interfaces_of_a_host_that_ignores_pings(site):
    both = site.host("s3 10.9.0.1/24", "s4 10.10.0.1/24")
    both.nft("input", "ip protocol icmp drop")
    for ip, peer in (
        ("10.9.0.1", site.host("s4 10.9.0.2/24")),
        ("10.10.0.1", site.host("s3 10.10.0.2/24")),
    ):
        site.check(peer, both, to=ip, first=True)
        site.check(both, peer, first=True)
    assert "duplicate" not in site.log


@pytest.mark.parametrize("speaks_first", [True, False])
def test_two_interfaces_in_one_subnet(site, speaks_first):
    both, peer = site.host("s3 10.3.0.1/24", "s4 10.3.0.2/24"), site.host("s4 10.3.0.3/24")
    for ip, device in zip(both.ips, ["eth0", "eth1"], strict=True):
        assert both.pings("10.3.0.3", f"-I {device}") if speaks_first else peer.pings(ip)
    assert both.pings("10.3.0.3", "-I 10.3.0.2")  # which Linux sends from eth0
    assert both.pings("10.3.0.3", "-I eth1")
    for ip in both.ips:
        site.check(peer, both, to=ip, first=True)
        site.check(both, peer, source=ip, first=True)
    assert "duplicate" not in site.log and "dropped" not in site.log


def test_a_packet_from_a_hosts_other_interface_does_not_move_its_address(site):
    both, peer = site.host("s3 10.11.0.1/24", "s4 10.11.0.2/24"), site.host("s4 10.11.0.3/24")
    assert both.pings("10.11.0.3", "-I eth0") and both.pings("10.11.0.3", "-I eth1")
    assert site.check(both, peer, source="10.11.0.2")[0][0] == (both.name, "s3")
    assert site.check(peer, both, to="10.11.0.2")[0][-1] == ("s4", both.name)
    assert both.macs[1] in peer.sh("ip neigh show 10.11.0.2")


def test_several_addresses_on_one_interface(site):
    many, peer = site.host("s3 10.4.0.1/24"), site.host("s4 10.4.0.9/24")
    many.sh("for n in 2 3; do ip address add 10.4.0.$n/24 dev eth0; done")
    assert many.pings("10.4.0.9") and many.pings("10.4.0.9", "-I 10.4.0.2")
    assert peer.pings("10.4.0.3")
    for ip in "10.4.0.1", "10.4.0.2", "10.4.0.3":
        site.check(peer, many, to=ip)
        site.check(many, peer, source=ip)
    assert "gateway" not in site.log


@pytest.mark.parametrize("notice", [True, False])
@pytest.mark.parametrize("of_a_gateway", [pytest.param(False, marks=pytest.mark.long), True])
def test_an_address_that_moves_is_followed(site, notice, of_a_gateway):
    net = f"10.5.{2 * notice + of_a_gateway}"
    shared = f"{net}.254"
    peer = site.host(f"s3 {net}.1/24", via=shared)
    old, new = site.router(f"s3 {net}.2/24"), site.router(f"s4 {net}.3/24")
    ends = [site.outside(each) for each in (old, new)] if of_a_gateway else [old, new]
    target = "192.0.2.2" if of_a_gateway else shared
    old.sh(f"ip address add {shared}/24 dev eth0")
    assert peer.pings(target)
    old.sh(f"ip address del {shared}/24 dev eth0")
    new.sh(f"ip address add {shared}/24 dev eth0")
    if notice:
        new.sh(f"busybox arping -q -U -c1 -w1 -I eth0 {shared} || true")
    reaches(site, peer, ends[1], target, 3 if notice else 20)
    assert peer.pings(target)
    site.check(peer, *dict.fromkeys([new, ends[1]]), to=target, first=True)
    assert "duplicate" not in site.log


def test_a_changed_mac_is_reached_despite_permanent_entries(site):
    host, peer = site.host("s3 10.6.0.1/24"), site.host("s4 10.6.0.2/24")
    static_arp(host, peer)
    assert peer.pings("10.6.0.1")
    host.sh("ip link set eth0 address 02:00:00:00:06:01")
    reaches(site, peer, host, "10.6.0.1", 20)
    assert peer.pings("10.6.0.1")
    site.check(peer, host)
    assert "duplicate" not in site.log


def test_a_real_duplicate_is_refused(site):
    owner, peer = site.host("s3 10.8.0.1/24"), site.host("s3 10.8.0.2/24")
    assert peer.pings("10.8.0.1")
    twin = site.host("s4 10.8.0.1/24")
    assert not twin.pings("10.8.0.2", wait=2)
    site.controller.says("duplicate IP: refused 10.8.0.1 for s4")
    site.check(peer, owner)
    site.check(owner, peer)


def test_dhcp_comes_from_the_named_server_alone(site, tmp_path):
    def serve(machine, address):
        path = tmp_path / machine.name
        path.with_suffix(".leases").touch()
        path.write_text(
            f"interface {machine.name}-eth0\nstart {address}\nend {address}\nmax_leases 1\n"
            f"lease_file {path}.leases\npidfile {path}.pid\noption subnet 255.255.255.0\n"
        )
        machine.spawn("busybox", "udhcpd", "-f", "-a", "100", str(path))
        wait_until(lambda: ":67 " in machine.sh("ss -lun"), "the server to listen")

    server, rogue = site.host(f"s4 {DHCP_SERVER}/24"), site.host("s3 10.7.0.66/24")
    client, bystander = site.host("s3"), site.host("s4 10.7.0.2/24")
    assert rogue.pings("10.7.0.2")
    serve(rogue, "10.7.0.166")
    serve(server, "10.7.0.100")
    taps = {machine: machine.raw() for machine in (client, rogue, bystander)}
    script, events = tmp_path / "script", tmp_path / "events"
    events.touch()
    script.write_text(
        '#!/bin/sh\n[ "$1" != bound ] || ip address add "$ip/24" dev "$interface"\n'
        f'[ -z "$ip" ] || echo "$1 $ip" >>{events}\n'
    )
    script.chmod(0o755)
    options = f"-f -t1 -T5 -n -i {client.name}-eth0 -s {script}".split()
    udhcpc = client.spawn("busybox", "udhcpc", *options)
    wait_until(lambda: "bound" in events.read_text(), "a lease, with no retry", 10)
    udhcpc.send_signal(10)  # SIGUSR1 renews
    wait_until(lambda: "renew" in events.read_text(), "the renewal", 10)
    assert events.read_text().splitlines() == ["bound 10.7.0.100", "renew 10.7.0.100"]
    assert client.pings("10.7.0.2")
    # The packet of the test before, from its duplicate, is held for a while and may expire now.
    assert all("from 10.8.0.1 " in line for line in site.log.splitlines() if "dropped" in line)

    def dhcp(machine):
        return [
            frame for frame in received(taps[machine]) if frame[34:38] in (b"\0C\0D", b"\0D\0C")
        ]

    exchange = dhcp(client)
    assert len(exchange) >= 6 and not dhcp(rogue) and not dhcp(bystander)
    offer = next(frame for frame in exchange if frame[34:36] == b"\0C")[42:]
    before = site.controller.metrics()['ppdc_host_drops_total{reason="rogue_dhcp"}']
    for source, to in itertools.product(["10.7.0.66", DHCP_SERVER], ["10.7.0.100", "10.7.0.255"]):
        with rogue.socket() as sender:
            sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            sender.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
            sender.bind((source, 0))
            sender.sendto(offer, (to, 68))
    wait_until(
        lambda: (
            site.controller.metrics()['ppdc_host_drops_total{reason="rogue_dhcp"}'] == before + 4
        ),
        "the answers to be refused",
    )
    assert "only fabric.dhcp_servers may answer" in site.log
    assert not [frame for frame in received(taps[client]) if offer in frame]
