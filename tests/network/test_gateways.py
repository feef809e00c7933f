"""Gateways and routers, under a controller that has been told nothing of them."""

import itertools
import socket
import time
from ipaddress import ip_address

import pytest

from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import MANUAL, Controller, caches_refreshed, rules
from tests.support.site import Site, received, static_arp


@pytest.fixture(scope="module")
def lab():
    with EmulatedNetwork(leaf_spine(2, 2, 1)) as lab:
        yield lab


@pytest.fixture(scope="module")
def controller(lab, tmp_path_factory):
    config = {**MANUAL, "chains": [{"vnfs": ["tap"]}], "limits": {"hosts": 20}}
    with Controller(tmp_path_factory.mktemp("gateways"), config) as controller:
        introduce(lab, controller.api)
        controller.move(["s1"])
        yield controller


@pytest.fixture
def site(lab, controller):
    with Site(lab, controller) as site:
        yield site
        assert "duplicate" not in site.log and "packet-ins" not in site.log


def behind_a_gateway(site, **how):
    host = site.host("s3 10.1.0.1/24", via="10.1.0.254")
    gateway = site.router("s4 10.1.0.254/24")
    return host, gateway, site.outside(gateway, **how)


def two_subnets(site, legs=("s4 10.2.0.254/24", "s3 10.1.0.254/24")):
    one = site.host("s3 10.1.0.1/24", via="10.1.0.254")
    return one, site.router(*legs), site.host("s4 10.2.0.1/24", via="10.2.0.254")


def settled(site, *machines, **how):
    """The first packet arrives, and soon they do with no help from the controller."""
    site.check(*machines, first=True, **how)

    def by_rules_alone():
        before = site.controller.metrics()["ppdc_packet_ins_total"]
        crossings = site.check(*machines, first=True, **how)
        unbroken = all(a[1] == b[0] for links in crossings for a, b in itertools.pairwise(links))
        return unbroken and site.controller.metrics()["ppdc_packet_ins_total"] == before

    wait_until(by_rules_alone, "rules for the whole way")


def hosts(controller):
    return {node["id"] for node in controller.api.get("/topology")["nodes"] if "mac" in node}


def test_a_masquerading_gateway_is_reached_through_the_chain(site):
    host, gateway, outside = behind_a_gateway(site, masquerade=True)
    assert host.pings("192.0.2.2")
    settled(site, host, gateway, outside)
    assert "dropped" not in site.log


@pytest.mark.parametrize("static", [False, True])
def test_the_outside_may_speak_first(site, static):
    host, gateway, outside = behind_a_gateway(site)
    if static:
        static_arp(host, gateway)
    assert outside.pings("10.1.0.1")
    for source in "192.0.2.2", "198.18.0.1":
        settled(site, outside, gateway, host, source=source)
        settled(site, host, gateway, outside, to=source)
    assert "dropped" not in site.log


def test_outside_traffic_is_measured_at_the_gateway_and_draws_the_chain(site, lab, controller):
    near = site.host("s4 10.1.0.1/24", via="10.1.0.254")
    gateway = site.router("s4 10.1.0.254/24")
    outside = site.outside(gateway)
    static_arp(near, gateway)  # so the flow is seen before the gateway is
    assert near.pings("192.0.2.2")
    expected = {("10.1.0.1", "10.1.0.254"): 200_000, ("10.1.0.254", "10.1.0.1"): 400_000}

    def measured():
        rates = controller.rates()
        return all(abs(rates.get(pair, 0) / rate - 1) < 0.4 for pair, rate in expected.items())

    with (
        Stream(lab, near.name, outside.name, 200_000),
        Stream(lab, outside.name, near.name, 400_000),
    ):
        wait_until(measured, "both rates")
        controller.api.request("DELETE", "/pins")
        controller.api.request("POST", "/replan")
        assert controller.switches() == ["s4"]
    controller.move(["s1"])


def test_ten_thousand_outside_addresses_take_no_more_rules_than_ten(site, lab, controller):
    host, _, outside = behind_a_gateway(site)
    inner, outer = host.socket(), outside.socket()
    inner.bind(("10.1.0.1", 7))
    outer.bind(("", 7))

    def exchange(numbers):
        for start in numbers[::50]:
            batch = range(start, min(start + 50, numbers.stop))
            addresses = [ip_address("198.18.0.1") + n for n in batch]
            for address in addresses:
                inner.sendto(b"out", (str(address), 7))
            for address in addresses:
                outer.recv(10)
                source = socket.SOL_IP, 8, bytes(4) + address.packed * 2  # IP_PKTINFO
                outer.sendmsg([b"in"], [source], 0, ("10.1.0.1", 7))
            assert {inner.recvfrom(10)[1][0] for _ in addresses} == set(map(str, addresses))

    def own_rules():
        """Counters of earlier tests expire meanwhile, so only new rules count."""
        return set(rules(lab)) - before

    before = set(rules(lab))
    exchange(range(10))
    wait_until(lambda: sum("idle_timeout" in rule for _, rule in own_rules()) >= 2, "counters")
    with_ten, known = own_rules(), hosts(controller)
    exchange(range(10_000))
    assert own_rules() <= with_ten
    assert hosts(controller) == known == {"10.0.0.1", "10.0.0.2", "10.1.0.1", "10.1.0.254"}


@pytest.mark.parametrize("strict", [False, True])
def test_packets_between_subnets_pass_the_router(site, strict):
    one, router, other = two_subnets(site)
    if strict:
        router.set("ipv4.conf.all.rp_filter=1")
        router.nft("input", "ip protocol icmp drop")
    assert one.pings("10.2.0.1")
    settled(site, one, router, other)
    settled(site, other, router, one)
    assert "exceeded" in one.sh("ping -n -c1 -W5 -t1 10.2.0.1 || true")
    assert "dropped" not in site.log

    def stops_at_the_router():
        arrived, crossings = site.follow(one, other, wait=0.5)
        assert not arrived
        return [links[-1][1] for links in crossings] == [router.name]

    router.nft("forward", "ip protocol udp drop")
    wait_until(stops_at_the_router, "a packet to reach the router")
    assert one.pings("10.2.0.1")
    router.sh("nft flush ruleset")
    router.set("ipv4.ip_forward=0")
    wait_until(stops_at_the_router, "a packet to reach the router")


@pytest.mark.parametrize("static", [False, True])
def test_a_router_with_three_legs_joins_hosts_that_are_known_already(site, static):
    switches = {1: "s3", 2: "s4", 3: "s4"}
    router = site.router(*(f"{switch} 10.{n}.0.254/24" for n, switch in switches.items()))
    ends = [site.host(f"{at} 10.{n}.0.1/24", via=f"10.{n}.0.254") for n, at in switches.items()]
    router.set("ipv4.conf.all.rp_filter=1")
    if static:
        static_arp(router, *ends)
    else:
        assert all(end.pings(f"10.{n}.0.254") for n, end in enumerate(ends, 1))
    for src, dst in itertools.permutations(ends, 2):
        settled(site, src, router, dst)


def test_a_stateful_routers_third_leg_is_found_by_the_second_packet(site):
    one, router, other = two_subnets(site)
    router.plug("s4", "10.3.0.254/24")
    third = site.host("s4 10.3.0.1/24", via="10.3.0.254")
    router.nft("forward", "ct state invalid drop")
    settled(site, one, router, other)
    assert " 0% packet loss" in one.sh("ping -nq -c4 -i0.3 -W5 10.3.0.1 || true")
    settled(site, one, router, third)


def test_a_router_with_one_leg(site):
    one, router, other = two_subnets(site, ["s4 10.1.0.254/24"])
    router.sh("ip address add 10.2.0.254/24 dev eth0")
    assert one.pings("10.2.0.1")
    settled(site, one, router, other)
    settled(site, other, router, one)


def test_two_routers_in_a_row(site):
    one = site.host("s3 10.1.0.1/24", via="10.1.0.254")
    near = site.router("s3 10.1.0.254/24", "s4 10.9.0.1/24", via="10.9.0.2")
    far = site.router("s3 10.9.0.2/24", "s4 10.2.0.254/24", via="10.9.0.1")
    other = site.host("s4 10.2.0.1/24", via="10.2.0.254")
    assert one.pings("10.2.0.1")
    settled(site, one, near, far, other)
    settled(site, other, far, near, one)


def test_the_receiver_of_a_routed_packet_cannot_pass_for_the_router(site):
    one, router, other = two_subnets(site)
    port, sender = other.raw(), one.socket()
    for _ in range(15):
        sender.sendto(b"real", ("10.2.0.1", 7))
        while not (frame := port.recv(200)).endswith(b"real"):
            pass
        port.send(frame[6:12] + frame[:6] + frame[12:])
        time.sleep(0.1)
    assert not any(f"dl_src={other.macs[0]},nw_src=10.1.0.1" in r for _, r in rules(site.lab))
    assert any(f"dl_src={router.macs[0]},nw_src=10.1.0.1" in r for _, r in rules(site.lab))


def test_only_a_hosts_own_router_may_send_from_its_address(site):
    host, gateway, outside = behind_a_gateway(site)
    bystander, target = site.host("s3 10.1.0.2/24"), site.host("s3 10.1.0.3/24")
    posing = site.host("s4 10.1.0.4/24")
    assert host.pings("192.0.2.2") and bystander.pings("10.1.0.3")
    settled(site, posing, target, source="198.18.0.1")  # any host may be a gateway
    copying = site.host("s4 10.1.0.5/24")
    copying.sh(f"ip link set eth0 address {gateway.macs[0]}")
    static_arp(copying, target)
    caches_refreshed()
    inbox = target.socket()
    inbox.bind(("", 7))
    spoofed = 'ppdc_host_drops_total{reason="spoofed_source"}'
    before, senders = site.controller.metrics()[spoofed], []
    for machine, victim in (outside, bystander), (posing, host), (copying, host):
        senders.append(machine.socket())
        senders[-1].setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
        senders[-1].bind((victim.ips[0], 0))
    for _ in range(15):  # for longer than a silent owner would be waited for
        for sender in senders:
            sender.sendto(b"forged", ("10.1.0.3", 7))
        assert host.pings("192.0.2.2")
        time.sleep(0.1)
    wait_until(lambda: site.controller.metrics()[spoofed] > before, "the drops to be counted")
    site.controller.says("dropped a packet from .*another interface has")  # once, for any test
    assert not received(inbox)
    site.check(host, gateway, outside)
