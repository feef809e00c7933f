"""Keeps the links under watch: their load, congestion and frame size and, if asked, their delay."""

import contextlib
import random
import time
from collections.abc import Callable, Iterator

from ppdc_controller.control import green
from ppdc_controller.control.fabric import frames
from ppdc_controller.control.fabric.network import Network, needs_timing
from ppdc_controller.control.fabric.switch import Switch
from ppdc_controller.control.hosts.prober import Prober
from ppdc_controller.control.links.congestion import Congestion
from ppdc_controller.control.links.delays import Delays
from ppdc_controller.control.links.discovery import Discovery
from ppdc_controller.control.links.frame_sizes import FrameSizes
from ppdc_controller.control.phase import LifeCycle
from ppdc_controller.control.traffic.loads import Loads
from ppdc_controller.model.config import Config
from ppdc_controller.steering.pipeline import CONTROLLER_PORT
from ppdc_controller.steering.wiring import Host, Port

_APART = 0.003  # probes that are sent together would wait for each other at the controller
_CHECK_PAUSE = 0.5
_TIMING_PAUSE, _MOST_TIMING_PAUSES = 0.1, 150
_HURRIED, _HURRIED_LARGE = 0.1, 0.5  # of the interval, while a link has yet to be timed


class LinkMonitor:
    def __init__(
        self,
        network: Network,
        life_cycle: LifeCycle,
        verify: Callable[[Host], None],
        prober: Prober,
    ) -> None:
        self._network, self._life_cycle = network, life_cycle
        self.loads: Loads = Loads(network)
        self.discovery: Discovery = Discovery(network, verify, self._on_starved)
        transits, probe = self.discovery.transits, self.discovery.probe_port
        self.congestion: Congestion = Congestion(network, transits, self.loads, probe)
        self._delays = Delays(network, transits, self.loads)
        self.sizes = FrameSizes(network, prober, transits, self._may_be_congested)

    def start(self) -> None:
        green.every(self._check, lambda: green.doze(_CHECK_PAUSE))
        green.every(self._review, lambda: green.doze(self.discovery.interval))
        green.every(self._check_sizes, lambda: green.doze(self.discovery.interval))

    def tick(self) -> None:
        self.discovery.tick(check=not self.first_probes_unread())
        if not self._life_cycle.in_service and self.is_timing():
            self._network.expect_rewiring()  # the first placement waits for the delays

    def is_timing(self) -> bool:
        """Whether some link's delay is needed, and is still to come."""
        network = self._network
        return network.times_links and any(
            self._delays.is_awaited(port) for port, _ in network.links.pairs()
        )

    @contextlib.contextmanager
    def timed_for(self, config: Config) -> Iterator[None]:
        """Waits for the delays that the bounds in `config` are to be judged by."""
        network = self._network
        is_bounded = any(chain.max_delay is not None for chain in config.chains)
        if not (is_bounded and needs_timing(config) and self._life_cycle.in_service):
            yield
            return
        if not network.times_links:
            network.delays.clear()  # any are from an earlier bound, and may be out of date
        network.timing_requests += 1
        try:
            for _ in range(_MOST_TIMING_PAUSES):
                if not self.is_timing():
                    break
                green.sleep(_TIMING_PAUSE)
            yield
        finally:
            network.timing_requests -= 1

    def switch_down(self, switch: Switch) -> None:
        self.discovery.switch_down(switch)
        self.loads.forget(switch.dpid)
        self._delays.forget_switch(switch.dpid)

    def hear(self, port: Port, lldp: frames.Lldp, now: float) -> None:
        origin, sent, flooded = lldp
        if port.number == CONTROLLER_PORT:
            if origin == port:
                self._delays.note_round_trip(port.switch, now - sent)
            return
        self.discovery.hear(port, origin, now, flooded=flooded)
        if self._network.links.peer(port) == origin:
            self.discovery.transits.hear(origin, port, sent, now, self.discovery.interval)

    def probe(self, switch: Switch) -> None:
        if self.first_probes_unread():
            return
        if not self._network.times_links:
            self.discovery.probe(switch)
            return
        # One more probe turns round at the switch, to time all of the way that is not a link.
        numbers = [CONTROLLER_PORT, *switch.ports]
        for number in random.sample(numbers, len(numbers)):
            port = Port(switch.dpid, number)
            if number == CONTROLLER_PORT:
                switch.emit(frames.lldp(port, self.discovery.secret, time.monotonic()), [number])
            else:
                self.discovery.probe_port(port)
            green.sleep(_APART)

    def pause(self, switch: Switch) -> float:
        """Between rounds of probes."""
        interval = self.discovery.interval
        ports = (Port(switch.dpid, number) for number in switch.ports)
        if self._network.times_links and any(map(self._delays.is_awaited, ports)):
            hurried = interval * (_HURRIED if len(self._network.links) < 100 else _HURRIED_LARGE)
            # On a slow machine, hurried probes would queue behind each other and time the queue.
            return min(interval, max(hurried, 40 * self._delays.last_round_trip(switch.dpid)))
        return interval

    def first_probes_unread(self) -> bool:
        """While a large fabric connects, more probes and polls would only queue behind those."""
        return green.clock.is_behind and not self._life_cycle.in_service

    def _check(self) -> None:
        if self._life_cycle.in_service:  # while a large fabric connects, every probe is late
            self.congestion.step()

    def _check_sizes(self) -> None:
        if self._life_cycle.in_service and not green.clock.is_behind:
            self.sizes.step()

    def _may_be_congested(self, port: Port) -> bool:
        return port in self.congestion.waits or port in self.discovery.transits.suspects

    def _review(self) -> None:
        if self._network.times_links:
            self._delays.review()

    def _on_starved(self, origin: Port) -> None:
        self.congestion.starve(origin)
