"""Byte counters in, rates (the paper's λ) out."""

from collections import defaultdict, deque
from collections.abc import Mapping
from typing import NamedTuple

from ppdc_controller.control.fabric.switch import FlowKey, is_aggregate

WINDOW = 6.0
"""Seconds. Counters lag by up to half a second, which over this window is under 10%."""


class Active(NamedTuple):
    """The flows with traffic, by the switch that counts them. Cheap to take, and unchanging."""

    parts: Mapping[int, Mapping[FlowKey, float]]

    @property
    def size(self) -> int:
        return sum(map(len, self.parts.values()))


class _Switch:
    def __init__(self) -> None:
        self.readings: dict[FlowKey, int] = {}
        # When each counter was added. An entry goes once a poll has seen it, unless it is an
        # aggregate.
        self.added: dict[FlowKey, float] = {}
        self.reported: dict[FlowKey, int] = {}  # bytes that passed before the counter was there
        self.intervals: deque[tuple[float, dict[FlowKey, int]]] = deque()  # its end, and the bytes
        self.totals: dict[FlowKey, int] = {}  # over `intervals`
        self.start: float | None = None  # of the first interval
        self.shortest = 0.0  # span to divide by
        self.rates: dict[FlowKey, float] = {}

    def update(self, readings: Mapping[FlowKey, int], asked: float, now: float) -> None:
        sent, self.reported, before = self.reported, {}, self.readings
        for flow, reading in readings.items():
            # A counter from before this connection has bytes of unknown age; a lower one was reset.
            last = before.get(flow, reading)
            if reading != last:
                sent[flow] = sent.get(flow, 0) + (reading - last if reading > last else reading)
        if self.start is None:
            # New flows count as idle for the rest of the window, so a first burst is not taken for
            # their rate.
            all_new = readings.keys() <= before.keys()
            self.start = min(self.added.values(), default=now) if all_new else now
            self.shortest = WINDOW * all_new
        unseen = {f: at for f, at in self.added.items() if at >= asked and f not in readings}
        self.added = unseen | {f: self.added.get(f, now) for f in readings if is_aggregate(f)}
        self.readings = dict.fromkeys(unseen, 0) | dict(readings)
        self._slide(now, sent)

    def _slide(self, now: float, sent: dict[FlowKey, int]) -> None:
        assert self.start is not None
        totals = self.totals
        self.intervals.append((now, sent))
        for flow, size in sent.items():
            totals[flow] = totals.get(flow, 0) + size
        while self.intervals[0][0] <= now - WINDOW:
            self.start, expired = self.intervals.popleft()
            for flow, size in expired.items():
                if left := totals.pop(flow, 0) - size:
                    totals[flow] = left
        span = max(now - self.start, self.shortest)
        self.rates = {flow: size / span for flow, size in totals.items() if size} if span else {}


class Rates:
    """Each flow's bytes a second over a sliding window, from its source's switch."""

    def __init__(self) -> None:
        self._switches: dict[int, _Switch] = defaultdict(_Switch)
        self._count = 0

    def __len__(self) -> int:
        """The flows that have a counter, idle ones too."""
        return self._count

    def is_empty(self, switch: int) -> bool:
        """Whether it has no counter, and no traffic that is still in the window."""
        own = self._switches.get(switch)
        return own is None or not (own.readings or own.totals)

    def knows(self, switch: int, flow: FlowKey) -> bool:
        return flow in self._switches[switch].readings

    def track(self, switch: int, flow: FlowKey, size: int, now: float) -> bool:
        """Counts a packet that met no counter rule. True if the flow is new, and so needs one."""
        own = self._switches[switch]
        if is_new := flow not in own.readings:
            own.readings[flow], own.added[flow] = 0, now
            self._count += 1
        own.reported[flow] = own.reported.get(flow, 0) + size
        return is_new

    def update(
        self, switch: int, readings: Mapping[FlowKey, int], asked: float, now: float
    ) -> None:
        """Takes all of a switch's counters, as requested at the time `asked`."""
        own = self._switches[switch]
        self._count -= len(own.readings)
        own.update(readings, asked, now)
        self._count += len(own.readings)

    def retire_aggregates(self, switch: int, before: float) -> list[FlowKey]:
        """Stops tracking the aggregates that began before this time, and gives them."""
        own = self._switches[switch]
        retired = [f for f, since in own.added.items() if is_aggregate(f) and since < before]
        for flow in retired:
            del own.readings[flow], own.added[flow]
        self._count -= len(retired)
        return retired

    def forget(self, switch: int) -> None:
        if own := self._switches.pop(switch, None):
            self._count -= len(own.readings)

    def active(self) -> Active:
        return Active({switch: own.rates for switch, own in self._switches.items()})
