"""Finds out whether a link still delivers packets when its LLDP does not arrive.

Congestion drops LLDP and a stalled switch delays it, so time alone proves nothing. A link is dead
when the sending switch has confirmed several rounds of probes and the receiving port has counted no
packet since before the first. Switches are asked only while one of their links is being checked.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

from ppdc_controller.control import green
from ppdc_controller.control.alarms import RECURRING, AlarmKind
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.fabric.switch import Switch
from ppdc_controller.steering.wiring import Port

_NO_COUNTERS = AlarmKind("port_counters", "see that switch's log", lasts=RECURRING)

_ROUNDS_AN_INTERVAL = 4
_LOST_ROUNDS = 8
# Until this many rounds are lost, a packet that the port counted may be LLDP that has not reached
# the controller yet.
_EARLY_ROUNDS = 2
# Open vSwitch's userspace datapath sends through one socket, so one full queue drops most packets
# on every port. An idle link then has only probes to deliver, and it takes many.
_MOST_PROBES, _MOST_PROBES_IN_ALL = 32, 512  # in a round


@dataclass
class _Check:
    origin: Port
    start: float
    received: int | None = None  # the port's counter before the probes
    lost: int = 0  # rounds of probes


class DeliveryChecks:
    """Each check is of one direction of a link, and is named by the receiving port."""

    def __init__(
        self,
        network: Network,
        probe: Callable[[Port], None],
        on_delivering: Callable[[Port, Port], None],
        on_dead: Callable[[Port], None],
    ) -> None:
        self._network, self._probe = network, probe
        self._on_delivering, self._on_dead = on_delivering, on_dead
        self._checks: dict[Port, _Check] = {}
        self._busy: set[Switch] = set()
        self._pause = 0.0

    def begin(self, port: Port, origin: Port, delay: float = 0.0) -> None:
        """`origin` must be hearing `port`. A check that is under way carries on."""
        if self._current(port) is None:
            self._checks[port] = _Check(origin, green.clock.now + delay)

    def cancel(self, port: Port) -> None:
        self._checks.pop(port, None)

    def tick(self, interval: float) -> None:
        self._pause = interval / _ROUNDS_AN_INTERVAL
        for port in list(self._checks):
            if check := self._due(port):
                for dpid in (port.switch, check.origin.switch):
                    if (switch := self._network.switches[dpid]) not in self._busy:
                        self._busy.add(switch)
                        green.spawn(self._run_checks, switch)

    def _current(self, port: Port | None) -> _Check | None:
        """Ends a check that the wiring has outdated."""
        if port is None:
            return None
        network, check = self._network, self._checks.get(port)
        if check and not (
            network.is_up(port)
            and network.is_up(check.origin)
            and network.links.origin(check.origin) == port
            and network.links.origin(port) in (None, check.origin)
        ):
            del self._checks[port]
        return self._checks.get(port)

    def _due(self, port: Port | None) -> _Check | None:
        check = self._current(port)
        return check if check and check.start <= green.clock.now else None

    def _run_checks(self, switch: Switch) -> None:
        """A thread for each switch, so that one that stalls holds up only its own links."""
        try:
            while self._network.switches.get(switch.dpid) is switch:
                ports = [Port(switch.dpid, number) for number in switch.ports]
                incoming = {port: check for port in ports if (check := self._due(port))}
                if incoming:
                    self._count(switch, incoming)
                far_ends = map(self._network.links.origin, ports)
                outgoing = [check for port in far_ends if (check := self._due(port))]
                outgoing = [check for check in outgoing if check.origin.switch == switch.dpid]
                if not (incoming or outgoing):
                    return
                self._send(switch, outgoing)
        finally:
            self._busy.discard(switch)

    def _send(self, switch: Switch, checks: list[_Check]) -> None:
        counted = [check for check in checks if check.received is not None]
        for check in checks:
            self._probe(check.origin)
        handled = bool(counted) and switch.answers()
        # The rest of the round lets those probes cross, and repeats the ones that are in doubt.
        doubtful = [check.origin for check in counted if check.lost >= _EARLY_ROUNDS]
        share = _MOST_PROBES_IN_ALL // max(1, len(self._checks))
        repeats = max(1, min(_MOST_PROBES, share)) if doubtful else 1
        end = time.monotonic() + self._pause
        while (left := end - time.monotonic()) > 0:
            green.sleep(min(left, self._pause / repeats))
            for origin in doubtful:
                if self._current(self._network.links.origin(origin)):
                    self._probe(origin)
        for check in counted:
            check.lost += handled

    def _count(self, switch: Switch, checks: dict[Port, _Check]) -> None:
        lost = {port: check.lost for port, check in checks.items()}  # before the counters are read
        try:
            counters = {number: each.rx_packets for number, each in switch.read_ports().items()}
        except Exception as error:  # without usable counters, the probes alone decide
            if switch.connected:
                name = self._network.name(switch.dpid)
                what = f"switch {name} gives no port counters ({error!r})"
                _NO_COUNTERS.set(name, f"{what}, so a busy link may look dead", switches=[name])
            counters = {}
        for port, check in checks.items():
            if self._current(port) is not check:
                continue
            received = counters.get(port.number, check.received or 0)
            if check.received is None:
                check.received = received
            elif received != check.received:
                if lost[port] >= _EARLY_ROUNDS or port not in self._network.links:
                    self._checks[port] = _Check(check.origin, check.start, received)
                    self._on_delivering(port, check.origin)
            elif lost[port] >= _LOST_ROUNDS:
                del self._checks[port]
                self._on_dead(port)
