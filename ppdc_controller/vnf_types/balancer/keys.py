"""The keys of a balancer."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from ppdc_controller.model.schema import Seconds, require_unique, unless_default
from ppdc_controller.model.vnf_type import Limits, Service, packets_to
from ppdc_controller.vnf_types.conntrack.keys import Address, AddressPair, Translator


class Balancer(Translator):
    address: Address | None = None
    backends: tuple[Address, ...] = Field(default=(), max_length=64)
    draining: tuple[Address, ...] = unless_default((), max_length=64)  # get no new connections
    retry_after: Seconds = Field(default=10.0, ge=1, le=86400)

    trial = {"address": "192.0.2.1", "backends": ["192.0.2.2", "192.0.2.3"]}

    def check(self) -> None:
        if self.address is None or not self.backends:
            raise ValueError("a balancer needs an address, which no host has, and backends")
        require_unique(self.backends, "backends are")
        require_unique(self.draining, "draining backends are")
        if both := sorted(set(self.backends) & set(self.draining)):
            raise ValueError(f"{both[0]} is draining, so take it out of backends")
        if self.address in self.all_backends:
            raise ValueError(f"{self.address} cannot be both the address and a backend")

    @property
    def all_backends(self) -> tuple[str, ...]:
        """Those that may have connections."""
        return (*self.backends, *self.draining)

    def service(self) -> Service | None:
        return Service(self.address, self.all_backends) if self.address else None

    def would_translate(self, sent: AddressPair, seen: AddressPair) -> bool:
        return seen.dst in self.all_backends if sent.dst == self.address else seen == sent

    def limits(self) -> Limits:
        own = ("passive FTP", packets_to("tcp", 21)), ("TFTP", packets_to("udp", 69))
        return (*super().limits(), *own)

    def report(self, counters: Mapping[str, Any]) -> dict[str, Any]:
        backends = [
            {
                "address": address,
                "healthy": address not in counters["dead_backends"],
                "dead_services": counters["dead_backends"].get(address, []),
                "connections": counters["rules"].get(address),
            }
            for address in self.all_backends
        ]
        for each in backends[len(self.backends) :]:
            left = counters["draining"].get(each["address"], 0)
            each.update(draining=True, open_connections=left)
        return {"backends": backends} if counters["conntrack"] else {}
