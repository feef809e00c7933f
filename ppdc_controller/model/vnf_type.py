"""What a type of VNF declares to the controller. The types themselves are in `vnf_types/`."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from ppdc_controller.model.match import Match
from ppdc_controller.model.schema import Strict

INSIDE = ("ingress", "egress")  # an instance's two interfaces
PROBE_TYPE = 0x88B5  # IEEE's EtherType for local experiments
FABRIC_MAC = "02:70:70:64:63:01"
"""The MAC address of every VNF's `address`. A packet that leaves its chain for this one is
delivered by its IP address."""
CALLING_PORTS = range(32768, 65536)
"""A listening program calls hosts from these, so that a switch can tell their replies from its
clients' requests."""


Limits = Sequence[tuple[str, Match]]
"""Names from the manual's table of limits, each with the packets that it concerns."""


def packets_to(protocol: str, ports: int | str | None = None) -> Match:
    return Match.model_validate({"protocol": protocol, "dst_port": ports})


class Service(NamedTuple):
    address: str
    backends: tuple[str, ...]


class VnfType(Strict):
    """A subclass's fields are its type's keys. This base class is the waypoint.

    Each key needs a default, and types that share a key must declare it alike.
    """

    trial: ClassVar[dict[str, object] | None] = None  # keys with which `ppdc doctor` starts one
    needs_replies: ClassVar[bool] = False  # so its chain must be symmetric
    tracks_connections: ClassVar[bool] = False
    reconfigurable: ClassVar[frozenset[str]] = frozenset()  # keys that a running instance can take
    allotted: ClassVar[Mapping[str, range]] = {}
    """Numbers that should differ between its instances, by their keys in the agent's protocol."""

    def check(self) -> None:
        """Raises ValueError if the keys do not make a working VNF."""

    def attachment(self) -> str | None:
        """The file in its folder `attach` that has its data plane, if the type has several."""
        return None

    def rate_limit(self) -> float | None:
        """The bytes a second that it holds traffic to, if any."""
        return None

    def program_name(self, default: str) -> str | None:
        """The entry of the agent's configuration that an instance runs, if any."""
        return None

    def source_address(self) -> str | None:
        """The address that it gives to clients' packets, if it translates theirs."""
        return None

    def service(self) -> Service | None:
        """The address that clients call, and those that it sends their packets on to."""
        return None

    def listen_address(self) -> str | None:
        """The address at which clients' connections end, and from which it opens its own."""
        return None

    def allotments(self) -> Mapping[str, range]:
        """Those of `allotted` that an instance with these keys needs."""
        return self.allotted

    def drain_seconds(self) -> float:
        """How long an old instance may finish the connections that end in it; 0 if none do."""
        return 0.0

    def replica_keys(self, number: int, count: int) -> dict[str, object]:
        """The keys that differ for one of `count` replicas. Raises ValueError if too many."""
        return {}

    def denials(self) -> tuple[Match, ...]:
        """The connections that it is configured to refuse."""
        return ()

    def allowances(self) -> tuple[Match, ...] | None:
        """The only connections that it passes, if it has such a list. Denials still apply."""
        return None

    def limits(self) -> Limits:
        """The ordinary traffic that it treats otherwise than a plain switch would."""
        return ()

    def report(self, counters: Mapping[str, Any]) -> dict[str, Any]:
        """Its own keys of an instance in /vnfs, from what the agent has counted."""
        return {}
