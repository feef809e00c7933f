"""Measurements for people: drops, the cost over time, and the use of limits."""

import contextlib
import time
from collections import Counter, deque
from typing import NamedTuple

from ppdc_controller.control import green
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.fabric.switch import Switch
from ppdc_controller.control.limit_watch import LimitWatch
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import evaluate

_SAMPLES = 300


class CostSample(NamedTuple):
    time: float
    cost: float
    chain_rates: dict[str, float]


class Telemetry:
    def __init__(self) -> None:
        self.samples: deque[CostSample] = deque(maxlen=_SAMPLES)
        self.limits = LimitWatch()
        self.drops: Counter[str] = Counter()
        self._drops_seen: dict[int, dict[str, int]] = {}

    def sample(self, snapshot: Snapshot) -> None:
        sample, priced = green.off_loop(_sample, snapshot)
        self.samples.append(sample)
        self.limits.note(priced)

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


def _sample(snapshot: Snapshot) -> tuple[CostSample, tuple[PlacementProblem, Plan] | None]:
    rates, config, priced = snapshot.chain_rates(), snapshot.config, None
    has_limits = config.switches.cpu is not None or any(
        chain.max_delay is not None or any(vnf.cpu for vnf in chain.vnfs) for chain in config.chains
    )
    if has_limits or any(rates.values()):
        with contextlib.suppress(InputError, UnavailableError):
            priced = snapshot.priced()
    return CostSample(time.time(), priced[1].communication_cost if priced else 0.0, rates), priced
