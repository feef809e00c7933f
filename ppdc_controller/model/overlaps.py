"""Warnings for chains whose matches overlap, where the first match wins."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache, cached_property, lru_cache
from itertools import islice, product

from ppdc_controller.model.box_index import BoxIndex, box_of, positions, union
from ppdc_controller.model.chain import Chain, TrafficClass, Vnf, traffic_classes
from ppdc_controller.model.match import Box, Match, families, port_range, span

_TCP = Match(protocol="tcp")
_CLIENT_PORTS = 32768  # and up
_USUAL = Match.model_construct(src_port=f"{_CLIENT_PORTS}-65535")
_MOST_PAIRS = 20_000


class _Order(list[TrafficClass]):
    """The traffic classes as they are tried, indexed so that few need to be compared."""

    def __init__(self, chains: Iterable[Chain]) -> None:
        super().__init__(traffic_classes(chains))
        self.chains = {each.chain.name: each.chain for each in self}
        self.by_family = {v: BoxIndex(box_of(each.match, v) for each in self) for v in (4, 6)}

    def before(self, position: int, match: Match) -> list[TrafficClass]:
        """The earlier classes that share a packet with the match."""
        meeting = union(index.meeting(box_of(match, v)) for v, index in self.by_family.items())
        return [self[at] for at in positions(meeting & (1 << position) - 1)]

    def is_taken(self, position: int, match: Match, ipv6: bool = False) -> bool:
        """Whether all of the match goes to earlier classes."""
        family = match.family or 4
        corner = [(high, high) for _, high in match.ranges(family)]
        if not self.by_family[family].meeting(corner) & (1 << position) - 1:
            return False  # one packet usually shows it
        return match.within([each.match for each in self.before(position, match)], ipv6)

    @cached_property
    def denials(self) -> "_Denials":
        return _Denials(self)


class _Denials:
    """All chains' denials, each once, and which of them can apply to each class."""

    def __init__(self, order: _Order) -> None:
        numbers: dict[Match, int] = {}
        of_chain = {
            name: union(1 << numbers.setdefault(d, len(numbers)) for d in _denials(chain.vnfs))
            for name, chain in order.chains.items()
        }
        self.all = list(numbers)
        self.index = BoxIndex(map(box_of, self.all))
        self.of_class = [
            of_chain[each.chain.name] & self.index.meeting(box_of(each.match)) for each in order
        ]
        self.with_allow_list = {name for name, c in order.chains.items() if _allow_lists(c.vnfs)}
        self.filtered = union(
            1 << position
            for position, each in enumerate(order)
            if self.of_class[position] or each.chain.name in self.with_allow_list
        )


def overlaps(chains: Iterable[Chain], ipv6: bool = False) -> list[str]:
    """At most one of each kind for a chain, and no other if it can never match."""
    order, found = _Order(chains), []
    classes: dict[str, list[int]] = {name: [] for name in order.chains}
    for position, each in enumerate(order):
        classes[each.chain.name].append(position)
    for name, chain in order.chains.items():
        own = classes[name]
        # A balancer without a NAT also takes its backends' own traffic, which others may share.
        takes_backends = chain.service and not chain.calling_addresses
        if shadow := _shadow(order, own[:1] if takes_backends else own, ipv6):
            found.append(shadow)
        elif takes_backends:
            found += islice(_stolen_replies(order, own[0]), 1)
            found += islice(_skipped_denials(order, own), 1)
        elif chain.listen_addresses:
            found += islice(_denials_that_calls_avoid(order, chain), 1)
        elif not chain.addresses:
            found += islice(_one_way_firewall(order, own), 1)
            found += islice(_closed_firewall(order, own, ipv6), 1)
            found += islice(_one_way_taps(chain), 1)
    return found


def _shadow(order: _Order, own: Sequence[int], ipv6: bool) -> str | None:
    """Whether all packets of one of the chain's directions go to earlier classes."""
    for position in sorted(own, key=lambda each: order[each].reply):
        chain, reply, match = order[position]
        if not order.is_taken(position, match, ipv6):
            continue
        earlier = [
            each
            for each in order.before(position, match)
            if any(each.match.intersect(match, family) for family in families(ipv6))
        ]
        name, takers = chain.name, ", ".join(dict.fromkeys(each.chain.name for each in earlier))
        if not reply:
            return f"chain {name} can never match: its traffic goes to {takers} first"
        if takers == name:
            return (
                f"chain {name} is symmetric, but its match covers the replies too, so they pass "
                "in forward order; match on a prefix or a port to tell them apart"
            )
        return f"chain {name} can never match a reply: they go to {takers} first"
    return None


def _stolen_replies(order: _Order, position: int) -> Iterator[str]:
    """Replies that miss the balancer keep the backend's address, so the client refuses them."""
    chain, _, requests = order[position]
    assert chain.service
    if not (usual := requests.intersect(_USUAL)):
        return
    if requests.has_ports and requests.src_port is None:
        requests = usual
    is_taken = cache(lambda asked: order.is_taken(position, asked))
    backends = chain.service.backends
    for backend, box in zip(backends, _for_each(usual.reversed(), 0, backends), strict=True):
        if not (earlier := order.by_family[4].meeting(box) & (1 << position) - 1):
            continue
        replies = requests.model_copy(update={"dst": f"{backend}/32"}).reversed()
        for other in (order[at] for at in positions(earlier)):
            taken = other.match.intersect(replies)
            if not (taken and _is_usual(taken.reversed())):
                continue
            if not is_taken(taken.reversed().model_copy(update={"dst": requests.dst})):
                yield (
                    f"chain {other.chain.name} takes replies of the backend {backend} from "
                    f"chain {chain.name}, which breaks those connections; narrow the matches "
                    "by protocol and port"
                )


def _skipped_denials(order: _Order, own: Sequence[int]) -> Iterator[str]:
    chain, denials = order[own[0]].chain, order.denials
    assert chain.service
    backends, kept = chain.service.backends, _denials(chain.vnfs)
    # A later class matters only if it, and one of its denials, meet the same packets.
    at_stake: dict[int, int] = {}
    for packets, end in ((chain.match, 1), (chain.match.reversed(), 0)):
        usual = packets.intersect(_USUAL)
        boxes = _for_each(usual, end, backends) if usual else []
        near = union(map(denials.index.meeting, boxes))
        later = union(map(order.by_family[4].meeting, boxes)) & denials.filtered & -1 << own[-1] + 1
        for position in positions(later):
            found = denials.of_class[position] & near
            if found or order[position].chain.name in denials.with_allow_list:
                at_stake[position] = at_stake.get(position, 0) | found
    is_kept = cache(lambda number: denials.all[number].within(kept))
    all_kept = cache(lambda numbers: all(map(is_kept, positions(numbers))))
    for position in sorted(at_stake):
        other = order[position]
        if other.chain.name not in denials.with_allow_list and all_kept(at_stake[position]):
            continue
        if any(_avoid_denial(packets, other, chain.vnfs) for packets in _direct(chain)):
            yield (
                f"chain {chain.name} also takes its backends' own traffic, which so avoids a "
                f"denial of chain {other.chain.name}; match only the service's protocol and "
                f"ports, or add the denial to {chain.name}"
            )


def _denials_that_calls_avoid(order: Sequence[TrafficClass], chain: Chain) -> Iterator[str]:
    """A listening program's own connections pass the rest of its chain, and no other."""
    for at, vnf in enumerate(chain.vnfs):
        if not (address := vnf.behaviour.listen_address()):
            continue
        for other in (each for each in order if each.chain is not chain and not each.reply):
            if _avoid_denial(Match(src=address), other, chain.vnfs[at + 1 :]):
                yield (
                    f"the connections that {vnf.name} opens pass the rest of chain {chain.name} "
                    f"alone, and so avoid a denial of chain {other.chain.name}; put a firewall "
                    f"with that denial after {vnf.name}"
                )


def _one_way_firewall(order: _Order, own: Sequence[int]) -> Iterator[str]:
    """A firewall passes TCP only if it sees both directions."""
    chain = order[own[0]].chain
    if not any(vnf.type == "firewall" for vnf in chain.vnfs):
        return
    effect = f"the firewall of chain {chain.name} sees one direction alone, and so drops TCP"
    match = chain.match
    if not chain.symmetric and match.protocol == "tcp" and match.src_port != match.dst_port:
        yield f"{effect}; set symmetric: true"
    for other in (
        each for each in order.before(own[0], match.reversed()) if not each.chain.symmetric
    ):
        replies = other.match.reversed().intersect(match)
        passing = replies and replies.intersect(_TCP)
        if replies and not passing and not all(map(replies.within, _allow_lists(chain.vnfs))):
            passing = replies
        if not (passing and _is_usual(passing.reversed())):
            continue
        if not order.is_taken(own[0], passing):
            name = other.chain.name
            why = effect if passing.protocol == "tcp" else f"chain {chain.name} has no allowance"
            yield f"for chain {name}'s replies, {why}; set symmetric: true in {name}"


def _one_way_taps(chain: Chain) -> Iterator[str]:
    for tap in (vnf for vnf in chain.vnfs if vnf.is_tap and not chain.symmetric):
        if not chain.match.covers(chain.match.reversed()):
            yield f"the tap {tap.name} of chain {chain.name} misses replies; set symmetric: true"


def _closed_firewall(
    order: Sequence[TrafficClass], own: Sequence[int], ipv6: bool
) -> Iterator[str]:
    """An empty list is meant to pass nothing, so it gets no warning."""
    chain = order[own[0]].chain
    ways = list(product((order[position].match for position in own), families(ipv6)))
    for allowed in filter(None, _allow_lists(chain.vnfs)):
        common = (each.intersect(*way) for each in allowed for way in ways)
        if not any(each and _is_usual(each) for each in common):
            yield f"a firewall of chain {chain.name} allows nothing that the chain matches"


def _for_each(packets: Match, end: int, hosts: Iterable[str]) -> list[Box]:
    """These IPv4 packets, with each host as their source (end 0) or their destination (1)."""
    box = packets.ranges(4)
    return [(*box[:end], span(f"{host}/32"), *box[end + 1 :]) for host in hosts]


@lru_cache(maxsize=1)
def _direct(chain: Chain) -> list[Match]:
    """The backends' own traffic, both ways, where the match does not ask for it."""
    assert chain.service
    direct = [chain.match.model_copy(update={"dst": f"{ip}/32"}) for ip in chain.service.backends]
    direct = [each for each in direct if not chain.match.covers(each)]
    return direct + [each.reversed() for each in direct]


def _is_usual(requests: Match) -> bool:
    """Clients call from high ports. Without this, any two services would seem to overlap."""
    return port_range(requests.src_port)[1] >= _CLIENT_PORTS


def _avoid_denial(packets: Match, other: TrafficClass, instead: Sequence[Vnf]) -> bool:
    """Whether some of the packets pass these VNFs, where the other class would have denied them."""
    if not (taken := other.match.intersect(packets)):
        return False
    passing, kept = [taken], _denials(instead)
    for allowed in _allow_lists(instead):
        passing = _common(passing, allowed)
    passing = list(filter(_is_usual, passing))
    denied = _common(passing, _denials(other.chain.vnfs))
    return any(_is_usual(each) and not each.within(kept) for each in denied) or any(
        not each.within([*allowed, *kept])
        for allowed in _allow_lists(other.chain.vnfs)
        for each in passing
    )


def _common(some: Sequence[Match], others: Sequence[Match]) -> list[Match]:
    """A sample where there are very many, as a warning is not worth minutes."""
    pairs = islice(product(some, others), _MOST_PAIRS)
    return list(filter(None, (one.intersect(other) for one, other in pairs)))


def _denials(vnfs: Sequence[Vnf]) -> list[Match]:
    return [denial for vnf in vnfs for denial in vnf.behaviour.denials()]


def _allow_lists(vnfs: Sequence[Vnf]) -> list[tuple[Match, ...]]:
    return [allowed for vnf in vnfs if (allowed := vnf.behaviour.allowances()) is not None]
