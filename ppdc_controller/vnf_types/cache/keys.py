"""The keys of a cache."""

from typing import Annotated

from pydantic import Field

from ppdc_controller.model.schema import Bytes, Seconds
from ppdc_controller.model.vnf_type import Limits, VnfType, packets_to

_LEAST_STORAGE = 1e6
_LIMITS = (
    "a server that speaks first on an HTTP port",
    "a closed HTTP port",
    "HTTP with TCP Fast Open",
    "the client's source port",
)


class Cache(VnfType):
    http_ports: tuple[Annotated[int, Field(ge=1, le=65535, strict=True)], ...] = Field(
        default=(80,), min_length=1, max_length=64
    )
    storage: Bytes = 256e6
    drain: Seconds | None = None

    trial = {}
    # Caches in series call origins from one client's address. Each has its own block of source
    # ports, below those that clients choose, so that no two connections look alike.
    allotted = {"port_block": range(7)}

    def check(self) -> None:
        if self.storage < _LEAST_STORAGE:
            raise ValueError("a cache's storage must be at least 1MB")

    def drain_seconds(self) -> float:
        return self.drain or 60.0

    def limits(self) -> Limits:
        return [(name, packets_to("tcp", port)) for name in _LIMITS for port in self.http_ports]
