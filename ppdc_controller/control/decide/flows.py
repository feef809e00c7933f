"""Turns the switches' counters into flows between the nodes that the packets really reach."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from ppdc_controller.control.traffic.rates import Active
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.demand import Flow

Pairs = dict[tuple[str, str], float]
"""Rates by source and destination."""


def counted_flows(
    rates: Active,
    classes: Mapping[int, tuple[Chain, bool]],
    nodes: Mapping[str, str],
    switches: Mapping[int, str],
) -> Iterator[Flow]:
    """`classes` has the chain and direction for each id, and `nodes` the node for each address.

    An aggregate ends at its source, which is a switch for hosts that are not tracked.
    """
    addresses = {number: chain.addresses for number, (chain, _) in classes.items()}
    pairs: dict[int, Pairs] = {number: defaultdict(float) for number in classes}
    for dpid, part in rates.parts.items():
        for (number, src, dst), rate in part.items():
            if number in classes and dpid in switches:
                start = nodes.get(src, switches[dpid])
                end = dst if dst in addresses[number] else nodes.get(dst, start)
                pairs[number][start, end] += rate  # two switches count a host that moved
    ways = {(chain.name, reply): pairs[number] for number, (chain, reply) in classes.items()}
    for chain in (chain for chain, reply in classes.values() if not reply):
        forward, back = ways[chain.name, False], ways.get((chain.name, True), {})
        if service := chain.service:
            backends = [each for each in service.backends if each in nodes]
            forward = _resolved(forward, service.address, _to_backends(back, backends), backends)
        if chain.source_address:
            back = _resolved(back, chain.source_address, forward)
        for address in chain.listen_addresses:  # it calls those that answer it
            forward = _resolved(
                forward, address, {e: r for e, r in back.items() if e[1] == address}
            )
            back = _resolved(back, address, forward)
        own = chain.addresses
        for reply, found in ((False, forward), (True, back)):
            for (src, dst), rate in found.items():
                yield Flow(src, src if dst in own else dst, rate, chain.name, reply)


def _to_backends(replies: Pairs, backends: Sequence[str]) -> Pairs:
    """If no backend is a known host, they are behind the gateways that the replies come from."""
    known = set(backends)
    return {ends: rate for ends, rate in replies.items() if ends[0] in known or not known}


def _resolved(pairs: Pairs, address: str, opposite: Pairs, others: Sequence[str] = ()) -> Pairs:
    """With what each node sends to `address` shared among those that send to it, by their rates.

    If none does, it is shared among all the senders in `opposite`, or else evenly among `others`.
    """
    senders: dict[str, dict[str, float]] = defaultdict(dict)
    everyone: dict[str, float] = defaultdict(float)
    for (src, dst), rate in opposite.items():
        senders[dst][src] = rate
        everyone[src] += rate
    found: Pairs = defaultdict(float)
    for (src, dst), rate in pairs.items():
        weights = {dst: 1.0}
        if dst == address:
            weights = senders.get(src) or everyone or dict.fromkeys(others, 1.0) or weights
        total = sum(weights.values())
        for end, weight in weights.items():
            found[src, end] += rate * weight / total
    return found
