"""Which packets a chain or a firewall rule is about."""

import ipaddress
import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from ppdc_controller.model.schema import Strict

PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "sctp": 132}
ALL_PORTS = (0, 65535)


def _prefix(value: Any) -> str:
    try:
        network = ipaddress.IPv4Interface(value.strip())
    except (ValueError, AttributeError):
        raise ValueError(f"expected an IPv4 address or prefix, not {value!r}") from None
    if network.ip != network.network.network_address:
        raise ValueError(f"{value} has host bits set; did you mean {network.network}?")
    return str(network.network)


def _protocol(value: Any) -> int | str:
    number = PROTOCOLS.get(value.lower()) if isinstance(value, str) else value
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


_Prefix = Annotated[str, BeforeValidator(_prefix), Field(examples=["10.0.0.0/24"])]
_Protocol = Annotated[int | str, BeforeValidator(_protocol), Field(examples=["tcp"])]
_Ports = Annotated[int | str, BeforeValidator(_ports), Field(examples=[80, "8000-8099"])]


class Match(Strict):
    """Every key that is given must hold. Values are normalised, so they are safe in a ruleset."""

    src: _Prefix | None = None
    dst: _Prefix | None = None
    protocol: _Protocol | None = None
    src_port: _Ports | None = None
    dst_port: _Ports | None = None

    @model_validator(mode="after")
    def _ports_need_a_protocol(self) -> "Match":
        if self.has_ports and self.protocol not in ("tcp", "udp", "sctp"):
            raise ValueError("a port needs the protocol tcp, udp or sctp")
        return self

    @property
    def has_ports(self) -> bool:
        return self.src_port is not None or self.dst_port is not None


def port_range(ports: int | str | None) -> tuple[int, int]:
    """The first and last port of a Match's `src_port` or `dst_port`."""
    if ports is None:
        return ALL_PORTS
    low, _, high = str(ports).partition("-")
    return int(low), int(high or low)
