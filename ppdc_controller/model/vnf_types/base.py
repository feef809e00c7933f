"""What a type of VNF declares, and what the agent gives it to build an instance with."""

from collections.abc import Sequence
from typing import ClassVar, Literal, Protocol

from ppdc_controller.model.schema import Strict

INSIDE = ("ingress", "egress")  # an instance's two interfaces
PROBE_TYPE = 0x88B5  # IEEE's EtherType for local experiments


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

    state: ClassVar[Literal["none", "conntrack", "counters", "program"]] = "none"
    trial: ClassVar[dict[str, object] | None] = None  # keys with which `ppdc doctor` starts one

    def check(self) -> None:
        """Raises ValueError if the keys do not make a working VNF."""

    def program_name(self, default: str) -> str | None:
        """The entry of the agent's configuration that an instance runs, if any."""
        return None

    def ruleset(self, system: System) -> str:
        return ""

    def prepare(self, system: System) -> None:
        """Runs after the ruleset is loaded and before packets pass."""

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
