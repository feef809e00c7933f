"""Who may send from which address, and where packets are delivered."""

from collections import defaultdict
from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from functools import cached_property

from ppdc_controller.steering.wiring import Host, Interface


@dataclass(frozen=True)
class Endpoints:
    """A snapshot. All of it must be on wired switches."""

    hosts: Mapping[str, Host] = field(default_factory=dict)
    # Interfaces that may send from any address but a known host's.
    gateways: Set[Interface] = frozenset()
    # A known host's address, with another interface that may send from it, as a router does.
    relays: Set[Host] = frozenset()
    # A host's IP address or a gateway's MAC address, and an interface that it sends through.
    next_hops: Set[tuple[str, Interface]] = frozenset()
    # The MAC address that a host had before, which others may still send to.
    former_macs: Mapping[str, str] = field(default_factory=dict)
    # Sources and destinations whose packets to a next hop are copied to the controller.
    watched: Set[tuple[str, str]] = frozenset()
    # IPv4 and MAC addresses that nobody may have now, so switches must not confirm ARP for them.
    unconfirmed: Set[str] = frozenset()
    # The addresses of VNFs, and whether any VNF leaves it to the fabric to find a host's MAC.
    vnf_addresses: Set[str] = frozenset()
    resolves: bool = False
    ipv6: bool = False
    dhcp: bool = False

    @cached_property
    def routers(self) -> list[Interface]:
        """The interfaces that take packets for addresses that are not their own."""
        return sorted({interface for _, interface in self.next_hops})

    @cached_property
    def forwarders(self) -> dict[str, Interface]:
        """By MAC address, the interfaces that send or take packets under another's address."""
        relaying = (relay.interface for relay in self.relays)
        return {each.mac: each for each in (*self.gateways, *relaying, *self.routers)}

    @cached_property
    def places(self) -> dict[str, int]:
        """The switch of each host, by IP address, and of each forwarder, by MAC address."""
        return {name: each.port.switch for name, each in self.hosts.items()} | {
            mac: each.port.switch for mac, each in self.forwarders.items()
        }

    @cached_property
    def routing_edges(self) -> set[int]:
        """The switches at which packets enter or leave under another's address."""
        relaying = (relay.interface for relay in self.relays)
        return {each.port.switch for each in (*self.gateways, *relaying, *self.routers)}

    @cached_property
    def edges(self) -> list[int]:
        return sorted(self.racks.keys() | self.routing_edges)

    @cached_property
    def racks(self) -> dict[int, tuple[Host, ...]]:
        """Each switch's hosts."""
        found = defaultdict(list)
        for host in self.hosts.values():
            found[host.port.switch].append(host)
        return {switch: tuple(hosts) for switch, hosts in found.items()}

    def without(self, switches: Set[int]) -> "Endpoints":
        """The hosts, gateways and relays that are not on these switches."""
        return Endpoints(
            {ip: host for ip, host in self.hosts.items() if host.port.switch not in switches},
            {gateway for gateway in self.gateways if gateway.port.switch not in switches},
            {relay for relay in self.relays if relay.port.switch not in switches},
            vnf_addresses=self.vnf_addresses,
        )

    def admits(self, sender: Host) -> bool:
        if owner := self.hosts.get(sender.ip):
            return owner == sender or sender in self.relays
        if sender.ip in self.vnf_addresses:
            return sender in self.relays
        return sender.interface in self.gateways
