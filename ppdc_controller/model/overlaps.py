"""Warnings for chains whose matches overlap, where the first match wins."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, product, starmap

from ppdc_controller.model.chain import Chain, TrafficClass, Vnf, traffic_classes
from ppdc_controller.model.match import Box, Match, families, port_range

_TCP = Match(protocol="tcp")
_CLIENT_PORTS = 32768  # and up
_MOST_PAIRS = 20_000


def overlaps(chains: Iterable[Chain], ipv6: bool = False) -> list[str]:
    """At most one of each kind for a chain, and no other if it can never match."""
    order, found = traffic_classes(chains), []
    for chain in {each.chain.name: each.chain for each in order}.values():
        own = [position for position, each in enumerate(order) if each.chain is chain]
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


def _shadow(order: Sequence[TrafficClass], own: Sequence[int], ipv6: bool) -> str | None:
    """Whether all packets of one of the chain's directions go to earlier classes."""
    for position in sorted(own, key=lambda each: order[each].reply):
        chain, reply, match = order[position]
        if not match.within([each.match for each in order[:position]], ipv6):
            continue
        earlier = [
            each
            for each in order[:position]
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


def _stolen_replies(order: Sequence[TrafficClass], position: int) -> Iterator[str]:
    """Replies that miss the balancer keep the backend's address, so the client refuses them."""
    chain, _, requests = order[position]
    assert chain.service
    if requests.has_ports and requests.src_port is None:  # spares most of the work below
        requests = requests.model_copy(update={"src_port": f"{_CLIENT_PORTS}-65535"})
    by_backend = {
        backend: requests.model_copy(update={"dst": f"{backend}/32"}).reversed()
        for backend in chain.service.backends
    }
    hull = _hull(list(by_backend.values()))
    near = [other for other in order[:position] if _meets(hull, other.match.ranges(4))]
    for backend, replies in by_backend.items():
        for other in near:
            if (taken := other.match.intersect(replies)) and _is_usual(taken.reversed()):
                asked = taken.reversed().model_copy(update={"dst": requests.dst})
                if not asked.within([each.match for each in order[:position]]):
                    yield (
                        f"chain {other.chain.name} takes replies of the backend {backend} from "
                        f"chain {chain.name}, which breaks those connections; narrow the matches "
                        "by protocol and port"
                    )


def _skipped_denials(order: Sequence[TrafficClass], own: Sequence[int]) -> Iterator[str]:
    chain = order[own[0]].chain
    assert chain.service
    direct = [chain.match.model_copy(update={"dst": f"{ip}/32"}) for ip in chain.service.backends]
    direct = [each for each in direct if not chain.match.covers(each)]
    replies = [each.reversed() for each in direct]
    hulls, kept = [_hull(each) for each in (direct, replies) if each], _denials(chain.vnfs)
    direct += replies
    later = order[own[-1] + 1 :]
    # A balancer's chain has a class for each backend, so its rules are looked at once for all.
    at_stake, has_allow_list = {}, {}
    for name, vnfs in {each.chain.name: each.chain.vnfs for each in later}.items():
        boxes = ((each, each.ranges(4)) for each in _denials(vnfs) if each not in kept)
        at_stake[name] = [
            box
            for each, box in boxes
            if any(_meets(hull, box) for hull in hulls) and not each.within(kept)
        ]
        has_allow_list[name] = bool(_allow_lists(vnfs))
    for other in later:
        name = other.chain.name
        if not (at_stake[name] or has_allow_list[name]):
            continue
        taken = other.match.ranges(4)
        near = [hull for hull in hulls if _meets(hull, taken)]
        denials = [each for each in at_stake[name] if _meets(taken, each)]
        if not (near and has_allow_list[name]) and not any(starmap(_meets, product(near, denials))):
            continue  # which spares the work for each backend
        if any(_avoid_denial(packets, other, chain.vnfs) for packets in direct):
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


def _one_way_firewall(order: Sequence[TrafficClass], own: Sequence[int]) -> Iterator[str]:
    """A firewall passes TCP only if it sees both directions."""
    chain = order[own[0]].chain
    if not any(vnf.type == "firewall" for vnf in chain.vnfs):
        return
    effect = f"the firewall of chain {chain.name} sees one direction alone, and so drops TCP"
    match = chain.match
    if not chain.symmetric and match.protocol == "tcp" and match.src_port != match.dst_port:
        yield f"{effect}; set symmetric: true"
    earlier = order[: own[0]]
    for other in (each for each in earlier if not each.chain.symmetric):
        replies = other.match.reversed().intersect(match)
        passing = replies and replies.intersect(_TCP)
        if replies and not passing and not all(map(replies.within, _allow_lists(chain.vnfs))):
            passing = replies
        if not (passing and _is_usual(passing.reversed())):
            continue
        if not passing.within([each.match for each in earlier]):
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


def _hull(matches: Sequence[Match]) -> Box:
    """The smallest box around their IPv4 packets."""
    axes = zip(*(each.ranges(4) for each in matches), strict=True)
    return [(min(low for low, _ in spans), max(high for _, high in spans)) for spans in axes]


def _meets(box: Box, other: Box) -> bool:
    return all(a[0] <= b[1] and b[0] <= a[1] for a, b in zip(box, other, strict=True))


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
