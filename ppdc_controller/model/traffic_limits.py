"""The ordinary traffic that a chain treats otherwise than a plain switch would.

The names are those of the manual's table of limits, which tests/catalogue checks on a network.
"""

from collections.abc import Iterator, Sequence

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.match import families


def traffic_limits(chains: Sequence[Chain], ipv6: bool = False) -> Iterator[str]:
    """A line for the log about each VNF or chain whose match takes such traffic."""
    for position, chain in enumerate(chains):
        for vnf in chain.vnfs:
            names = [name for name, to in vnf.behaviour.limits() if chain.match.intersect(to)]
            if names:
                yield (
                    f"{vnf.type} {vnf.name} of chain {chain.name} is not transparent to: "
                    f"{'; '.join(dict.fromkeys(names))} (see Limits in the manual)"
                )
        for family in families(ipv6):
            if rival := _rival_for_fragments(chain, chains[position + 1 :], family):
                traffic, hidden = ("UDP", "ports") if family == 4 else ("IPv6", "a protocol")
                yield (
                    f"chain {chain.name} matches {hidden}, which fragments do not show, so "
                    f"{traffic} in fragments is dropped where it also fits chain {rival.name}; "
                    "to let it pass, give the two chains different prefixes"
                )


def _rival_for_fragments(chain: Chain, later: Sequence[Chain], family: int) -> Chain | None:
    mine = chain.match.in_fragments(family)
    if mine == chain.match or (family == 4 and mine.protocol != "udp"):  # TCP avoids fragments
        return None
    ways = [mine, mine.reversed()][: 1 + chain.symmetric]
    for other in later:
        if any(way.intersect(other.match.in_fragments(family), family) for way in ways):
            return other
    return None
