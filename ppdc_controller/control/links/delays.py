"""Turns the timing of LLDP into delays and weights that hold still.

A delay, for chains' bounds, is in tenths of a millisecond. A weight is in whole ones, at least 1.

Jitter and queues only ever add time, so a link's delay is the least of its recent probes, less the
least round trips to its two switches.
"""

import logging
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Mapping
from statistics import median

from ppdc_controller.control.fabric.network import Cable, Network
from ppdc_controller.control.links.transits import WINDOW, Transits, is_steady, jitter
from ppdc_controller.control.traffic.loads import Loads
from ppdc_controller.steering.wiring import Port

log = logging.getLogger("ppdc")

_FIRST = 8  # probes each way before a link has a delay
_QUIET = 0.005  # seconds of jitter under which a first measurement is always taken
_LASTING = 10  # reviews, one an interval, for which a change must hold
_PATIENCE = 15  # reviews for which the first placement waits for a link
# Each is the larger of some milliseconds, a share of the delay, and a multiple of the jitter.
_ALIKE, _CHANGED = (0.7, 0.1, 1.0), (0.9, 0.15, 2.0)
_DELAY_CHANGED = 0.3, 0.05, 2.0  # finer than for a weight, since it reroutes nothing


class Delays:
    def __init__(self, network: Network, transits: Transits, loads: Loads) -> None:
        self._network, self._transits, self._loads = network, transits, loads
        self._round_trips: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=WINDOW))
        self._waited: Counter[Cable] = Counter()
        self._streaks: dict[Cable, int] = {}  # reviews in a row above the weight, or below if < 0
        self._delay_streaks: dict[Cable, int] = {}

    def note_round_trip(self, dpid: int, seconds: float) -> None:
        self._round_trips[dpid].append(seconds)

    def last_round_trip(self, dpid: int) -> float:
        return trips[-1] if (trips := self._round_trips.get(dpid)) else 0.0

    def forget_switch(self, dpid: int) -> None:
        self._round_trips.pop(dpid, None)

    def is_awaited(self, port: Port) -> bool:
        """Whether this port's link is new and has yet to be timed."""
        if (peer := self._network.links.peer(port)) is None:
            return False
        cable = min(port, peer), max(port, peer)
        if cable in self._network.delays or self._waited[cable] >= _PATIENCE:
            return False
        return self._network.weighs_delays or self._network.given_delay(cable) is None

    def review(self) -> None:
        network = self._network
        cables = network.links.pairs()
        delays = {cable: ms for cable in cables if (ms := self._estimate(cable)) is not None}
        if awaited := [x for x in cables if x not in delays and self.is_awaited(x[0])]:
            self._waited.update(awaited)
            if not network.delays:
                return  # the first are weighed together, so that like links come out alike
        if not delays:
            return
        noise = 1e3 * median(min(map(jitter, self._times(cable))) for cable in delays)
        if network.weighs_delays:
            self._review_weights({cable: max(1.0, ms) for cable, ms in delays.items()}, noise)
        self._review_delays(delays, noise)

    def _review_delays(self, delays: Mapping[Cable, float], noise: float) -> None:
        network = self._network
        held = {cable: 1e3 * seconds for cable, seconds in network.delays.items()}
        streaks = self._streaks_after(self._delay_streaks, delays, held, _DELAY_CHANGED, noise)
        changes = {
            cable: round(ms, 1)
            for cable, ms in delays.items()
            if cable not in held or abs(streaks[cable]) >= _LASTING
        }
        self._delay_streaks = streaks | dict.fromkeys(changes, 0)
        if not network.weighs_delays:
            self._log(changes, held)
        if changes:
            network.set_delays({cable: ms / 1e3 for cable, ms in changes.items()})

    def _review_weights(self, delays: Mapping[Cable, float], noise: float) -> None:
        held = self._network.timed_weights
        self._streaks = self._streaks_after(self._streaks, delays, held, _CHANGED, noise)
        changes: dict[Cable, float] = {}
        for group in _alike(sorted(delays, key=delays.__getitem__), delays, noise):
            off = {cable for cable in group if self._streaks[cable]}
            if any(abs(self._streaks[x]) >= _LASTING or x not in held for x in off):
                weight = self._weight(group, median(delays[x] for x in group), noise)
                changes |= {x: weight for x in off if held.get(x) != weight}
        self._log(changes, held)
        if changes:
            self._network.set_timed_weights(changes)

    def _times(self, cable: Cable) -> list[deque[float]]:
        return [self._transits.of(port).times for port in cable]

    def _estimate(self, cable: Cable) -> float | None:
        """Milliseconds one way: the mean of the two directions, unless one may be queueing."""
        times, trips = self._times(cable), [self._round_trips[port.switch] for port in cable]
        if min(map(len, (*times, *trips))) < _FIRST:
            return None
        if not all(map(self._loads.knows, cable)) and self.is_awaited(cable[0]):
            return None
        fast, slow = sorted(map(min, times))
        # While the controller is busy, as after a reload, even the fastest round trip is slow.
        is_noisy = (
            max(map(jitter, trips)) > max(_QUIET, fast / 10) or max(map(min, trips)) > 2 * fast
        )
        if is_noisy and self.is_awaited(cable[0]):
            return None
        slower = cable[min(times[1]) == slow]
        if self._loads.may_queue(slower, slow - fast, like_delay=False):
            slow = fast
        return max(0.0, 1e3 * (fast + slow - sum(map(min, trips))) / 2)

    def _may_queue(self, port: Port, wait: float) -> bool:
        steady = is_steady(self._transits.of(port).times, wait)
        return self._loads.may_queue(port, wait, like_delay=steady)

    def _streaks_after(
        self,
        before: Mapping[Cable, int],
        delays: Mapping[Cable, float],
        held: Mapping[Cable, float],
        terms: tuple[float, float, float],
        noise: float,
    ) -> dict[Cable, int]:
        def streak(cable: Cable, ms: float) -> int:
            if cable not in held:
                return 1
            if abs(rise := ms - held[cable]) <= _tolerance(terms, held[cable], noise):
                return 0
            if rise < 0:
                return min(before.get(cable, 0), 0) - 1
            if all(self._may_queue(port, rise / 1e3) for port in cable):
                # Queues in both directions could explain the rise. A queue in one does not affect
                # the estimate.
                return 0
            return max(before.get(cable, 0), 0) + 1

        return {cable: streak(cable, ms) for cable, ms in delays.items()}

    def _weight(self, group: list[Cable], ms: float, noise: float) -> float:
        """Reuses a weight that is near enough, so that equal paths stay equal.

        Weights within the group are preferred. If none is near enough, the delay is rounded.
        """
        weights = self._network.timed_weights
        held = {x: weights[x] for x, streak in self._streaks.items() if not streak}
        alike = Counter(held[cable] for cable in group if cable in held)
        for weight in sorted(set(held.values()), key=lambda w: (-alike[w], abs(w - ms))):
            if abs(ms - weight) <= _tolerance(_CHANGED, weight, noise):
                return weight
        return float(round(ms))

    def _log(self, changes: Mapping[Cable, float], held: Mapping[Cable, float]) -> None:
        if new := [ms for cable, ms in changes.items() if cable not in held]:
            count = f"{len(new)} link{'s' * (len(new) != 1)}"
            log.info("timed %s: %g to %g ms", count, min(new), max(new))
        for cable in changes.keys() & held.keys():
            ends, before = map(self._network.where, cable), held[cable]
            log.info("link %s to %s now takes %g ms, not %g", *ends, changes[cable], before)


def _tolerance(terms: tuple[float, float, float], ms: float, noise: float) -> float:
    return max(terms[0], terms[1] * ms, terms[2] * noise)


def _alike(cables: list[Cable], ms: Mapping[Cable, float], noise: float) -> Iterator[list[Cable]]:
    """Splits links, sorted by delay, at the widest gaps until those of a group are alike."""
    pending = [cables]
    while pending:
        group = pending.pop()
        if ms[group[-1]] - ms[group[0]] <= _tolerance(_ALIKE, ms[group[0]], noise):
            yield group
        else:
            cut = max(range(1, len(group)), key=lambda i: ms[group[i]] - ms[group[i - 1]])
            pending += group[:cut], group[cut:]
