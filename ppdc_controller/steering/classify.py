"""The classifier: which chain a packet takes, and in which direction.

Each chain has a band of priorities, by its place in the list. So a chain that is edited, or added
at the end, leaves the others' rules as they are.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from itertools import groupby, product
from operator import itemgetter
from typing import Any, NamedTuple

from ppdc_controller.model.box_index import BoxIndex, positions, union
from ppdc_controller.model.chain import Chain, claims
from ppdc_controller.model.match import ICMPV6, Box, Match, families, port_range
from ppdc_controller.steering.pipeline import ETH_IP, ETH_IPV6, Table
from ppdc_controller.steering.rules import Key, Rule, digest, match

_TOP = 60000
_RANKS = 3  # of a traffic class: its packets, its fragments, and those that are contested
_BAND = 5 * _RANKS  # a balancer's chain has up to five runs of classes in one direction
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
    """Its rules all match on `version`, so a host meets the rules of one version alone.

    Chains change within a version; see update.py. Turning IPv6 on or off makes another.
    """

    version: int
    rules: tuple[Rule, ...]
    leaves_some: bool  # whether any traffic can match no chain


def version_of(key: Key) -> int | None:
    """The version of the classifier that a rule belongs to, if to any."""
    return dict(key.match).get("metadata") if key.table == Table.CLASSIFY else None


@lru_cache(maxsize=4096)
def class_id(chain: Chain, reply: bool) -> int:
    """The metadata of a packet in this traffic class. It changes with the chain's VNFs."""
    return digest((chain.name, chain.shape, reply), 48)


@lru_cache(maxsize=4)
def classifier(chains: tuple[Chain, ...], ipv6: bool = False) -> Classifier:
    version = digest(families(ipv6), 48)
    rules: list[Rule] = []
    for family in families(ipv6):
        own = [_classes(chain, place, family, version) for place, chain in enumerate(chains)]
        rivals = _Rivals(own, family)
        for place, (chain, classes) in enumerate(zip(chains, own, strict=True)):
            most = _MOST_RIVALS if chain.service else None
            for each in classes:
                rules += each.rules
                if each.fragment_rules:
                    contested = rivals.contested(each, place, most)
                    rules += each.fragment_rules * (contested != [each.legible])
                    for packets in contested:
                        rules += _dropping(packets, family, each.priority + 2, version)
    leaves_some = not any(_takes_all(chain, ipv6) for chain in chains)
    if leaves_some:
        rules.append(Rule(Table.CLASSIFY, _UNMATCHED, match(metadata=version), goto=Table.ROUTE))
    return Classifier(version, tuple(rules), leaves_some)


@lru_cache(maxsize=512)
def _takes_all(chain: Chain, ipv6: bool) -> bool:
    return any(packets.covers(Match(), ipv6) for _, packets in claims(chain)[1])


class _Class(NamedTuple):
    """A traffic class in one version of IP, as far as no other chain bears on it."""

    priority: int
    legible: Match  # what a switch can check of it in a fragment
    box: Box  # of `legible`
    rules: tuple[Rule, ...]
    fragment_rules: tuple[Rule, ...]  # for the fragments that `rules` would miss


@lru_cache(maxsize=512)
def _classes(chain: Chain, place: int, family: int, version: int) -> tuple[_Class, ...]:
    to_vnfs, others = claims(chain)
    # No two chains' VNFs call from one address, so the replies to all can share a priority.
    ranked = [(_TOP, True, packets) for packets in to_vnfs]
    for run, (reply, same_way) in enumerate(groupby(others, itemgetter(0)), 1):
        ranked += ((_TOP - _BAND * place - _RANKS * run, reply, each) for _, each in same_way)

    def rules(priority: int, found: Iterator[_Fields], reply: bool) -> tuple[Rule, ...]:
        effect: dict[str, Any] = {"goto": Table.COUNT, "metadata": class_id(chain, reply)}
        matches = (match(metadata=version, **fields) for fields in found)
        return tuple(Rule(Table.CLASSIFY, priority, each, **effect) for each in matches)

    return tuple(
        _Class(
            priority,
            legible := packets.in_fragments(family),
            legible.ranges(family),
            rules(priority, _fields(packets, family), reply),
            ()
            if legible == packets
            else rules(priority + 1, _as_fragments(legible, family), reply),
        )
        for priority, reply, packets in ranked
        if packets.applies_to(family)
    )


class _Rivals:
    """Finds fragments that might belong to two chains. Either could be skipped, so they drop."""

    def __init__(self, chains: Sequence[Sequence[_Class]], family: int) -> None:
        ordinary = [[each for each in classes if each.priority != _TOP] for classes in chains]
        self._family = family
        self._rivals = list({each.box: each for own in ordinary for each in own}.values())
        self._index = BoxIndex(each.box for each in self._rivals)
        bits = {each.box: 1 << at for at, each in enumerate(self._rivals)}
        of_chain = [union(bits[each.box] for each in own) for own in ordinary]
        self._before = [union(of_chain[:place]) for place in range(len(chains))]
        self._after = [union(of_chain[place + 1 :]) for place in range(len(chains))]
        # For each end, one rival for each single address. No two of them claim the same part.
        self._of_one_host = [
            union({box[end]: bit for box, bit in bits.items() if len({*box[end]}) == 1}.values())
            for end in (0, 1)
        ]

    def contested(self, own: _Class, place: int, most: int | None) -> list[Match]:
        """The parts that later classes of other chains claim.

        With more than `most`, it is the whole, or there would be a rule for each two backends.
        """
        later = self._after[place] | (self._before[place] if own.priority == _TOP else 0)
        rivals = self._index.meeting(own.box) & later
        if most and any((rivals & each).bit_count() > most for each in self._of_one_host):
            return [own.legible]
        shared: dict[Match, None] = {}
        for at in positions(rivals):
            part = _common(own.legible, self._rivals[at].legible, self._family)
            shared[part] = None
            if part.ranges(self._family) == own.box or (most and len(shared) > most):
                return [own.legible]
        return list(shared)


@lru_cache(maxsize=16384)
def _common(one: Match, other: Match, family: int) -> Match:
    both = one.intersect(other, family)
    assert both
    return both


@lru_cache(maxsize=16384)
def _dropping(legible: Match, family: int, priority: int, version: int) -> tuple[Rule, ...]:
    return tuple(
        Rule(Table.CLASSIFY, priority, match(metadata=version, **fields))
        for fields in _as_fragments(legible, family)
    )


def _as_fragments(legible: Match, family: int) -> Iterator[_Fields]:
    """A switch reads the ports and the ICMP type of every fragment, the first too, as zero."""
    if family == 4:
        return _fields(legible.model_copy(update={"src_port": 0, "dst_port": 0}), family)
    return (_addresses(legible, family) | form for form in _IPV6_FRAGMENTS)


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
