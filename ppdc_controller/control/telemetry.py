"""Measurements for people: drops, and the cost over time. Nothing acts on them."""

import contextlib
import time
from collections import Counter, deque
from typing import NamedTuple

from ppdc_controller.control import green
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.fabric.switch import Switch
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.planner.solve import evaluate

_SAMPLES = 300


class CostSample(NamedTuple):
    time: float
    cost: float
    chain_rates: dict[str, float]


class Telemetry:
    def __init__(self) -> None:
        self.samples: deque[CostSample] = deque(maxlen=_SAMPLES)
        self.drops: Counter[str] = Counter()
        self._drops_seen: dict[int, dict[str, int]] = {}

    def sample(self, snapshot: Snapshot) -> None:
        self.samples.append(green.off_loop(_sample, snapshot))

    def poll_drops(self, switch: Switch, *, ipv6: bool) -> None:
        counts = switch.read_drops()
        before = self._drops_seen.get(switch.dpid, counts)
        for kind, count in counts.items():
            reason = ("multicast" if ipv6 else "ipv6") if kind == "ipv6_multicast" else kind
            self.drops[reason] += max(0, count - before[kind])  # less once a rule has gone
        self._drops_seen[switch.dpid] = counts


def communication_cost(snapshot: Snapshot) -> float:
    with contextlib.suppress(InputError, UnavailableError):  # no cost while a VNF has no switch
        return evaluate(snapshot.problem(), snapshot.current).communication_cost
    return 0.0


def _sample(snapshot: Snapshot) -> CostSample:
    rates = dict.fromkeys((chain.name for chain in snapshot.config.chains), 0.0)
    for flow in snapshot.flows():
        rates[flow.chain] += flow.rate
    return CostSample(
        time.time(), communication_cost(snapshot) if any(rates.values()) else 0.0, rates
    )
