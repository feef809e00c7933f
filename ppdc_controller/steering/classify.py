"""The classifier: which chain a packet takes, and in which direction."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

from ppdc_controller.model.chain import Chain, TrafficClass, traffic_classes
from ppdc_controller.model.match import Match, port_range
from ppdc_controller.steering.pipeline import ETH_IP, Table
from ppdc_controller.steering.rules import Rule, digest, match

_TOP = 60000
_UNMATCHED = 1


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
def classifier(chains: tuple[Chain, ...]) -> Classifier:
    order = traffic_classes(chains)
    version = digest([(class_id(c, reply), m.model_dump()) for c, reply, m in order], 48)
    rules = []
    for position, traffic in enumerate(order):
        priority = _TOP - 3 * position
        effect: dict[str, Any] = {
            "goto": Table.COUNT,
            "metadata": class_id(traffic.chain, traffic.reply),
        }
        for fields in _fields(traffic.match, version):
            rules.append(Rule(Table.CLASSIFY, priority, fields, **effect))
        if traffic.match.has_ports:
            for fields in _fields(_as_fragment(traffic.match), version):
                rules.append(Rule(Table.CLASSIFY, priority + 1, fields, **effect))
            for doubtful in _contested(traffic, order[position + 1 :]):
                rules += (Rule(Table.CLASSIFY, priority + 2, f) for f in _fields(doubtful, version))
    leaves_some = not any(traffic.match.covers(Match()) for traffic in order)
    if leaves_some:
        rules.append(Rule(Table.CLASSIFY, _UNMATCHED, match(metadata=version), goto=Table.ROUTE))
    return Classifier(version, tuple(rules), leaves_some)


def _as_fragment(packets: Match) -> Match:
    """A switch reads the ports of every IP fragment, the first too, as zero."""
    return packets.model_copy(update={"src_port": 0, "dst_port": 0})


def _contested(traffic: TrafficClass, later: list[TrafficClass]) -> Iterator[Match]:
    """Fragments that might belong to another chain. Either choice could skip one, so they drop."""
    for other in later:
        if other.chain.name != traffic.chain.name:
            portless = other.match.model_copy(update={"src_port": None, "dst_port": None})
            if both := _as_fragment(traffic.match).intersect(portless):
                yield both


def _fields(packets: Match, version: int) -> Iterator[tuple[tuple[str, Any], ...]]:
    fields: dict[str, Any] = {"metadata": version, "eth_type": ETH_IP}
    for name, prefix in zip(("ipv4_src", "ipv4_dst"), packets.networks, strict=True):
        address = str(prefix.network_address)
        if prefix.prefixlen:
            fields[name] = address if prefix.prefixlen == 32 else (address, str(prefix.netmask))
    if packets.protocol is not None:
        fields["ip_proto"] = packets.protocol_number
    for ports in product(*(_masks(*port_range(p)) for p in (packets.src_port, packets.dst_port))):
        ends = zip(("src", "dst"), ports, strict=True)
        yield match(**fields, **{f"{packets.protocol}_{e}": p for e, p in ends if p is not None})


def _masks(low: int, high: int) -> Iterator[int | tuple[int, int] | None]:
    """A range of ports as aligned blocks, since a switch matches bits, not ranges."""
    while low <= high:
        size = low & -low or 0x10000
        while low + size - 1 > high:
            size //= 2
        yield low if size == 1 else None if size == 0x10000 else (low, 0x10000 - size)
        low += size
