"""The bytes a second that leave each port, from the switches' counters."""

import math
import time
from collections.abc import Mapping

from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.fabric.switch import PortCounters, Switch
from ppdc_controller.steering.wiring import Port

_WATCHED_SECONDS = 10.0
_SHORTEST = 0.5  # between two readings, as counters lag
_FRAME = 1514
_IDLE = 2000.0  # bytes a second; probes alone stay under it


class Loads:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._sent: dict[int, tuple[float, dict[int, int]]] = {}
        self._rates: dict[int, dict[int, float]] = {}
        self._peaks: dict[Port, float] = {}
        self._watched_until = 0.0

    def watch(self) -> None:
        """Unless a bandwidth or delays need them, ports are polled only while somebody asks."""
        self._watched_until = time.monotonic() + _WATCHED_SECONDS

    def follows(self, dpid: int) -> bool:
        """Whether this switch is to be polled, or has a reading that is yet to be forgotten."""
        return dpid in self._sent or self._is_wanted()

    def _is_wanted(self) -> bool:
        network = self._network
        return (
            network.has_bandwidths or network.times_links or time.monotonic() < self._watched_until
        )

    def is_due(self, dpid: int, interval: float) -> bool:
        now = time.monotonic()
        age = now - self._sent[dpid][0] if dpid in self._sent else math.inf
        if self._is_wanted():
            return age >= interval
        if age > _WATCHED_SECONDS:
            self.forget(dpid)
        return False

    def forget(self, dpid: int) -> None:
        self._rates.pop(dpid, None)
        self._sent.pop(dpid, None)

    def read(self, switch: Switch) -> None:
        self.record(switch.dpid, switch.read_ports(), time.monotonic())

    def record(self, dpid: int, ports: Mapping[int, PortCounters], now: float) -> None:
        sent = {number: counters.tx_bytes for number, counters in ports.items()}
        if dpid in self._sent:
            then, before = self._sent[dpid]
            if now - then < _SHORTEST:
                return
            rates = self._rates[dpid] = {
                number: max(0, count - before.get(number, count)) / (now - then)
                for number, count in sent.items()
            }
            for number, rate in rates.items():
                if rate > _IDLE and (port := Port(dpid, number)) in self._network.links:
                    self._peaks[port] = max(rate, self._peaks.get(port, 0.0))
        self._sent[dpid] = now, sent

    def rate(self, port: Port) -> float:
        return self._rates.get(port.switch, {}).get(port.number, 0.0)

    def utilization(self, port: Port) -> float | None:
        bandwidth = self._network.bandwidth_at(port)
        return self.rate(port) / bandwidth if bandwidth else None

    def knows(self, port: Port) -> bool:
        return port.switch in self._rates

    def is_idle(self, port: Port) -> bool:
        return self.knows(port) and self.rate(port) < _IDLE

    def may_queue(self, port: Port, wait: float, *, like_delay: bool) -> bool:
        """Whether a queue at this port could explain probes that take `wait` seconds longer.

        A queue holds the rate times the wait, and stands only at a port that sends all it can.
        A bandwidth may be overstated, so it is believed only if the wait is `like_delay`: steady,
        and in both directions.
        """
        if not self.knows(port):
            return True
        rate = self.rate(port)
        most = self._network.bandwidth_at(port) or self._peaks.get(port, 0.0)
        return rate * wait >= _FRAME and not (like_delay and rate < most / 2)
