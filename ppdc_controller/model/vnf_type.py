"""What a type of VNF declares, and what the agent gives it to build an instance with."""

from collections.abc import Sequence
from typing import ClassVar, Literal, NamedTuple, Protocol

from ppdc_controller.model.schema import Strict

INSIDE = ("ingress", "egress")  # an instance's two interfaces
PROBE_TYPE = 0x88B5  # IEEE's EtherType for local experiments
FABRIC_MAC = "02:70:70:64:63:01"
"""The MAC address of every VNF's `address`. A packet that leaves its chain for this one is
delivered by its IP address."""


class Service(NamedTuple):
    address: str
    backends: tuple[str, ...]


class System(Protocol):
    """Acts as root in one instance's network namespace. `agent/system.py` implements it."""

    def run(self, *command: str, stdin: str = "") -> str: ...
    def batch(self, tool: str, lines: Sequence[str]) -> None: ...
    def sysctl(self, name: str, value: int) -> None: ...
    def disable_offloads(self, interface: str) -> None: ...
    def exists(self, path: str) -> bool: ...


class VnfType(Strict):
    """A bridge between the two interfaces, for IP only. A subclass's fields are its keys.

    Each key needs a default, and types that share a key must declare it alike.
    """

    state: ClassVar[Literal["none", "conntrack", "counters", "objects", "program"]] = "none"
    trial: ClassVar[dict[str, object] | None] = None  # keys with which `ppdc doctor` starts one
    needs_replies: ClassVar[bool] = False  # so its chain must be symmetric

    def check(self) -> None:
        """Raises ValueError if the keys do not make a working VNF."""

    def program_name(self, default: str) -> str | None:
        """The entry of the agent's configuration that an instance runs, if any."""
        return None

    def source_address(self) -> str | None:
        """The address that it gives to clients' packets, if it translates theirs."""
        return None

    def service(self) -> Service | None:
        """The address that clients call, and those that it sends their packets on to."""
        return None

    def drain_seconds(self) -> float:
        """How long an old instance may finish the connections that end in it; 0 if none do."""
        return 0.0

    def replica_keys(self, number: int, count: int) -> dict[str, object]:
        """The keys that differ for one of `count` replicas. Raises ValueError if too many."""
        return {}

    def ruleset(self, system: System) -> str:
        return ""

    def prepare(self, system: System) -> None:
        """Runs after the ruleset is loaded and before packets pass."""

    def set_mtu(self, system: System, mtu: int) -> None:
        """Runs before the interfaces' MTU is raised above 1,500, which may be at any time."""

    def build(self, system: System) -> None:
        gate = f"""table bridge gate {{ chain forward {{
            type filter hook forward priority -200; policy drop;
            ether type ip accept
            ether type ip6 accept
            ether type {PROBE_TYPE} meta priority set 1:0 accept
        }}; }}\n"""
        lines = ["link add wire type bridge stp_state 0 forward_delay 0 mcast_snooping 0"]
        for port in INSIDE:
            # Both directions may enter by one port, which would mislead a learning bridge.
            lines += [
                f"link set {port} master wire",
                f"link set {port} type bridge_slave learning off",
            ]
        system.run("nft", "-f", "-", stdin=gate + self.ruleset(system))
        self.prepare(system)
        system.batch("ip", [*lines, "link set wire arp off up"])
