"""Which optional chains are left out, and what is remembered so that they do not come and go."""

import math
import time
from collections import Counter, deque
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.decide.decision import Record
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.fabric.switch import FlowKey
from ppdc_controller.control.traffic.rates import Active, Rates
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import Config
from ppdc_controller.planner.making_room import MARGIN, SAMPLES, is_overloaded
from ppdc_controller.planner.plan import Plan, Refusal
from ppdc_controller.steering.classify import class_id
from ppdc_controller.steering.deployment import Deployment

_MEMORY, _MOST_DOUBLINGS = 600.0, 4
_FALL, _LONGEST_WAIT = 0.95, 60.0  # a search that found no room is repeated after either

_REFUSED = AlarmKind("chain_refused", "it returns by itself when there is room")


class _Remembered(NamedTuple):
    rates: Active
    until: float


class _Search(NamedTuple):
    basis: object
    totals: Mapping[int, float]
    time: float


class Admission:
    """A refused chain's packets are still counted, but senders that get no answer send little."""

    def __init__(self, rates: Rates) -> None:
        self._rates = rates
        self.refused: dict[str, str] = {}  # why, by chain
        self._samples: deque[Active] = deque(maxlen=SAMPLES)
        self._remembered: dict[Chain, _Remembered] = {}
        self._times_out: Counter[Chain] = Counter()
        self._loads: deque[Mapping[str, float]] = deque(maxlen=SAMPLES)  # cores, at each review
        self._last: _Search | None = None

    def set_refused(self, refused: Mapping[str, str]) -> None:
        for name in self.refused.keys() - refused.keys():
            _REFUSED.clear(name, f"chain {name} is no longer refused")
        for name, why in refused.items():
            what = f"chain {name} is refused, so its traffic is dropped: {why}"
            _REFUSED.set(name, what, quiet=name in self.refused)  # its figures change all the time
        self.refused = dict(refused)

    def resume(self, last: Record, config: Config, deployment: Deployment) -> None:
        """What the last decision refused stays out, since no traffic has been measured yet."""
        placed = {slot.chain for slot in deployment.instances}
        waiting = {chain.name for chain in config.chains if chain in deployment.chains} - placed
        refused = (each for each in last.get("refused", ()) if each["chain"] in waiting)
        self.set_refused({each["chain"]: each["reason"] for each in refused})

    def follow(self, snapshot: Snapshot, plan: Plan) -> Plan:
        """Call with each plan that is now in force. Gives it with all that are refused."""
        placed = {slot.chain for slot in plan.placement}
        refused = snapshot.refused | dict(plan.refused)
        self.set_refused({name: why for name, why in refused.items() if name not in placed})
        for chain in snapshot.config.chains:
            if chain.name in self.refused and snapshot.has_served(chain):
                self._remember(chain)
        return replace(plan, refused=tuple(map(Refusal._make, self.refused.items())))

    def _remember(self, chain: Chain) -> None:
        """Keeps the traffic of a chain that was pushed out, each time for twice as long."""
        classes = {class_id(chain, reply) for reply in chain.directions}
        seconds = _MEMORY * 2 ** min(self._times_out[chain], _MOST_DOUBLINGS)
        self._times_out[chain] += 1
        own = _busiest([*self._samples, self._rates.active()], classes)
        self._remembered[chain] = _Remembered(own, time.monotonic() + seconds)

    def note_rates(self, chains: Collection[Chain]) -> None:
        now = time.monotonic()
        self._samples.append(self._rates.active())
        self._times_out = Counter({c: n for c, n in self._times_out.items() if c in chains})
        self._remembered = {
            chain: each
            for chain, each in self._remembered.items()
            if chain in chains and chain.name in self.refused and now < each.until
        }

    def to_fit(self, snapshot: Snapshot, pinned: frozenset[str]) -> Active | None:
        """The traffic that must fit for a chain to return: each chain's recent peak, and more.

        None if no search is due, since one that fails takes all of its time.
        """
        if not snapshot.refused:
            return None
        remembered = (each.rates for each in self._remembered.values())
        expected = _busiest([*self._samples, *remembered], scale=MARGIN)
        basis = snapshot.map, snapshot.config, snapshot.current, snapshot.servers.unable, pinned
        now, last = _Search(basis, _totals(expected), time.monotonic()), self._last
        if (
            last
            and (last.basis, last.totals.keys()) == (basis, now.totals.keys())
            and all(now.totals[own] > total * _FALL for own, total in last.totals.items())
            and now.time - last.time < _LONGEST_WAIT
        ):
            return None
        self._last = now
        return expected

    def overloaded(self, staying: Plan | None, config: Config) -> list[str]:
        """The servers overloaded beyond noise. Call at each review, with None after a move."""
        if staying is None:
            self._loads.clear()
            return []
        self._loads.append(staying.cpu)
        return [
            server
            for server in staying.cpu
            if is_overloaded(
                [each.get(server, 0.0) for each in self._loads], _cores(config, server)
            )
        ]


def _cores(config: Config, server: str) -> float:
    sizes = config.switches.cpu
    cores = sizes.get(server, sizes.get("default")) if isinstance(sizes, dict) else sizes
    return math.inf if cores is None else cores


def _totals(rates: Active) -> dict[int, float]:
    """By class of traffic."""
    totals: dict[int, float] = {}
    for part in rates.parts.values():
        for flow, rate in part.items():
            totals[flow[0]] = totals.get(flow[0], 0.0) + rate
    return totals


def _busiest(
    samples: list[Active], classes: Collection[int] | None = None, scale: float = 1.0
) -> Active:
    """Each class of traffic as it was in the sample in which it had most."""
    most: dict[int, tuple[float, int]] = {}
    for number, sample in enumerate(samples):
        for own, total in _totals(sample).items():
            if classes is None or own in classes:
                most[own] = max(most.get(own, (0.0, 0)), (total, number))
    parts: dict[int, dict[FlowKey, float]] = {}
    for number, sample in enumerate(samples):
        chosen = {own for own, (_, best) in most.items() if best == number}
        for dpid, part in sample.parts.items() if chosen else ():
            flows = {flow: rate * scale for flow, rate in part.items() if flow[0] in chosen}
            parts.setdefault(dpid, {}).update(flows)
    return Active(parts)
