"""Each server's CPU and each chain's delay against its limit, and the alarms for those."""

from collections import Counter
from typing import Any

from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.planner import running
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.running import Limit

_TO_BEGIN, _TO_END = 2, 3  # samples in a row
_NEWS = 0.2  # of the limit; a smaller change is not worth a line in the log

_KINDS = {
    "cpu": AlarmKind(
        "server_overloaded",
        "if no VNF moves, raise switches.cpu or `replicas`, remove the pins, "
        "or make a chain optional",
    ),
    "max_delay": AlarmKind(
        "delay_exceeded",
        "if the chain does not move, mend the slow link, raise max_delay or `replicas`, "
        "or remove its pin",
    ),
}


class LimitWatch:
    """The figures are the planner's, for the measured traffic and delays."""

    def __init__(self) -> None:
        self.servers: list[dict[str, Any]] = []
        self.delays: dict[str, float] = {}  # seconds, by chain
        self._contrary: Counter[Limit] = Counter()  # samples in a row that go against the alarm
        self._raised: dict[Limit, float] = {}  # the excess that was last logged

    def note(self, priced: tuple[PlacementProblem, Plan] | None) -> None:
        excesses = running.excesses(*priced) if priced else {}
        self.servers = _servers(*priced) if priced else []
        self.delays = dict(priced[1].delays) if priced else {}
        contrary = excesses.keys() ^ self._raised.keys()
        self._contrary = Counter({limit: self._contrary[limit] + 1 for limit in contrary})
        for limit in self._raised.keys() - excesses.keys():
            if self._contrary[limit] >= _TO_END:
                del self._raised[limit], self._contrary[limit]
                _KINDS[limit[0]].clear(limit[1])
        for limit, excess in excesses.items():
            if priced and (limit in self._raised or self._contrary[limit] >= _TO_BEGIN):
                key, name = limit
                is_news = limit not in self._raised or abs(excess - self._raised[limit]) > _NEWS
                what = running.describe(*priced, limit)
                _KINDS[key].set(name, what, switches=[name] * (key == "cpu"), quiet=not is_news)
                if is_news:
                    self._raised[limit] = excess
                self._contrary.pop(limit, None)


def _servers(problem: PlacementProblem, plan: Plan) -> list[dict[str, Any]]:
    """Those that are in use or have a limit."""
    cores = zip(problem.fabric.switches, problem.cores().tolist(), strict=True)
    return [
        {"switch": name, "used": plan.cpu.get(name, 0.0), "cores": limit}
        for name, own in cores
        for limit in [own if own < float("inf") else None]
        if name in plan.cpu or limit is not None
    ]
