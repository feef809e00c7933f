"""Marker frames, whose arrival proves what a barrier cannot.

A barrier says that a switch has changed its tables. It says nothing of the packets in queues, nor
of Open vSwitch's cached flows, which follow the tables later.
"""

import contextlib
import secrets
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ppdc_controller.control import green
from ppdc_controller.control.alarms import RECURRING, AlarmKind
from ppdc_controller.control.fabric import frames
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.fabric.switch import Switch, SwitchError
from ppdc_controller.steering import fixed
from ppdc_controller.steering.in_flight import Queue
from ppdc_controller.steering.wiring import Port

# Seconds. Only the pauses between markers count, so time in which a switch stalls does not.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.005, 0.1
_HANDLING = 0.0002  # more for each marker under way, or all would be sent again for our own delay
_PATIENCE = 20.0  # Mininet's queue of 1,000 packets takes 12 s to empty at 1 Mbit/s
_IDLE = 0.5  # for a VNF that drops markers, or a switch with no link to send them over
_LINKS_TRIED = 3
_IN_ONE_GO = 100

_NO_MARKER = AlarmKind("drain_failed", "check that link or VNF for overload", lasts=RECURRING)


@dataclass
class _Exchange:
    pending: set[Queue]
    cookie: int | None = None  # of the rule that a marker must have met
    any_one: bool = False
    arrived: list[Queue] = field(default_factory=list)
    done: Any = field(default_factory=green.Event)


class Markers:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._sent: dict[bytes, tuple[_Exchange, Queue]] = {}
        self._listeners: dict[bytes, Callable[[], None]] = {}
        self._locks: weakref.WeakKeyDictionary[Switch, Any] = weakref.WeakKeyDictionary()

    def on_marker(self, port: Port, token: bytes, cookie: int) -> None:
        if token in self._listeners:
            self._listeners[token]()
        if token not in self._sent:
            return
        exchange, queue = self._sent[token]
        if queue.exit == port and queue in exchange.pending and exchange.cookie in (None, cookie):
            exchange.pending.remove(queue)
            exchange.arrived.append(queue)
            if exchange.any_one or not exchange.pending:
                exchange.done.set()

    @contextlib.contextmanager
    def listening(self, on_arrival: Callable[[], None]) -> Iterator[bytes]:
        """Gives a marker of the caller's own, to send through a VNF as often as it likes."""
        token = secrets.token_bytes(frames.TOKEN_BYTES)
        self._listeners[token] = on_arrival
        try:
            yield frames.marker(token, tagged=False)
        finally:
            del self._listeners[token]

    def settle(self, dpids: Collection[int], give_up: Callable[[float], bool]) -> None:
        """Returns once no packet that these switches sent by their old rules is on a link."""
        self.refresh_caches(dpids, give_up)
        peers = self._network.wiring().peers
        self._run(_Exchange({Queue(a, b) for a, b in peers.items() if a.switch in dpids}), give_up)

    def drain(self, turned: Collection[int], queues: Iterable[Collection[Queue]]) -> None:
        """Waits for the switches that have `turned` traffic, then for each set of queues."""
        self.refresh_caches(turned)
        for together in queues:
            self._flush(together)

    def _flush(self, queues: Collection[Queue]) -> None:
        """Returns once the packets that are in these queues now have been forwarded."""
        exchange = _Exchange(set(queues))
        if not self._run(exchange, lambda waited: waited > _PATIENCE):
            where = self._network.where(min(exchange.pending).entry)
            what = f"packets queued at {where} may be lost"
            _NO_MARKER.set(where, f"{what}: no marker came through in {_PATIENCE:g} s")

    def refresh_caches(
        self, dpids: Iterable[int], give_up: Callable[[float], bool] = lambda s: s > _PATIENCE
    ) -> None:
        """Returns once these switches forward by the rules that they hold now."""

        def refresh(switch: Switch) -> None:
            with self._locks.setdefault(switch, green.Lock()), contextlib.suppress(SwitchError):
                self._refresh_cache(switch, give_up)

        switches = self._network.switches
        green.each(refresh, [switches[dpid] for dpid in dpids if dpid in switches], at_once=64)

    def _refresh_cache(self, switch: Switch, give_up: Callable[[float], bool]) -> None:
        """Gets a marker's flow cached, then changes its rule three times and sees each change.

        Open vSwitch visits each cached flow once a round. The first change may be seen in a round
        that was already under way, and the third shows that the round after it has ended.
        """
        ports = (Port(switch.dpid, number) for number in switch.ports)
        links = [Queue(peer, port) for port in ports if (peer := self._network.links.peer(port))]
        if not links:
            green.sleep(_IDLE)
            return
        first = _Exchange(set(links[:_LINKS_TRIED]), any_one=True)
        if not (self._run(first, give_up) and first.arrived):
            return
        link = first.arrived[0]
        try:
            for rule in fixed.MARKER_OVERRIDES:
                if switch.apply([rule]) or not self._run(_Exchange({link}, rule.cookie), give_up):
                    return
        finally:
            switch.apply([fixed.MARKER_OVERRIDES[0].key])
        self._run(_Exchange({link}, fixed.MARKER.cookie), give_up)

    def _run(self, exchange: _Exchange, give_up: Callable[[float], bool]) -> bool:
        """Sends markers until they arrive or their queues are gone. False if it gave up."""
        switches = self._network.switches
        tokens = {queue: secrets.token_bytes(frames.TOKEN_BYTES) for queue in exchange.pending}
        self._sent.update({token: (exchange, queue) for queue, token in tokens.items()})
        last_output: dict[Queue, tuple[int, float]] = {}
        waited, pause = 0.0, _FIRST_PAUSE
        try:
            while not exchange.done.is_set():
                exchange.pending = set(filter(self._exists, exchange.pending))
                if not exchange.pending:
                    break
                if give_up(waited):
                    return False
                for count, queue in enumerate(list(exchange.pending), start=1):
                    if switch := switches.get(queue.entry.switch):
                        frame = frames.marker(tokens[queue], tagged=queue.is_link)
                        switch.emit(frame, [queue.entry.number])
                    if count % _IN_ONE_GO == 0:
                        green.sleep(0)
                if exchange.done.wait(given := pause + _HANDLING * len(self._sent)):
                    break
                ends = {port.switch for queue in exchange.pending for port in queue}
                green.each(lambda s: s.answers(), [switches[d] for d in ends if d in switches])
                waited, pause = waited + given, min(2 * pause, _LONGEST_PAUSE)
                for queue in [queue for queue in exchange.pending if not queue.is_link]:
                    if self._is_idle(queue, waited, last_output):
                        exchange.pending.discard(queue)
            return True
        finally:
            for token in tokens.values():
                del self._sent[token]

    def _exists(self, queue: Queue) -> bool:
        network = self._network
        if queue.is_link:
            return network.links.peer(queue.entry) == queue.exit
        return network.is_up(queue.entry) and network.is_up(queue.exit)

    def _is_idle(self, vnf: Queue, now: float, last_output: dict[Queue, tuple[int, float]]) -> bool:
        """A user's program may drop markers. It counts as empty once it sends nothing more."""
        try:
            count = self._network.switches[vnf.exit.switch].read_ports()[vnf.exit.number].rx_packets
        except (KeyError, SwitchError):
            return True
        if vnf not in last_output or last_output[vnf][0] != count:
            last_output[vnf] = count, now
        return now - last_output[vnf][1] >= _IDLE
