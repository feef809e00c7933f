"""The ordinary traffic that a chain treats otherwise than a plain switch would.

The names are those of the manual's table of limits, which tests/catalogue checks on a network.
"""

from collections.abc import Iterator, Sequence

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.match import Match, families
from ppdc_controller.model.vnf_type import VnfType
from ppdc_controller.model.vnf_types.balancer import Balancer
from ppdc_controller.model.vnf_types.cache import Cache
from ppdc_controller.model.vnf_types.nat import Nat

_Limits = Sequence[tuple[str, Match]]  # each with packets that a chain must take for it to matter


def _to(protocol: str, ports: int | str | None = None) -> Match:
    return Match.model_validate({"protocol": protocol, "dst_port": ports})


_CLIENT_PORTS = "32768-60999"
_ROUTED: _Limits = (
    ("traceroute", _to("udp", "33434-33534")),
    ("a TTL of 255", _to("udp")),
    ("a TTL of 255", _to("tcp", 179)),
)
_NAT: _Limits = (
    *_ROUTED,
    ("active FTP", _to("tcp", 21)),
    ("TFTP", _to("udp", 69)),
    ("a connection from the server to the client", _to("tcp", _CLIENT_PORTS)),
    ("a simultaneous open", _to("tcp", _CLIENT_PORTS)),
    *(("two clients of a protocol without ports", Match(protocol=n)) for n in (4, 47, 50)),
)
_BALANCER: _Limits = (*_ROUTED, ("passive FTP", _to("tcp", 21)), ("TFTP", _to("udp", 69)))
_CACHE = (
    "a server that speaks first on an HTTP port",
    "a closed HTTP port",
    "HTTP with TCP Fast Open",
    "the client's source port",
)


def _limits(kind: VnfType) -> _Limits:
    if isinstance(kind, Cache):
        return [(name, _to("tcp", port)) for name in _CACHE for port in kind.http_ports]
    return _NAT if isinstance(kind, Nat) else _BALANCER if isinstance(kind, Balancer) else ()


def traffic_limits(chains: Sequence[Chain], ipv6: bool = False) -> Iterator[str]:
    """A line for the log about each VNF or chain whose match takes such traffic."""
    for position, chain in enumerate(chains):
        for vnf in chain.vnfs:
            names = [name for name, to in _limits(vnf.behaviour) if chain.match.intersect(to)]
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
