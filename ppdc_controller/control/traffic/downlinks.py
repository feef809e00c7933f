"""The bytes a second that reach each host, from the counter of its switch's port."""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.fabric.switch import PortCounters
from ppdc_controller.control.traffic.rates import WINDOW
from ppdc_controller.steering.wiring import Port


class Downlink(NamedTuple):
    port: Port
    rate: float  # over the same window as the flows' rates


class Downlinks:
    def __init__(self) -> None:
        self._readings: dict[int, deque[tuple[float, Mapping[int, PortCounters]]]] = {}

    def record(self, dpid: int, ports: Mapping[int, PortCounters], now: float) -> None:
        readings = self._readings.setdefault(dpid, deque())
        readings.append((now, ports))
        while len(readings) > 2 and readings[0][0] < now - WINDOW:
            readings.popleft()

    def forget(self, dpid: int) -> None:
        self._readings.pop(dpid, None)

    def by_host(self, network: Network) -> dict[str, Downlink]:
        found = {}
        for ip, _, port in network.hosts.values() if self._readings else ():
            if readings := self._readings.get(port.switch):
                (start, first), (end, last) = readings[0], readings[-1]
                if end > start and port.number in first and port.number in last:
                    size = last[port.number].tx_bytes - first[port.number].tx_bytes
                    found[ip] = Downlink(port, max(0, size) / (end - start))
        return found
