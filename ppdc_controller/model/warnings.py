"""What a valid configuration does that its author is unlikely to mean."""

from collections.abc import Iterable, Iterator, Sequence

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import Config
from ppdc_controller.model.match import Match
from ppdc_controller.model.overlaps import overlaps

_EXTENSION_HEADERS = 0, 43, 44, 51, 60


def config_warnings(config: Config) -> list[str]:
    ipv6 = config.fabric.ipv6
    by_family = _ipv4_alone if ipv6 else _ipv6_unused
    return [*overlaps(config.chains, ipv6), *by_family(config.chains)]


def _ipv6_unused(chains: Sequence[Chain]) -> Iterator[str]:
    cure = "IPv6 is off; set fabric.ipv6: true"
    for chain in chains:
        if chain.match.family == 6:
            yield f"chain {chain.name} can never match: it has an IPv6 prefix and {cure}"
        for firewall, denials in _denials(chain):
            if any(denial.family == 6 for denial in denials):
                yield f"{firewall} denies an IPv6 prefix, but {cure}"


def _ipv4_alone(chains: Sequence[Chain]) -> Iterator[str]:
    for chain in chains:
        if chain.match.protocol in _EXTENSION_HEADERS:
            yield (
                f"chain {chain.name} matches no IPv6: there, protocol {chain.match.protocol} is "
                "an extension header, and switches match the protocol behind it"
            )
        elif chain.match.family == 4 and _without_twin(
            [chain.match], (other.match for other in chains if _types(other) == _types(chain))
        ):
            yield (
                f"chain {chain.name} covers IPv4 alone and fabric.ipv6 is on, so the same hosts "
                "can avoid it over IPv6; add a chain like it for their IPv6 prefixes"
            )
        for firewall, denials in _denials(chain) if _passes_ipv6(chain) else ():
            if alone := _without_twin(denials, denials):
                more = f" and {len(alone) - 1} more" * (len(alone) > 1)
                yield (
                    f"{firewall} denies {alone[0].src or alone[0].dst}{more} for IPv4 alone and "
                    "fabric.ipv6 is on; add the same denial for the hosts' IPv6 prefixes"
                )


def _passes_ipv6(chain: Chain) -> bool:
    lists = ((chain.match,), *(vnf.behaviour.allowances() for vnf in chain.vnfs))
    return all(any(m.applies_to(6) for m in each) for each in lists if each is not None)


def _denials(chain: Chain) -> Iterator[tuple[str, tuple[Match, ...]]]:
    for vnf in chain.vnfs:
        if denials := vnf.behaviour.denials():
            yield f"{vnf.type} {vnf.name} of chain {chain.name}", denials


def _without_twin(matches: Iterable[Match], others: Iterable[Match]) -> list[Match]:
    """Those on IPv4 prefixes for which no other does the same, or more, on IPv6."""
    twins = {(_service(other), _ends(other, 6)) for other in others if other.applies_to(6)}
    return [
        match
        for match in matches
        if match.family == 4
        and twins.isdisjoint((_service(match), ends) for ends in (_ends(match, 4), (False, False)))
    ]


def _service(match: Match) -> tuple[object, ...]:
    return match.protocol_number(6), match.src_port, match.dst_port


def _ends(match: Match, family: int) -> tuple[bool, ...]:
    """Whether it narrows the source, and the destination."""
    return tuple(network.prefixlen > 0 for network in match.networks(family))


def _types(chain: Chain) -> tuple[str, ...]:
    return tuple(vnf.type for vnf in chain.vnfs)
