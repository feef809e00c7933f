"""The classifier: which chain a packet takes, and in which direction."""

from collections.abc import Iterator
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from itertools import product
from typing import Any, NamedTuple

from ppdc_controller.model.chain import Chain, TrafficClass, traffic_classes
from ppdc_controller.model.match import ICMPV6, Match, families, port_range
from ppdc_controller.steering.pipeline import ETH_IP, ETH_IPV6, Table
from ppdc_controller.steering.rules import Rule, digest, match

_TOP = 60000
_UNMATCHED = 1
_MOST_RIVALS = 16
_Fields = dict[str, Any]

_IPV6_FRAGMENTS: tuple[_Fields, ...] = (
    {"ip_proto": 44},
    {"ip_proto": 6, "tcp_src": 0, "tcp_dst": 0},
    {"ip_proto": 17, "udp_src": 0, "udp_dst": 0},
    {"ip_proto": 132, "sctp_src": 0, "sctp_dst": 0},
    {"ip_proto": ICMPV6, "icmpv6_type": 0},
)
"""Later fragments show no protocol but 44. First ones go with them, so a VNF can reassemble."""


class Classifier(NamedTuple):
    """Its rules all match on `version`, so a host meets the whole of one classifier or another."""

    version: int
    rules: tuple[Rule, ...]
    leaves_some: bool  # whether any traffic can match no chain


@lru_cache(maxsize=4096)
def class_id(chain: Chain, reply: bool) -> int:
    """The metadata of a packet in this traffic class. It changes with the chain's VNFs."""
    return digest((chain.name, chain.shape, reply), 48)


@lru_cache(maxsize=4)
def classifier(chains: tuple[Chain, ...], ipv6: bool = False) -> Classifier:
    order = traffic_classes(chains)
    identity: list[object] = [(class_id(c, reply), m.model_dump()) for c, reply, m in order]
    version = digest(identity + ["ipv6"] * ipv6, 48)
    rules: list[Rule] = []
    for (position, traffic), family in product(enumerate(order), families(ipv6)):
        if not traffic.match.applies_to(family):
            continue
        priority = _TOP - 3 * position
        effect: dict[str, Any] = {
            "goto": Table.COUNT,
            "metadata": class_id(traffic.chain, traffic.reply),
        }
        for rank, found, does in (
            (priority, _fields(traffic.match, family), effect),
            (priority + 1, _fragments(traffic.match, family), effect),
            (priority + 2, _contested(traffic, order[position + 1 :], family), {}),
        ):
            rules += (
                Rule(Table.CLASSIFY, rank, match(metadata=version, **fields), **does)
                for fields in found
            )
    leaves_some = not any(traffic.match.covers(Match(), ipv6) for traffic in order)
    if leaves_some:
        rules.append(Rule(Table.CLASSIFY, _UNMATCHED, match(metadata=version), goto=Table.ROUTE))
    return Classifier(version, tuple(rules), leaves_some)


def _fragments(packets: Match, family: int) -> Iterator[_Fields]:
    """The fragments that may be of these packets, where the match itself would miss them."""
    if (legible := packets.in_fragments(family)) != packets:
        yield from _as_fragments(legible, family)


def _as_fragments(legible: Match, family: int) -> Iterator[_Fields]:
    """A switch reads the ports and the ICMP type of every fragment, the first too, as zero."""
    if family == 4:
        return _fields(legible.model_copy(update={"src_port": 0, "dst_port": 0}), family)
    return (_addresses(legible, family) | form for form in _IPV6_FRAGMENTS)


def _contested(traffic: TrafficClass, later: list[TrafficClass], family: int) -> Iterator[_Fields]:
    """Fragments that might belong to another chain. Either choice could skip one, so they drop."""
    if (mine := traffic.match.in_fragments(family)) != traffic.match:
        rivals = (e.match.in_fragments(family) for e in later if e.chain.name != traffic.chain.name)
        shared: dict[Match, None] = {}
        for both in filter(None, (mine.intersect(rival, family) for rival in rivals)):
            shared[both] = None
            if traffic.chain.service and len(shared) > _MOST_RIVALS:
                shared = {mine: None}  # or there would be a rule for each two backends
                break
        for both in shared:
            yield from _as_fragments(both, family)


def _addresses(packets: Match, family: int) -> _Fields:
    fields: _Fields = {"eth_type": ETH_IP if family == 4 else ETH_IPV6}
    for end, prefix in zip(("src", "dst"), packets.networks(family), strict=True):
        address, mask = _text(prefix.network_address), _text(prefix.netmask)
        if prefix.prefixlen:
            fields[f"ipv{family}_{end}"] = address if prefix.num_addresses == 1 else (address, mask)
    return fields


def _text(address: IPv4Address | IPv6Address) -> str:
    """As inet_ntop writes it, or a rule that is read back from a switch would seem another."""
    high, low = divmod(int(address), 2**32)
    if address.version == 6 and (high == 0xFFFF or (high == 0 and low > 0xFFFF)):
        return f"::{'ffff:' * bool(high)}{IPv4Address(low)}"
    return str(address)


def _fields(packets: Match, family: int) -> Iterator[_Fields]:
    fields = _addresses(packets, family)
    if packets.protocol is not None:
        fields["ip_proto"] = packets.protocol_number(family)
    for ports in product(*(_masks(*port_range(p)) for p in (packets.src_port, packets.dst_port))):
        ends = zip(("src", "dst"), ports, strict=True)
        yield fields | {f"{packets.protocol}_{end}": port for end, port in ends if port is not None}


def _masks(low: int, high: int) -> Iterator[int | tuple[int, int] | None]:
    """A range of ports as aligned blocks, since a switch matches bits, not ranges."""
    while low <= high:
        size = low & -low or 0x10000
        while low + size - 1 > high:
            size //= 2
        yield low if size == 1 else None if size == 0x10000 else (low, 0x10000 - size)
        low += size
