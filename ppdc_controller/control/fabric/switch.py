"""What the control logic needs from a connected switch."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol

from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.steering.rules import Key, Rule
from ppdc_controller.steering.update import Change


class SwitchError(UnavailableError):
    """The switch hung up or did not answer."""


class Role(IntEnum):
    """With OpenFlow's numbers. An equal may change the switch, as the master may."""

    EQUAL = 1
    MASTER = 2
    SLAVE = 3


class PortState(NamedTuple):
    name: str
    mac: str
    up: bool


class PortCounters(NamedTuple):
    tx_bytes: int
    rx_packets: int
    rx_bytes: int


FlowKey = tuple[int, str, str]
"""A traffic class's id, a source and a destination, which is empty for flows in aggregate.

Not a named tuple: the garbage collector skips tables of plain ones, and while it walks the flows
the event loop stands still.
"""


def is_aggregate(flow: FlowKey) -> bool:
    return not flow[2]


Entry = tuple[Key, int, bytes]
"""A rule as a switch reports it: its key, its cookie and its encoded instructions."""


class PacketIn(NamedTuple):
    table: int
    port: int
    metadata: int
    cookie: int
    size: int  # of the whole frame, which `frame` may be only the start of
    frame: bytes


class Switch(Protocol):
    """Methods that return something wait for the switch, and may raise SwitchError."""

    dpid: int
    bridge: str
    ports: dict[int, PortState]
    connected: bool
    has_meters: bool
    may_change: Callable[[], bool]  # while it gives False, changes wait and `write` does nothing
    claim_role: Callable[[], object]  # called when the switch refuses something to a slave

    @property
    def reports_changes(self) -> bool:
        """Whether it tells of every change to its rules."""

    def emit(self, frame: bytes, ports: Sequence[int]) -> None:
        """Sends a frame out of these ports."""

    def inject(self, frame: bytes, in_port: int) -> None:
        """Runs a frame through the tables as if it had just arrived."""

    def hand_back(self, frame: bytes, metadata: int) -> None:
        """Runs a frame through the tables from the controller's port, with this metadata."""

    def write(self, rule: Rule) -> None:
        """Adds a rule without waiting for the outcome."""

    def apply(self, changes: Sequence[Change]) -> dict[int, str]:
        """Makes the changes; gives the switch's error for each position that it rejected."""

    def limit_packet_ins(self, rate: int) -> None:
        """Limits hosts and discovery to this many packets a second, if the switch has meters."""

    def holds_meters(self, rate: int) -> bool:
        """Whether they are still as `limit_packet_ins` left them."""

    def read_revision(self) -> int | None:
        """A number that grows when rules, groups or meters change; None if that is not known.

        It ignores what `write` adds, and loose rules that go.
        """

    def request_role(self, role: Role, generation: int = 0) -> str | None:
        """Gives the switch's error if it refuses. An equal needs no generation."""

    def read_generation(self) -> int | None:
        """The latest that the switch has been told; None if it will not say."""

    def answers(self) -> bool:
        """Asks; a switch that does not answer is closed."""

    def encode(self, rule: Rule) -> bytes:
        """The instructions that this switch is sent for the rule."""

    def read_rules(self) -> list[Entry]:
        """All but the flows' counters."""

    def read_groups(self) -> dict[int, frozenset[int]]:
        """By id, the ports that each spreads flows over; none if it does anything else."""

    def read_counters(self) -> dict[FlowKey, int]: ...

    def read_ports(self) -> dict[int, PortCounters]: ...

    def read_drops(self) -> dict[str, int]:
        """Packets refused at the "edge", those that could not pass their "chain", and by reason."""

    def close(self) -> None: ...
