"""Byte counters in, rates (the paper's λ) out."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from ppdc_controller.control.switch import FlowKey

WINDOW = 6.0
"""Seconds. Counters lag by up to half a second, which over this window is under 10%."""


class _Counter:
    __slots__ = ("rate", "reading", "reported", "samples", "since")

    def __init__(self, now: float, reading: int, is_new: bool) -> None:
        self.since = now
        self.reading = reading
        self.rate = 0.0
        self.reported = 0  # bytes that passed before the counter rule was there
        # A new flow sent nothing before now, so its first burst is not taken for its rate.
        self.samples = [(now - WINDOW, 0), (now, 0)] if is_new else [(now, 0)]

    def update(self, now: float, reading: int) -> None:
        sent = reading - self.reading if reading >= self.reading else reading  # else: a reset
        self.reading = reading
        samples = self.samples
        total = samples[-1][1] + sent + self.reported
        self.reported = 0
        samples.append((now, total))
        while samples[1][0] <= now - WINDOW:
            del samples[0]
        start, before = samples[0]
        if samples[1][1] == before:  # nothing was sent in the part older than the window
            start = max(start, now - WINDOW)
        self.rate = (total - before) / (now - start) if now > start else 0.0


class Rates:
    """Each flow's bytes a second over a sliding window, from its source's switch."""

    def __init__(self) -> None:
        self._counters: dict[int, dict[FlowKey, _Counter]] = defaultdict(dict)
        self._active: dict[int, dict[FlowKey, float]] = {}
        self._count = 0

    def __len__(self) -> int:
        """The flows that have a counter, idle ones too."""
        return self._count

    def knows(self, switch: int, flow: FlowKey) -> bool:
        return flow in self._counters[switch]

    def track(self, switch: int, flow: FlowKey, size: int, now: float) -> bool:
        """Counts a packet that met no counter rule. True if the flow is new, and so needs one."""
        counters = self._counters[switch]
        is_new = flow not in counters
        if is_new:
            counters[flow] = _Counter(now, 0, is_new=True)
            self._count += 1
        counters[flow].reported += size
        return is_new

    def update(
        self, switch: int, readings: Mapping[FlowKey, int], asked: float, now: float
    ) -> None:
        """Takes all of a switch's counters, as requested at the time `asked`."""
        counters = self._counters[switch]
        self._count -= len(counters)
        for flow in [f for f, c in counters.items() if f not in readings and c.since < asked]:
            del counters[flow]
        for flow, reading in readings.items():
            if flow in counters:
                counters[flow].update(now, reading)
            else:  # a counter from before this connection: its bytes are of unknown age
                counters[flow] = _Counter(now, reading, is_new=False)
        self._count += len(counters)
        self._active[switch] = {flow: each.rate for flow, each in counters.items() if each.rate}

    def retire_aggregates(self, switch: int, before: float) -> list[FlowKey]:
        """Stops tracking the aggregates that began before this time, and gives them."""
        counters = self._counters[switch]
        retired = [flow for flow, each in counters.items() if not flow.dst and each.since < before]
        for flow in retired:
            del counters[flow]
        self._count -= len(retired)
        return retired

    def forget(self, switch: int) -> None:
        self._count -= len(self._counters.pop(switch, ()))
        self._active.pop(switch, None)

    def active(self) -> "Active":
        return Active(tuple(self._active.values()))


class Active(NamedTuple):
    """The flows with traffic, a part for each switch. Cheap to take, and it never changes."""

    parts: tuple[Mapping[FlowKey, float], ...]

    @property
    def size(self) -> int:
        return sum(map(len, self.parts))

    def merged(self) -> dict[FlowKey, float]:
        """A flow is in two parts for a moment after its host has moved."""
        rates: dict[FlowKey, float] = {}
        for part in self.parts:
            for flow, rate in part.items():
                rates[flow] = rates.get(flow, 0.0) + rate
        return rates
