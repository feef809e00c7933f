"""What the controller needs from whatever runs its VNFs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.protocol import InstanceCounters, InstanceStatus


class DriverError(UnavailableError):
    """The driver refused, failed or timed out."""


class DriverUnreachableError(DriverError):
    """No driver is listening, which says nothing about its instances."""


class DriverTimeoutError(DriverError):
    """No answer came, so the request may still take effect."""


class Ports(NamedTuple):
    """OpenFlow port numbers. What enters the VNF by one comes out, untagged, by the other."""

    ingress: int
    egress: int


Pairs = Sequence[tuple[Sequence[str], Sequence[str]]]
"""Each entry stands for the traffic, both ways, between two sets of IP addresses."""


class Driver(Protocol):
    """Instance ids are the caller's choice. Every method may raise DriverError."""

    @property
    def agents(self) -> Sequence[str]: ...

    @property
    def lost(self) -> Mapping[str, DriverError]:
        """The agents whose last `instances` failed."""

    def start(self, instance: str, dpid: int, vnf: Vnf) -> Ports:
        """Creates an instance on this switch's server. A failure leaves nothing behind."""

    def probe(self, instance: str) -> None:
        """Returns once the instance passes packets."""

    def copy_state(self, source: str, target: str, pairs: Pairs | None = None) -> int:
        """Copies state, of `pairs` alone if given, and gives its size in bytes.

        The two are then kept in step, both ways, until `finish` or until either stops.
        """

    def finish(self, source: str, target: str, pairs: Pairs | None = None) -> int:
        """Ends a `copy_state` in either direction, and adds what only `source` has seen."""

    def mirror(self, active: str, standby: str) -> None:
        """Has `standby` follow the connections of `active` until either ends; see its `mirror`.

        It returns before the copy is complete. Neither follows another instance afterwards.
        """

    def accept(self, instance: str, accept: bool) -> None:
        """Has an instance that ends connections accept new ones, or only finish its own."""

    def reconfigure(self, instance: str, vnf: Vnf) -> None:
        """Gives other keys, all at once, to an instance that is listed with a `function`."""

    def stop(self, instance: str) -> None:
        """Removes an instance; one that does not exist is no error."""

    def counters(self, agent: str) -> dict[str, InstanceCounters]:
        """Has one agent read the counters of its live instances."""

    def log(self, instance: str) -> str:
        """The end of an instance's log, safe to show. A dead one's outlasts its `stop`."""

    def instances(self, agent: str) -> list[InstanceStatus]:
        """Asks one agent. Its answer, or the lack of one, also decides the two below."""

    def agent_of(self, instance: str) -> str | None: ...

    def agent_for(self, dpid: int) -> str | None:
        """The agent that serves a switch, which stands for the switch's server."""

    def switches_by_agent(self) -> dict[str, frozenset[int]]:
        """As each last named them. An agent that has named none is left out."""

    def switches(self) -> frozenset[int] | None:
        """Where an instance can start now. None is anywhere, or that no agent answers."""
