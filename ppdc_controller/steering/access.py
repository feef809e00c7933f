"""The rules at the edge, which let hosts' packets in and deliver them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from ppdc_controller.model.vnf_type import FABRIC_MAC
from ppdc_controller.steering.endpoints import Endpoints
from ppdc_controller.steering.fixed import BROADCAST, REPORT, intercept, punt
from ppdc_controller.steering.pipeline import (
    ETH_ARP,
    ETH_IP,
    ETH_IPV6,
    UNTAGGED,
    Priority,
    Stage,
    Table,
)
from ppdc_controller.steering.rules import Match, Rule, address_fields, is_mac, match, push
from ppdc_controller.steering.wiring import Host, Interface

_UDP, _ICMPV6 = 17, 58
_DHCP = (
    intercept(eth_type=ETH_IP, ip_proto=_UDP, udp_dst=67, eth_dst=BROADCAST),
    intercept(eth_type=ETH_IP, ip_proto=_UDP, udp_dst=68),
)
_IPV6 = (
    punt(Priority.LOW, eth_type=ETH_IPV6),
    *(
        intercept(eth_type=ETH_IPV6, ip_proto=_ICMPV6, icmpv6_type=neighbour_message)
        for neighbour_message in (135, 136)
    ),
)


def eth_types(endpoints: Endpoints) -> tuple[int, ...]:
    return (ETH_IP, ETH_IPV6) if endpoints.ipv6 else (ETH_IP,)


def services(endpoints: Endpoints) -> tuple[Rule, ...]:
    """For every switch, since a host can appear anywhere."""
    return _DHCP * endpoints.dhcp + _IPV6 * endpoints.ipv6


class RackRules(NamedTuple):
    own: list[Rule]  # which let its hosts in, and deliver to them
    routes: list[Rule]  # toward its hosts


@lru_cache(maxsize=4096)
def rack(hosts: tuple[Host, ...], classifier: int, tag: int) -> RackRules:
    """For one switch's hosts together, so that a new host costs little on the other switches."""
    own = [_admit_host(host, classifier) for host in hosts]
    own += (_deliver_host(host, host.mac) for host in hosts)
    return RackRules(own, [_route(Priority.HIGH, _to(host.ip, host.mac), tag) for host in hosts])


def admission(endpoints: Endpoints, classifier: int) -> Iterator[tuple[int, Rule]]:
    """Beside those of `rack`. Each also picks the classifier that its packets meet."""
    for switch in {gateway.port.switch for gateway in endpoints.gateways}:
        for ip in (*endpoints.hosts, *endpoints.vnf_addresses):
            yield switch, _guard(ip)
    for address in endpoints.unconfirmed:
        for switch in endpoints.edges:
            yield switch, _ask_controller(address)
    for host in endpoints.relays:
        yield host.port.switch, _admit_host(host, classifier)
    for gateway in endpoints.gateways:
        for kind in eth_types(endpoints):
            yield gateway.port.switch, _admit(Priority.GATEWAY, gateway, classifier, eth_type=kind)


def delivery(endpoints: Endpoints) -> Iterator[tuple[int, Rule]]:
    """A next hop has a rule for each sender, so the controller learns who has chosen it."""
    for host, mac in _renamed(endpoints):
        yield host.port.switch, _deliver_host(host, mac)
    for sender, (mac, port) in endpoints.next_hops:
        fields = match(eth_dst=mac, **address_fields("src", sender))
        yield port.switch, Rule(Table.DELIVER, Priority.LOW, fields, (("output", port.number),))
    for src, dst in endpoints.watched:
        for mac, port in endpoints.routers:
            fields = match(eth_dst=mac, **address_fields("src", src) | address_fields("dst", dst))
            actions = REPORT, ("output", port.number)
            yield port.switch, Rule(Table.DELIVER, Priority.GATEWAY, fields, actions)


def other_routes(endpoints: Endpoints, tags: Mapping[int, int]) -> Iterator[Rule]:
    """Beside those of `rack`. `tags` has each edge switch's."""
    for host, mac in _renamed(endpoints):
        yield _route(Priority.HIGH, _to(host.ip, mac), tags[host.port.switch])
    for mac, port in endpoints.routers:
        yield _route(Priority.NORMAL, match(eth_dst=mac), tags[port.switch])
    # For packets whose destination a VNF has changed, so that it has no MAC address to give.
    for host in endpoints.hosts.values() if endpoints.resolves else ():
        yield _route(Priority.HIGH, _to(host.ip, FABRIC_MAC), tags[host.port.switch], host.mac)


def interfaces(endpoints: Endpoints) -> Iterator[tuple[int, Match, int]]:
    """Each destination's priority, match and switch; by MAC address alone if one switch has that.

    A host's first packet through a router thus takes the replica that its later ones will.
    """
    switches = {mac: port.switch for mac, port in endpoints.routers}
    present = ((host, host.mac) for host in endpoints.hosts.values())
    for host, mac in (*present, *_renamed(endpoints)):
        if switches.setdefault(mac, host.port.switch) != host.port.switch:
            yield Priority.HIGH, _to(host.ip, mac), host.port.switch
    for mac, switch in switches.items():
        yield Priority.NORMAL, match(eth_dst=mac), switch


def _renamed(endpoints: Endpoints) -> Iterator[tuple[Host, str]]:
    """Hosts with the MAC address that they had before."""
    for ip, mac in endpoints.former_macs.items():
        yield endpoints.hosts[ip], mac


@lru_cache(maxsize=65536)
def _to(ip: str, mac: str) -> Match:
    return match(eth_dst=mac, **address_fields("dst", ip))


@lru_cache(maxsize=65536)
def _admit_host(host: Host, classifier: int) -> Rule:
    return _admit(Priority.NORMAL, host.interface, classifier, **address_fields("src", host.ip))


def _admit(priority: int, interface: Interface, classifier: int, **more: Any) -> Rule:
    fields = match(in_port=interface.port.number, vlan_vid=UNTAGGED, eth_src=interface.mac, **more)
    return Rule(Table.ADMIT, priority, fields, (), Table.CLASSIFY, classifier, stage=Stage.ENTRY)


@lru_cache(maxsize=65536)
def _guard(ip: str) -> Rule:
    """Keeps a gateway from sending from a known host's address.

    It is removed without a drain. Once its host has left, the controller would put each packet that
    it punts back into the tables, in a loop.
    """
    return replace(punt(Priority.GUARD, **address_fields("src", ip)), stage=Stage.ENTRY)


@lru_cache(maxsize=65536)
def _ask_controller(address: str) -> Rule:
    """Keeps a switch from confirming ARP entries with this address."""
    target: dict[str, Any] = {"eth_dst" if is_mac(address) else "arp_tpa": address}
    return replace(punt(Priority.UNCONFIRMED, eth_type=ETH_ARP, **target), stage=Stage.ENTRY)


@lru_cache(maxsize=65536)
def _deliver_host(host: Host, mac: str) -> Rule:
    rewrite = (("set", "eth_dst", host.mac),) * (mac != host.mac)
    actions = *rewrite, ("output", host.port.number)
    return Rule(Table.DELIVER, Priority.HIGH, _to(host.ip, mac), actions)


@lru_cache(maxsize=65536)
def _route(priority: int, destination: Match, tag: int, mac: str = "") -> Rule:
    actions = (("set", "eth_dst", mac),) * bool(mac) + push(tag)
    return Rule(Table.ROUTE, priority, destination, actions, Table.FORWARD, stage=Stage.ROUTE)
