"""Which packets a chain or a firewall rule is about."""

import ipaddress
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from ppdc_controller.model.schema import Strict

PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "sctp": 132}
ICMPV6 = 58
ALL_PORTS = (0, 65535)

Box = Sequence[tuple[int, int]]
"""A range for each of the addresses, the ports and the protocol."""

_Network = ipaddress.IPv4Network | ipaddress.IPv6Network
_network = lru_cache(maxsize=4096)(ipaddress.ip_network)
_EVERYWHERE = {4: "0.0.0.0/0", 6: "::/0"}


def families(ipv6: bool) -> tuple[int, ...]:
    """The versions of IP that a fabric carries."""
    return (4, 6) if ipv6 else (4,)


def _family(prefix: Any) -> int:
    return 6 if isinstance(prefix, str) and ":" in prefix else 4


def _prefix(value: Any) -> str:
    try:
        if not isinstance(value, str) or "%" in value:  # after a %, Python accepts any text
            raise ValueError
        network = ipaddress.ip_interface(value.strip())
    except ValueError:
        expected = f"an IPv{_family(value)} address or prefix"
        raise ValueError(f"expected {expected}, not {value!r}") from None
    if network.ip != network.network.network_address:
        raise ValueError(f"{value} has host bits set; did you mean {network.network}?")
    return str(network.network)


def _protocol(value: Any) -> int | str:
    number = value
    if isinstance(value, str):
        number = int(value) if re.fullmatch("[0-9]{1,3}", value) else PROTOCOLS.get(value.lower())
    if type(number) is not int or not 0 <= number <= 255:
        raise ValueError(f"expected {', '.join(PROTOCOLS)} or a number to 255, not {value!r}")
    return next((name for name, known in PROTOCOLS.items() if known == number), number)


def _ports(value: Any) -> int | str:
    is_pair = isinstance(value, list | tuple) and len(value) == 2
    text = f"{value[0]}-{value[1]}" if is_pair else str(value)
    found = re.fullmatch(r"\s*([0-9]{1,5})\s*(?:[-:]\s*([0-9]{1,5})\s*)?", text)
    if not found or not int(found[1]) <= int(found[2] or found[1]) <= 65535:
        raise ValueError(f"expected a port such as 80 or a range such as 8000-8099, not {value!r}")
    low, high = int(found[1]), int(found[2] or found[1])
    return low if low == high else f"{low}-{high}"


Prefix = Annotated[str, BeforeValidator(_prefix), Field(examples=["10.0.0.0/24"])]
_Protocol = Annotated[int | str, BeforeValidator(_protocol), Field(examples=["tcp"])]
PortRange = Annotated[
    int | str,
    BeforeValidator(_ports, json_schema_input_type=int | str | list[int | str]),
    Field(examples=[80, "8000-8099"]),
]


class Match(Strict):
    """Every key that is given must hold. Values are normalised, so they are safe in a ruleset.

    With no prefix it covers IPv4 and IPv6, and `icmp` means each one's own ICMP.
    """

    src: Prefix | None = None
    dst: Prefix | None = None
    protocol: _Protocol | None = None
    src_port: PortRange | None = None
    dst_port: PortRange | None = None

    @model_validator(mode="after")
    def _ports_need_a_protocol(self) -> "Match":
        if self.has_ports and self.protocol not in ("tcp", "udp", "sctp"):
            raise ValueError("a port needs the protocol tcp, udp or sctp")
        return self

    @model_validator(mode="after")
    def _one_family(self) -> "Match":
        if self.src and self.dst and _family(self.src) != _family(self.dst):
            raise ValueError(
                f"src is IPv{_family(self.src)} and dst is IPv{_family(self.dst)}, "
                "which no packet is; write one match for each"
            )
        return self

    @property
    def family(self) -> int | None:
        """The version of IP that its prefixes hold it to, if it has any."""
        return _family(prefix) if (prefix := self.src or self.dst) else None

    def applies_to(self, family: int) -> bool:
        return self.family in (None, family)

    @property
    def has_ports(self) -> bool:
        return self.src_port is not None or self.dst_port is not None

    def protocol_number(self, family: int) -> int | None:
        if (self.protocol, family) == ("icmp", 6):
            return ICMPV6
        return PROTOCOLS[self.protocol] if isinstance(self.protocol, str) else self.protocol

    def networks(self, family: int) -> tuple[_Network, _Network]:
        return _network(self.src or _EVERYWHERE[family]), _network(self.dst or _EVERYWHERE[family])

    def reversed(self) -> "Match":
        """The replies to these packets."""
        return self.model_copy(
            update={
                "src": self.dst,
                "dst": self.src,
                "src_port": self.dst_port,
                "dst_port": self.src_port,
            }
        )

    def in_fragments(self, family: int) -> "Match":
        """The part of this match that a switch can check in every fragment."""
        hidden = ["src_port", "dst_port"] + ["protocol"] * (family == 6)
        return self.model_copy(update=dict.fromkeys(hidden))

    def covers(self, other: "Match", ipv6: bool = False) -> bool:
        return other.within([self], ipv6)

    def within(self, others: Sequence["Match"], ipv6: bool = False) -> bool:
        """Whether the others, between them, cover these packets. Gives up as False if intricate.

        `ipv6` says whether these include IPv6 packets when no prefix tells.
        """
        for family in (self.family,) if self.family else families(ipv6):
            rest = [self.ranges(family)]
            cuts = [other.ranges(family) for other in others if other.applies_to(family)]
            corner = [(high, high) for _, high in rest[0]]
            if all(_minus(corner, cut) for cut in cuts):  # one packet usually shows it
                return False
            for cut in cuts:
                rest = [piece for box in rest for piece in _minus(box, cut)]
                if len(rest) > 2000:
                    return False
            if rest:
                return False
        return True

    def intersect(self, other: "Match", family: int = 4) -> "Match | None":
        """The packets of this version of IP that are in both, if there are any."""
        if not (self.applies_to(family) and other.applies_to(family)):
            return None
        ranges = []
        for mine, theirs in zip(self.ranges(family), other.ranges(family), strict=True):
            if mine[1] < theirs[0] or theirs[1] < mine[0]:
                return None
            ranges.append((max(mine[0], theirs[0]), min(mine[1], theirs[1])))
        src, dst = (
            min(filter(None, both), key=_size, default=_EVERYWHERE[family])
            for both in ((self.src, other.src), (self.dst, other.dst))
        )
        src_port, dst_port = (
            None if ports == ALL_PORTS else _ports(ports) for ports in ranges[2:4]
        )
        protocol = other.protocol if self.protocol is None else self.protocol
        ports = {"src_port": src_port, "dst_port": dst_port}
        # These values are normal already, and checking them again would be most of the work.
        return self.model_copy(update={"src": src, "dst": dst, "protocol": protocol, **ports})

    def ranges(self, family: int) -> Box:
        number = self.protocol_number(family)
        return (
            span(self.src or _EVERYWHERE[family]),
            span(self.dst or _EVERYWHERE[family]),
            port_range(self.src_port),
            port_range(self.dst_port),
            (0, 255) if number is None else (number, number),
        )


@lru_cache(maxsize=16384)
def span(prefix: str) -> tuple[int, int]:
    """Its first and last address."""
    network = _network(prefix)
    first = int(network.network_address)
    return first, first + (1 << network.max_prefixlen - network.prefixlen) - 1


def _size(prefix: str) -> int:
    first, last = span(prefix)
    return last - first


def _minus(box: Box, cut: Box) -> list[Box]:
    if any(a[1] < b[0] or b[1] < a[0] for a, b in zip(box, cut, strict=True)):
        return [box]
    pieces: list[Box] = []
    box = list(box)
    for axis, (low, high) in enumerate(cut):
        first, last = box[axis]
        for outside in ((first, low - 1), (high + 1, last)):
            if outside[0] <= outside[1]:
                pieces.append([*box[:axis], outside, *box[axis + 1 :]])
        box[axis] = max(first, low), min(last, high)
    return pieces


@lru_cache(maxsize=4096)
def port_range(ports: int | str | None) -> tuple[int, int]:
    """The first and last port of a Match's `src_port` or `dst_port`."""
    if ports is None:
        return ALL_PORTS
    low, _, high = str(ports).partition("-")
    return int(low), int(high or low)
