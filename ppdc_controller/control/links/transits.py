"""How long LLDP takes from the controller, over a link, and back to the controller."""

from collections import deque
from collections.abc import Collection
from statistics import median

from ppdc_controller.steering.wiring import Port

WINDOW = 16  # probes
LATE = 0.010  # seconds over the usual, from which a probe counts as having queued
_LONGEST = 120.0
_RECENT, _SUSPECT = 0b111111, 3  # the last probes that count, and how many of them must be bad


class Transit:
    """One direction of a link. The times include both switches' control channels."""

    __slots__ = ("floor", "is_own", "last_sent", "times", "troubles")

    def __init__(self) -> None:
        self.times: deque[float] = deque(maxlen=WINDOW)
        self.floor = _LONGEST  # the time with no queue
        self.is_own = False  # until the link is seen unqueued, the other direction's floor counts
        self.last_sent = 0.0  # of the probes that have arrived
        self.troubles = 0  # a bit for each recent probe, set if it was late or lost

    @property
    def is_suspect(self) -> bool:
        return self.troubles.bit_count() >= _SUSPECT

    def note(self, *, bad: bool) -> None:
        self.troubles = (self.troubles << 1 | bad) & _RECENT

    def latest(self) -> list[float]:
        return list(self.times)[-_RECENT.bit_length() :] or [self.floor]


class Transits:
    """By the sending port."""

    def __init__(self) -> None:
        self.by_port: dict[Port, Transit] = {}
        self.suspects: dict[Port, None] = {}  # of congestion, longest waiting first

    def hear(self, origin: Port, port: Port, sent: float, now: float, interval: float) -> None:
        if not 0 <= (taken := now - sent) < _LONGEST:
            return
        transit = self.of(origin)
        if transit.times and sent - transit.last_sent > 1.5 * interval:
            transit.note(bad=True)
        transit.times.append(taken)
        transit.last_sent = max(sent, transit.last_sent)
        transit.floor = min(taken, transit.floor)
        if not (reverse := self.of(port)).is_own:
            reverse.floor = min(taken, reverse.floor)
        transit.note(bad=taken > transit.floor + LATE)
        if transit.is_suspect:
            self.suspects[origin] = None

    def of(self, origin: Port) -> Transit:
        if origin not in self.by_port:
            self.by_port[origin] = Transit()
        return self.by_port[origin]

    def forget(self, origin: Port) -> None:
        self.by_port.pop(origin, None)
        self.suspects.pop(origin, None)


def jitter(times: Collection[float]) -> float:
    return median(times) - min(times)


def is_steady(times: Collection[float], wait: float) -> bool:
    return jitter(times) < wait / 5
