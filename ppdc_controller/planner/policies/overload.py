"""The periodic decision where there are limits: room first, and then cost."""

import math
from dataclasses import replace
from functools import partial

from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.model.demand import Demand
from ppdc_controller.model.placement import Placement
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.policies.breaches import BreachGuard
from ppdc_controller.planner.policies.gain import Advice, Review, repriced
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import evaluate, solve

_HEADROOM = 0.9  # of max_utilization: a plan at the very limit would be undone by noise
# Senders that hold a link just full are being throttled by it, and want more than they show.
_FULL, _WANTED = (0.85, 1.5), 4.0
# TCP fills any placement, and its rates then favour some other. So each recent move for room
# raises what the next move must gain, and the placement comes to rest.
_GAINS, _RECENT = (0.1, 0.25, 0.4), 600.0


class OverloadGuard:
    def __init__(self) -> None:
        self._moves: list[float] = []  # when VNFs or pairs were moved for room
        self._spare_since = math.inf
        self._breaches = BreachGuard()

    def review(
        self, problem: PlacementProblem, now: float, config: PlannerConfig, for_cost: Review
    ) -> Advice:
        """`for_cost` is asked once no move is needed for room, and may not overload anything.

        CPU and delay come before bandwidth and throughput.
        """
        for_room = partial(self._for_room, for_cost=for_cost)
        otherwise = for_room if problem.limited or problem.cpu_limited else for_cost
        if problem.cpu_limited or problem.delay_bounded or problem.may_refuse:
            return self._breaches.review(problem, now, config, otherwise)
        return otherwise(problem, now, config)

    def _for_room(
        self, problem: PlacementProblem, now: float, config: PlannerConfig, for_cost: Review
    ) -> Advice:
        staying = evaluate(problem, problem.current, config.algorithm)
        self._moves = [at for at in self._moves if now - at < _RECENT]
        gain = _GAINS[min(len(self._moves), len(_GAINS) - 1)]
        cautious = replace(problem, max_utilization=problem.max_utilization * _HEADROOM)
        has_spare = not staying.overload and _replicas(staying.placement) > len(problem.chains)
        if staying.overload or has_spare:
            config = config.model_copy(update={"time_limit": config.time_limit / 2})
        if staying.overload:
            if relief := self._relieve(problem, cautious, staying, config, gain):
                self._moves.append(now)
                return relief
            config = config.model_copy(update={"min_gain": max(config.min_gain, gain)})
        fewer = _with_fewer_replicas(problem, cautious, staying, config) if has_spare else None
        self._spare_since = min(now, self._spare_since) if fewer else math.inf
        if fewer and now - self._spare_since >= config.horizon:
            self._spare_since = math.inf
            return Advice(True, "fewer replicas are enough for this load", fewer, staying)
        advice = for_cost(cautious, now, config)
        plan = repriced(problem, advice.plan)
        if advice.move and _peak(plan) > max(_peak(staying), problem.max_utilization):
            advice = advice._replace(move=False, reason=f"a move would overload {plan.bottleneck}")
        if not advice.move and staying.overload:
            advice = advice._replace(reason=f"{_load(staying)}, and no move found would help")
        return advice._replace(plan=plan if advice.move else staying, staying=staying)

    def _relieve(
        self,
        problem: PlacementProblem,
        cautious: PlacementProblem,
        staying: Plan,
        config: PlannerConfig,
        gain: float,
    ) -> Advice | None:
        if _FULL[0] <= _peak(staying) <= _FULL[1]:
            cautious = replace(cautious, max_utilization=cautious.max_utilization / _WANTED)
        before = evaluate(cautious, problem.current)
        after = solve(cautious, config.algorithm, config.time_limit, tight_bound=False)
        lower = _peak(after) <= _peak(before) * (1 - gain)
        # One link that nothing can relieve must not keep the others overloaded.
        fewer = (
            _peak(after) <= _peak(before) and after.overload <= before.overload * (1 - gain) ** 4
        )
        if not (lower or (fewer and not self._moves)):
            return None
        if self._moves and _evened_peak(problem, after) > _evened_peak(problem, before) * (
            1 - gain
        ):
            return None
        plan = repriced(problem, after)
        reason = f"{_load(staying)}; at these rates the move leaves a peak of {_peak(plan):.0%}"
        return Advice(True, reason, plan, staying)


def _evened_peak(problem: PlacementProblem, plan: Plan) -> float:
    """With the rates drawn toward each other, since the last move has shaped them."""
    demand = problem.demand
    columns = demand.src, demand.dst, demand.rate**0.5, demand.chain, demand.chains, demand.reply
    return _peak(repriced(replace(problem, demand=Demand(demand.fabric, *columns)), plan))


def _with_fewer_replicas(
    problem: PlacementProblem, cautious: PlacementProblem, staying: Plan, config: PlannerConfig
) -> Plan | None:
    """A plan that fits, and costs no more, with fewer."""
    plan = solve(cautious, config.algorithm, config.time_limit, tight_bound=False)
    is_leaner = _replicas(plan.placement) < _replicas(staying.placement) and not plan.overload
    is_no_dearer = plan.total_cost <= staying.total_cost * (1 + 1e-9)
    return repriced(problem, plan) if is_leaner and is_no_dearer else None


def _replicas(placement: Placement) -> int:
    return len({slot[:2] for slot in placement})


def _peak(plan: Plan) -> float:
    return plan.max_utilization or 0.0


def _load(plan: Plan) -> str:
    return f"{plan.bottleneck} is at {_peak(plan):.0%} of its limit"
