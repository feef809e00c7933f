"""Moves for a broken delay bound or an overloaded server, whatever they cost."""

from dataclasses import replace

from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.planner import running
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.policies.gain import Advice, Review, repriced
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.running import Limit
from ppdc_controller.planner.solve import evaluate, solve

# Noise can break a limit wherever the VNFs are. So after each move for a limit the next must gain
# more, and a move for cost must leave more room, until no limit has been broken for a while.
_GAINS, _HEADROOMS, _CALM = (0.1, 0.2, 0.35), (0.9, 0.75, 0.6), 600.0
_LASTING = 30  # reviews in a row, after which a broken limit is no noise


class BreachGuard:
    def __init__(self) -> None:
        self._moves = 0
        self._broken_at = 0.0
        self._streaks: dict[Limit, int] = {}

    def review(
        self, given: PlacementProblem, now: float, config: PlannerConfig, otherwise: Review
    ) -> Advice:
        """No chain is let in or left out. `otherwise` may break no limit, nor worsen one."""
        problem = running.without_refused(given)
        problem = running.protected(problem, {chain.name for chain in problem.chains})
        staying = evaluate(problem, problem.current, config.algorithm)
        broken = running.excesses(problem, staying)
        self._streaks = {limit: self._streaks.get(limit, 0) + 1 for limit in broken}
        if now - self._broken_at >= _CALM:
            self._moves = 0
        relief = None
        if broken:
            self._broken_at = now
            config = config.model_copy(update={"time_limit": config.time_limit / 3})
            relief = self._relieve(problem, staying, config)
        if relief:
            self._moves, self._streaks = min(self._moves + 1, len(_GAINS) - 1), {}
            mended = _eased(problem, staying, relief)
            why = running.describe(problem, staying, max(mended, key=mended.__getitem__))
            advice = Advice(True, why, relief, staying)
        else:
            advice = self._within_limits(problem, staying, now, config, otherwise)
            if broken and not advice.move:
                why = running.describe(problem, staying, max(broken, key=broken.__getitem__))
                advice = advice._replace(reason=f"{why}, and no move found would help enough")
        plan, staying = (_for(given, each) for each in (advice.plan, advice.staying))
        return advice._replace(plan=plan, staying=staying)

    def _relieve(
        self, problem: PlacementProblem, staying: Plan, config: PlannerConfig
    ) -> Plan | None:
        """A plan with room to spare is preferred, since one at the limit would soon break it."""
        roomy = running.with_headroom(problem, _HEADROOMS[0])
        now, broken = evaluate(roomy, problem.current), self._streaks
        roomy = running.tolerating(
            roomy,
            {name: used for name, used in now.cpu.items() if ("cpu", name) not in broken},
            {name: took for name, took in now.delays.items() if ("max_delay", name) not in broken},
        )
        best, least = None, sum(running.excesses(problem, staying).values())
        for each in (roomy, problem):
            found = solve(each, config.algorithm, config.time_limit, tight_bound=False)
            plan = repriced(problem, found)
            left = running.excesses(problem, plan)
            if sum(left.values()) < least and self._is_worth_it(problem, staying, plan):
                best, least = plan, sum(left.values())
                if not left:
                    break
        return best

    def _is_worth_it(self, problem: PlacementProblem, staying: Plan, plan: Plan) -> bool:
        left = running.excesses(problem, plan)
        if any(key == "max_delay" for key, _ in left.keys() - self._streaks.keys()):
            return False  # one chain's bound is not kept at the price of another's
        return any(
            gain >= _GAINS[self._moves]
            or (limit not in left and (not self._moves or self._streaks[limit] >= _LASTING))
            for limit, gain in _eased(problem, staying, plan).items()
        )

    def _within_limits(
        self,
        problem: PlacementProblem,
        staying: Plan,
        now: float,
        config: PlannerConfig,
        otherwise: Review,
    ) -> Advice:
        roomy = running.with_headroom(problem, _HEADROOMS[self._moves])
        use = evaluate(roomy, problem.current)
        safe = running.tolerating(roomy, use.cpu, use.delays)
        advice = otherwise(safe, now, config)
        if not advice.move:
            return advice._replace(plan=staying, staying=staying)
        plan = repriced(safe, advice.plan)
        # Of two ways that are both near a bound, either is the quicker at times.
        is_lucky = self._moves and any(
            key == "max_delay" and plan.delays[name] != use.delays[name]
            for key, name in running.excesses(roomy, plan)
        )
        if is_lucky or running.excesses(safe, plan):
            why = "a move would leave too little CPU or delay to spare"
            return advice._replace(move=False, reason=why, plan=staying, staying=staying)
        return advice._replace(plan=repriced(problem, advice.plan), staying=staying)


def _eased(problem: PlacementProblem, staying: Plan, plan: Plan) -> dict[Limit, float]:
    """The part by which the plan lowers the use of each broken limit.

    A server is judged by the fullest of those that take on load, or passing it on would be a gain.
    """
    before, after = running.shares(problem, staying), running.shares(problem, plan)
    taking = [s for limit, s in after.items() if limit[0] == "cpu" and s > before.get(limit, 0.0)]
    return {
        limit: 1 - max([after.get(limit, 0.0), *taking * (limit[0] == "cpu")]) / before[limit]
        for limit in running.excesses(problem, staying)
    }


def _for(problem: PlacementProblem, plan: Plan) -> Plan:
    """With the chains that are left out named again."""
    placed = {slot.chain for slot in plan.placement}
    if all(chain.name in placed for chain in problem.chains):
        return plan
    return replace(plan, refused=repriced(problem, plan).refused)
