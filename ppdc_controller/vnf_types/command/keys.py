"""The keys of a command."""

from collections.abc import Mapping
from typing import Literal

from ppdc_controller.model.schema import Name, Seconds, unless_default
from ppdc_controller.model.vnf_type import Limits, VnfType
from ppdc_controller.vnf_types.conntrack.keys import LIMITS_OF_A_HOP, Address

_LISTEN_DRAIN_SECONDS = 300.0


class Command(VnfType):
    program: Name | None = None
    drain: Seconds | None = None
    attach: Literal["wire", "router", "listen", "tap"] = unless_default("wire")
    address: Address | None = None

    allotted = {"calling_block": range(16)}  # a listening instance's share of CALLING_PORTS

    def check(self) -> None:
        if self.attach == "listen" and self.address is None:
            raise ValueError("attach: listen needs an address, which no host has")
        if self.attach != "listen" and self.address is not None:
            raise ValueError("a command's address needs attach: listen")

    def attachment(self) -> str:
        return self.attach

    def program_name(self, default: str) -> str:
        return self.program or default

    def drain_seconds(self) -> float:
        return self.drain or (_LISTEN_DRAIN_SECONDS if self.attach == "listen" else 0.0)

    def limits(self) -> Limits:
        return LIMITS_OF_A_HOP if self.attach == "router" else ()

    def listen_address(self) -> str | None:
        return self.address

    def allotments(self) -> Mapping[str, range]:
        return self.allotted if self.attach == "listen" else {}
