"""Each running VNF's bytes out per byte in, from the counters of its switch's ports."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping, Set
from typing import NamedTuple

from ppdc_controller.control.fabric.switch import PortCounters
from ppdc_controller.control.traffic.downlinks import Downlinks
from ppdc_controller.control.traffic.rates import WINDOW
from ppdc_controller.model.chain import Vnf
from ppdc_controller.steering.deployment import Deployment, Instance

INTERVAL = 1.0
_MEMORY = 20.0  # seconds with traffic, in which a sample fades to 1/e
_IDLE = 2000.0  # bytes a second; probes alone stay under it
_EVIDENCE = 1.5  # seconds with traffic before the first ratio
_STEP = 1.1  # a smaller change is noise
_MOST = 1e4

Key = tuple[str, str, bool]
"""A chain, a VNF and whether the packets are replies. Replicas count together."""


class Measured(NamedTuple):
    vnf: Vnf  # as it was defined when it was measured
    ratio: float
    output: float  # bytes a second, over the same window as the flows' rates


class _Meter:
    """Belongs to a VNF and not to an instance, so it outlasts a move."""

    def __init__(self, vnf: Vnf) -> None:
        self.vnf = vnf
        self.ratio: float | None = None
        self._taken = self._given = self._seconds = 0.0
        self._busy_at = -math.inf
        self._recent: deque[tuple[float, float, int]] = deque()  # from, until, bytes out

    def add(self, taken: int, given: int, since: float, now: float) -> None:
        self._recent.append((since, now, given))
        while self._recent[0][1] <= now - WINDOW:
            self._recent.popleft()
        if max(taken, given) < _IDLE * (now - since):
            return
        seconds = now - max(since, self._busy_at)  # another replica may have counted this time
        fade = math.exp(-seconds / _MEMORY)
        self._taken, self._given = self._taken * fade + taken, self._given * fade + given
        self._seconds, self._busy_at = self._seconds + seconds, now
        if self._seconds >= _EVIDENCE:
            found = min(max(self._given / max(self._taken, 1.0), 1 / _MOST), _MOST)
            held = self.ratio or 1.0
            self.ratio = held if 1 / _STEP < found / held < _STEP else found

    def output(self, now: float) -> float:
        if not self._recent or self._recent[-1][1] <= now - WINDOW:
            return 0.0
        start = self._recent[-1][1] - WINDOW
        parts = (size * min(1.0, (b - start) / (b - a)) for a, b, size in self._recent)
        return sum(parts) / WINDOW


class Ratios:
    """Only switches with a running VNF whose ratio is not configured are asked.

    While a VNF answers by itself, so are those with hosts, to learn who gets the answers.
    """

    def __init__(self) -> None:
        self.downlinks = Downlinks()
        self._deployment = Deployment(())
        self._meters: dict[Key, _Meter] = {}
        self._watched: dict[int, dict[Instance, list[Key]]] = {}
        self._readings: dict[Instance, tuple[float, list[int]]] = {}

    def watches(self, dpid: int) -> bool:
        return dpid in self._watched

    @property
    def needs_downlinks(self) -> bool:
        return any(key[2] and (each.ratio or 0) > 1 for key, each in self._meters.items())

    def follow(self, deployment: Deployment) -> None:
        """A VNF whose function has changed is measured afresh."""
        if deployment is self._deployment:
            return
        meters, keys = {}, defaultdict(list)
        for chain in deployment.chains:
            for vnf in (vnf for vnf in chain.vnfs if vnf.stateful):
                for reply in (way for way in chain.directions if vnf.ratio(way) is None):
                    old = self._meters.get(key := (chain.name, vnf.name, reply))
                    meters[key] = old if old and old.vnf.function == vnf.function else _Meter(vnf)
                    keys[chain.name, vnf.name].append(key)
        self._deployment, self._meters, self._watched = deployment, meters, {}
        for slot, instance in deployment.instances.items():
            if instance.ports and (own := keys[slot.chain, slot.vnf]):
                self._watched.setdefault(instance.switch, {})[instance] = own
        running = set(deployment.instances.values())
        self._readings = {each: last for each, last in self._readings.items() if each in running}

    def record(
        self, dpid: int, ports: Mapping[int, PortCounters], dead: Set[str], now: float
    ) -> None:
        for instance, keys in self._watched.get(dpid, {}).items():
            since, before = self._readings.pop(instance, (now, []))
            near, far = (ports.get(port.number) for port in instance.switch_ports)
            if not (near and far) or instance.id in dead:
                continue
            counts = [near.tx_bytes, far.rx_bytes, far.tx_bytes, near.rx_bytes]
            self._readings[instance] = now, counts
            added = [count - last for count, last in zip(counts, before, strict=False)]
            if now > since and min(added) >= 0:  # or a counter was reset
                for key in keys:
                    taken, given = added[2:] if key[2] else added[:2]
                    self._meters[key].add(taken, given, since, now)

    def measured(self, now: float) -> dict[Key, Measured]:
        return {
            key: Measured(meter.vnf, meter.ratio, meter.output(now))
            for key, meter in self._meters.items()
            if meter.ratio
        }
