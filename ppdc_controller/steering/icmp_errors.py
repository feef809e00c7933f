"""Lets an ICMP error take the chain of the connection that it is about.

A switch cannot read the packet that an error quotes. So it hands the error to the controller, which
hands it back with a traffic class. The rules expire, so without a controller an error is classified
by its own header, like any other packet.
"""

from collections.abc import Sequence
from functools import lru_cache
from ipaddress import ip_address
from typing import NamedTuple

from ppdc_controller.model.chain import Chain, TrafficClass, traffic_classes
from ppdc_controller.model.match import ICMPV6, Match, families
from ppdc_controller.steering.endpoints import Endpoints
from ppdc_controller.steering.pipeline import (
    CONTROLLER_PORT,
    ETH_IP,
    ETH_IPV6,
    WHOLE_PACKET,
    Meter,
    Priority,
    Stage,
    Table,
)
from ppdc_controller.steering.rules import Rule, match

NO_CHAIN = 1
"""The metadata of an error that is handed back to take no chain."""

ICMP = {4: 1, 6: ICMPV6}
# Unreachable, too big, time exceeded and parameter problem. A redirect is about a route instead.
_TYPES = {4: (3, 11, 12), 6: (1, 2, 3, 4)}


class Header(NamedTuple):
    """What a chain's match looks at."""

    src: str
    dst: str
    protocol: int
    src_port: int = 0
    dst_port: int = 0

    def reversed(self) -> "Header":
        return Header(self.dst, self.src, self.protocol, self.dst_port, self.src_port)


@lru_cache(maxsize=16)
def error_rules(versions: tuple[int, ...], seconds: int) -> tuple[Rule, ...]:
    """The rules that send ICMP errors to the controller, and those that take them back.

    The latter are installed first and expire last, so that a relayed error always finds them.
    """
    back = (
        Rule(Table.ADMIT, priority, fields, goto=goto, hard_timeout=2 * seconds, stage=Stage.LOOSE)
        for priority, fields, goto in (
            (Priority.RETURNED, match(in_port=CONTROLLER_PORT), Table.ENTER),
            (Priority.RETURNED + 1, match(in_port=CONTROLLER_PORT, metadata=NO_CHAIN), Table.ROUTE),
        )
    )
    out = (
        Rule(
            Table.CLASSIFY,
            Priority.ICMP_ERROR,
            match(
                eth_type=ETH_IP if version == 4 else ETH_IPV6,
                ip_proto=ICMP[version],
                **{f"icmpv{version}_type": kind},
            ),
            (("controller", WHOLE_PACKET),),
            meter=Meter.ICMP_ERRORS,
            hard_timeout=seconds,
            stage=Stage.LOOSE,
        )
        for version in versions
        for kind in _TYPES[version]
    )
    return (*back, *out) if versions else ()


class Classes:
    """The classifier's order, for one packet at a time."""

    def __init__(self, chains: Sequence[Chain]) -> None:
        self.chains = chains
        self._order: dict[int, list[tuple[TrafficClass, tuple[int, ...]]]] = {4: [], 6: []}
        classes = traffic_classes(chains)
        for version, order in self._order.items():
            everything = _bounds(Match(), version)
            for traffic in (each for each in classes if each.match.applies_to(version)):
                order.append((traffic, _bounds(traffic.match, version)))
                if order[-1][1] == everything:
                    break

    def of(self, packet: Header) -> TrafficClass | None:
        src, dst = int(ip_address(packet.src)), int(ip_address(packet.dst))
        for traffic, bounds in self._order[6 if ":" in packet.src else 4]:
            if (
                bounds[0] <= src <= bounds[1]
                and bounds[2] <= dst <= bounds[3]
                and bounds[4] <= packet.protocol <= bounds[5]
                and bounds[6] <= packet.src_port <= bounds[7]
                and bounds[8] <= packet.dst_port <= bounds[9]
            ):
                return traffic
        return None

    def astray(self, endpoints: Endpoints) -> tuple[int, ...]:
        """The versions of IP in which an error's own header could lead it off its connection."""
        return tuple(v for v in families(endpoints.ipv6) if self._can_stray(v, endpoints))

    def _can_stray(self, version: int, endpoints: Endpoints) -> bool:
        routers, after_icmp = len(endpoints.routing_edges), False
        for (chain, _, packets), _ in self._order[version]:
            is_icmp = packets.protocol_number(version) == ICMP[version]
            if not is_icmp and (after_icmp or packets.protocol is not None):
                return True
            after_icmp |= is_icmp
            # A router's error has a source of its own, and may come in by another gateway.
            if routers and packets.networks(version)[0].prefixlen:
                return True
            if routers > 1 and chain.replicas > 1 and chain.stateful:
                return True
        return False


def _bounds(packets: Match, version: int) -> tuple[int, ...]:
    """The lowest and the highest value of each field of a Header."""
    src, dst, src_port, dst_port, protocol = packets.ranges(version)
    return (*src, *dst, *protocol, *src_port, *dst_port)
