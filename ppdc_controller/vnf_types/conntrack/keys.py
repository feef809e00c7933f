"""What the keys of the NAT and the balancer have in common."""

from ipaddress import IPv4Address
from typing import Annotated, NamedTuple

from pydantic import AfterValidator

from ppdc_controller.model.vnf_type import Limits, VnfType, packets_to

LIMITS_OF_A_HOP: Limits = (
    ("traceroute", packets_to("udp", "33434-33534")),
    ("a TTL of 255", packets_to("udp")),
    ("a TTL of 255", packets_to("tcp", 179)),
)


class AddressPair(NamedTuple):
    src: str
    dst: str


def _unicast(text: str) -> str:
    try:
        address = IPv4Address(text)
    except ValueError:
        raise ValueError(f"expected an IPv4 address, not {text!r}") from None
    if not 0 < address.packed[0] < 224 or address.is_loopback:
        raise ValueError(f"{address} is not an address that a host could have")
    return str(address)


Address = Annotated[str, AfterValidator(_unicast)]


class Translator(VnfType):
    needs_replies = True
    tracks_connections = True

    def would_translate(self, sent: AddressPair, seen: AddressPair) -> bool:
        """Whether a connection that another instance translated so is right under these keys."""
        raise NotImplementedError

    def limits(self) -> Limits:
        return LIMITS_OF_A_HOP
