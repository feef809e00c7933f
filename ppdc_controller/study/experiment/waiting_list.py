"""When a simulated review lets a refused chain back in, or pushes one out for a required one."""

from collections import deque
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ppdc_controller.model.demand import Demand
from ppdc_controller.planner import running
from ppdc_controller.planner.making_room import MARGIN, SAMPLES, is_overloaded, push_out
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import evaluate


class WaitingList:
    """It waits as the controller does. A refused chain's senders do not slow down here."""

    def __init__(self) -> None:
        self._totals: deque[Mapping[str, float]] = deque(maxlen=SAMPLES)  # rates, by chain
        self._loads: deque[Mapping[str, float]] = deque(maxlen=SAMPLES)  # cores, by switch

    def note_rates(self, seen: Demand) -> None:
        totals = np.bincount(seen.chain, seen.rate, len(seen.chains))
        self._totals.append(dict(zip(seen.chains, totals.tolist(), strict=True)))

    def note_move(self) -> None:
        self._loads.clear()

    def expected(self, problem: PlacementProblem) -> PlacementProblem:
        """With the traffic that must fit for a chain to return: each one's peak, and more."""
        seen, latest = problem.demand, self._totals[-1]
        peaks = [max(each.get(name, 0.0) for each in self._totals) for name in seen.chains]
        scale = np.array(
            [peak / (latest[n] or 1) for n, peak in zip(seen.chains, peaks, strict=True)]
        )
        rates = seen.rate * scale[seen.chain] * MARGIN
        columns = seen.src, seen.dst, rates, seen.chain, seen.chains, seen.reply
        return replace(problem, demand=Demand(seen.fabric, *columns))

    def make_room(self, problem: PlacementProblem) -> Plan | None:
        """Call after each review that moved nothing."""
        if not problem.cpu_limited:
            return None
        problem = running.only(problem, {slot.chain for slot in problem.current})
        self._loads.append(evaluate(problem, problem.current).cpu)
        cores, index = problem.cores(), problem.fabric.index
        servers = [
            name
            for name in self._loads[-1]
            if is_overloaded([each.get(name, 0.0) for each in self._loads], cores[index[name]])
        ]
        plan = push_out(problem, servers) if servers else None
        return plan if plan and plan.refused else None
