"""Routers that fail over or die, and DHCP by way of them."""

import itertools
import socket

import pytest

from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import MANUAL, Controller, caches_refreshed, rules
from tests.support.site import Site, received

VIRTUAL_MAC = "00:00:5e:00:01:07"
OUTSIDE_SERVER, INSIDE_SERVER, RELAYS = "192.0.2.2", "10.8.9.1", ["10.7.0.254", "10.8.0.254"]
ROGUE = 'ppdc_host_drops_total{reason="rogue_dhcp"}'
PROMPTLY = 8  # seconds; a takeover needs about one


@pytest.fixture(scope="module")
def lab():
    with EmulatedNetwork(leaf_spine(1, 2, 1)) as lab:
        yield lab


@pytest.fixture(scope="module")
def controller(lab, tmp_path_factory):
    fabric = {"ipv6": True, "dhcp_servers": [OUTSIDE_SERVER, INSIDE_SERVER, *RELAYS]}
    config = {**MANUAL, "chains": [{"vnfs": ["tap"]}], "fabric": fabric}
    with Controller(tmp_path_factory.mktemp("routers"), config) as controller:
        introduce(lab, controller.api)
        controller.move(["s1"])
        yield controller


@pytest.fixture
def site(lab, controller):
    with Site(lab, controller) as site:
        yield site


def redundant_pair(site, net, switches=("s2", "s3")):
    """A host, and two routers that each have an outside of their own with the same addresses."""
    host = site.host(f"s2 {net}.1/24", via=f"{net}.254")
    routers = [site.router(f"{at} {net}.{n}/24") for n, at in enumerate(switches, 2)]
    return host, routers, [site.outside(router) for router in routers]


def goes_by(site, host, router, outside):
    def passes_both_ways():
        return site.follow(host, outside, wait=0.2)[0] and host.pings("192.0.2.2", wait=1)

    wait_until(passes_both_ways, "the new router", PROMPTLY)
    site.check(host, router, outside, first=True)


def hurry(host):
    """Its neighbour entries are checked every second or two."""
    timers = "base_reachable_time_ms=500", "delay_first_probe_time=1", "retrans_time_ms=300"
    host.set(*(f"ipv{v}.neigh.{host.name}-eth0.{timer}" for v in (4, 6) for timer in timers))


class VirtualRouter:
    """What a VRRP daemon does to its machine, at moments that the test chooses."""

    def __init__(self, machine, *addresses):
        self._machine, self._addresses = machine, addresses
        machine.set("ipv4.conf.all.arp_ignore=1")
        machine.sh(f"ip link add link eth0 name vrrp address {VIRTUAL_MAC} type macvlan")

    def resume(self):
        added = "; ".join(f"ip address add {each}/32 dev vrrp" for each in self._addresses)
        self._machine.sh(f"ip link set vrrp up; {added}")

    def take_over(self):
        """Only the first address is announced."""
        self.resume()
        mac = bytes.fromhex(VIRTUAL_MAC.replace(":", ""))
        claim = mac + socket.inet_aton(self._addresses[0])
        with self._machine.raw() as port:
            port.send(b"\xff" * 6 + mac + bytes.fromhex("08060001080006040001") + claim * 2)

    def step_down(self):
        self._machine.sh("ip address flush dev vrrp; ip link set vrrp down")


@pytest.mark.parametrize(
    ("net", "switches", "more"),
    [
        pytest.param("10.1.0", ("s2", "s3"), [], marks=pytest.mark.long),
        ("10.1.1", ("s3", "s3"), ["10.1.1.253"]),
    ],
    ids=["one address", "two addresses and one switch"],
)
def test_traffic_follows_a_virtual_mac_at_every_takeover(site, net, switches, more):
    host, routers, outsides = redundant_pair(site, net, switches)
    addresses = f"{net}.254", *more
    virtual = [VirtualRouter(router, *addresses) for router in routers]
    virtual[0].take_over()
    goes_by(site, host, routers[0], outsides[0])
    for turn, new in enumerate([1, 0, 1]):
        assert all(host.pings(each) for each in addresses)
        if turn == 1:  # preemption: the old master still answers when it is first asked
            with routers[1 - new].raw() as port:
                virtual[new].take_over()
                while port.recv(100)[6:12].hex(":") != VIRTUAL_MAC:
                    pass
            virtual[1 - new].step_down()
        else:
            virtual[1 - new].step_down()
            virtual[new].take_over()
        goes_by(site, host, routers[new], outsides[new])
        assert VIRTUAL_MAC in host.sh(f"ip neigh show {net}.254")
    assert "duplicate" not in site.log


def test_traffic_returns_to_a_master_that_never_noticed_its_backup_take_over(site):
    """As after a virtual machine's snapshot: the master sends no ARP, having never stepped down."""
    host, routers, outsides = redundant_pair(site, "10.1.2")
    master, backup = (VirtualRouter(router, "10.1.2.254") for router in routers)
    master.take_over()
    goes_by(site, host, routers[0], outsides[0])
    master.step_down()
    backup.take_over()
    goes_by(site, host, routers[1], outsides[1])
    master.resume()
    backup.step_down()
    wait_until(lambda: site.follow(host, outsides[0], wait=0.2)[0], "the master", 2 * PROMPTLY)
    goes_by(site, host, routers[0], outsides[0])


@pytest.mark.parametrize(
    "vmac", [True, pytest.param(False, marks=pytest.mark.long)], ids=["use_vmac", "own MAC"]
)
def test_keepalived_with_unicast_peers(site, tmp_path, vmac):
    net = f"10.2.{vmac:d}"
    host, routers, outsides = redundant_pair(site, net)

    def start(n):
        path = tmp_path / routers[n].name
        path.write_text(f"""
            global_defs {{
                vrrp_version 3
            }}
            vrrp_instance gateway {{
                interface {routers[n].name}-eth0
                virtual_router_id 7
                priority {200 - 100 * n}
                advert_int 0.5
                {"use_vmac" * vmac}
                {"vmac_xmit_base" * vmac}
                unicast_src_ip {routers[n].ips[0]}
                unicast_peer {{
                    {routers[1 - n].ips[0]}
                }}
                virtual_ipaddress {{
                    {net}.254/24
                }}
            }}
        """)
        options = f"-nP -f {path} -p {path}.pid -r {path}.vrrp".split()
        daemon = routers[n].spawn("keepalived", *options)
        site.callback(stop, daemon)
        return daemon

    def stop(daemon):
        daemon.terminate()
        daemon.wait(10)

    def leads(n):
        def masters():
            return [each for each in routers if f"{net}.254" in each.sh("ip address")]

        wait_until(lambda: masters() == [routers[n]], "one master")
        goes_by(site, host, routers[n], outsides[n])
        assert host.pings(f"{net}.254")

    preferred, _ = start(0), start(1)
    leads(0)
    stop(preferred)
    leads(1)
    start(0)
    leads(0)


def test_hosts_notice_that_a_router_has_died_and_that_it_is_back(site, lab):
    host = site.host("s2 10.3.0.1/24", via="10.3.0.254")
    router, gateway, unplugged = (site.router(f"s3 10.3.0.{n}/24") for n in (252, 254, 253))
    site.outside(gateway)
    for machine, n in (host, 1), (router, 2):
        machine.set(f"ipv6.conf.{machine.name}-eth0.disable_ipv6=0")
        machine.sh(f"ip address add fd03::{n}/64 dev eth0 nodad")
    hurry(host)
    neighbours = [*(each.ips[0] for each in (router, gateway, unplugged)), "fd03::2"]
    for ip in *neighbours, "192.0.2.2":
        wait_until(lambda ip=ip: host.pings(ip, wait=1), ip)

    silence = "chain c { type filter hook input priority 0; policy drop; }"
    for machine in router, gateway:  # their links stay up
        machine.sh(f"nft 'table arp t {{ {silence}; }}; table inet t {{ {silence}; }}'")
    unplugged.sh("ip link set eth0 down")
    sockets = {ip: host.socket(family=socket.AF_INET6) for ip in neighbours}

    def resolved():
        for ip, sender in sockets.items():
            sender.sendto(b"anyone?", (ip if ":" in ip else f"::ffff:{ip}", 9))
        return [ip for ip in neighbours if "lladdr" in host.sh(f"ip neigh show {ip}")]

    wait_until(lambda: not resolved(), "the entries to fail", 30)
    host.sh("ip neigh flush all")
    assert not host.pings(router.ips[0], wait=0.5) and not resolved()

    for machine in router, gateway:
        machine.sh("nft flush ruleset")
    unplugged.sh("ip link set eth0 up")
    for ip in neighbours:
        wait_until(lambda ip=ip: host.pings(ip, wait=1), f"{ip} again", PROMPTLY)
    # Or these entries would not outlast the controller.
    wait_until(lambda: not any("arp_tpa=10.3." in rule for _, rule in rules(lab)), "no exception")


def test_an_entry_for_a_router_that_was_never_seen_is_not_confirmed(site):
    host = site.host("s2 10.4.0.1/24", via="10.4.0.254")
    hurry(host)
    host.sh("ip neigh add 10.4.0.254 lladdr 02:00:00:00:04:04 nud stale dev eth0")
    sender = host.socket()

    def given_up():
        sender.sendto(b"anyone?", ("192.0.2.9", 9))
        return "lladdr" not in host.sh("ip neigh show 10.4.0.254")

    wait_until(given_up, "the entry to fail", 20)


@pytest.mark.parametrize("inside", [False, True], ids=["outside", "in another subnet"])
def test_dhcp_from_a_server_behind_a_router(site, tmp_path, inside):
    relay = RELAYS[inside]
    net = relay.rpartition(".")[0]
    # The client's gateway relays nothing, so it is not listed.
    router, gateway = site.router(f"s3 {relay}/24"), site.router(f"s3 {net}.253/24")
    if inside:
        router.plug("s2", "10.8.9.254/24")
        gateway.plug("s3", "10.8.9.253/24")
        server = site.host(f"s3 {INSIDE_SERVER}/24", via="10.8.9.254")
        server.nft("input", "ip saddr 0.0.0.0 drop")  # or it would hear the client directly too
    else:
        server = site.outside(router)
        gateway.cable("192.0.3.1/24", server, "192.0.3.2/24")
        gateway.route("192.0.3.2")
    server.sh(f"ip route add {net}.100 via {gateway.ips[1]} src {server.ips[0]}")
    client, rogue = site.host("s2"), site.host(f"s2 {net}.66/24")

    def dnsmasq(machine, *options):
        files = f"--dhcp-leasefile={tmp_path / machine.name}", "--conf-file=/dev/null"
        machine.spawn("dnsmasq", "--no-daemon", "--port=0", *files, *options)
        wait_until(lambda: ":67 " in machine.sh("ss -lun"), "dnsmasq to listen")

    dnsmasq(server, f"--dhcp-range={net}.100,{net}.100,255.255.255.0", "--no-ping")
    dnsmasq(router, f"--dhcp-relay={relay},{server.ips[0]}")
    script, events = tmp_path / "script", tmp_path / "events"
    events.touch()
    script.write_text(
        '#!/bin/sh\n[ "$1" != bound ] || { ip address add "$ip/24" dev "$interface"\n'
        f'ip route add default via {gateway.ips[0]}; }}\n[ -z "$ip" ] || echo "$1 $ip" >>{events}\n'
    )
    script.chmod(0o755)
    options = f"-f -t1 -T8 -n -i {client.name}-eth0 -s {script}".split()
    udhcpc = client.spawn("busybox", "udhcpc", *options)
    wait_until(lambda: "bound" in events.read_text(), "a relayed lease, with no retry", 10)
    tap = client.raw()
    udhcpc.send_signal(10)  # SIGUSR1 renews
    wait_until(lambda: "renew" in events.read_text(), "the renewal", 10)
    assert events.read_text().splitlines() == [f"bound {net}.100", f"renew {net}.100"]
    [answer] = [frame for frame in received(tap) if frame[34:38] == b"\0C\0D"]
    assert socket.inet_ntoa(answer[26:30]) == server.ips[0]
    assert answer[6:12].hex(":") == gateway.macs[0]
    assert "DHCP" not in site.log

    # Even as a gateway, another host may not answer in the server's name.
    assert site.follow(rogue, client, to=f"{net}.100", source="198.18.0.1")[0]
    caches_refreshed()
    before = site.controller.metrics()[ROGUE]
    sources = [rogue.ips[0], server.ips[0], relay]
    for source, to in itertools.product(sources, [f"{net}.100", f"{net}.255"]):
        with rogue.socket() as sender:
            sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            sender.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
            sender.bind((source, 0))
            sender.sendto(answer[42:], (to, 68))
    wait_until(lambda: site.controller.metrics()[ROGUE] == before + 6, "the answers to be refused")
    assert not [frame for frame in received(tap) if answer[42:] in frame]
