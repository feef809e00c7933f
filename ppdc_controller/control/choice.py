"""What to do about a survey. Pure, so it runs off the event loop."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

from ppdc_controller.control.decision import Action
from ppdc_controller.control.survey import Survey
from ppdc_controller.model.errors import InfeasibleError, InputError
from ppdc_controller.model.placement import Placement
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.policy import verdict
from ppdc_controller.planner.problem import Problem
from ppdc_controller.planner.solve import evaluate, solve

_IMMOVABLE = 1e15


class Choice(NamedTuple):
    action: Action
    reason: str
    plan: Plan
    staying: Plan | None  # the plan that changes nothing, where that is possible

    @property
    def cost_before(self) -> float:
        return self.staying.communication_cost if self.staying else 0.0


def choose(survey: Survey, pinned: bool, mu: float | None, algorithm: str | None) -> Choice:
    algorithm = algorithm or survey.config.planner.algorithm
    problem = survey.problem(_IMMOVABLE if pinned else mu)
    if survey.avoided:
        with contextlib.suppress(InfeasibleError):  # better a doubtful switch than none
            wary = replace(problem, exclude=problem.exclude | survey.avoided)
            return _choose(survey, wary, pinned, algorithm)
    return _choose(survey, problem, pinned, algorithm)


def manual(survey: Survey, placement: Placement) -> Choice:
    problem = survey.problem()
    plan = evaluate(problem, placement)
    staying = _staying(problem, plan.algorithm)
    action: Action = "migrate" if plan.moves else "hold"
    if staying is None or survey.down:
        action = "place"
    return Choice(action, "pinned on request", plan, staying)


def _choose(survey: Survey, problem: Problem, pinned: bool, algorithm: str) -> Choice:
    planner = survey.config.planner
    staying = _staying(problem, algorithm)
    if staying is None:
        return _place(survey, problem, algorithm)
    if survey.down:
        names = ", ".join(slot.vnf for slot in survey.down)
        return Choice("place", f"a new instance of {names}", staying, staying)
    if pinned:
        return Choice("hold", "pinned until DELETE /api/v1/pins", staying, staying)
    plan = solve(problem, algorithm, planner.time_limit)
    move, reason = verdict(staying.communication_cost, plan, planner.min_gain)
    bound = min(staying.total_cost, max(staying.lower_bound, plan.lower_bound))
    optimal = staying.optimal or bound >= staying.total_cost
    staying = replace(staying, lower_bound=bound, optimal=optimal, seconds=plan.seconds)
    return (
        Choice("migrate", reason, plan, staying)
        if move
        else Choice("hold", reason, staying, staying)
    )


def _staying(problem: Problem, algorithm: str) -> Plan | None:
    try:
        return evaluate(problem, problem.current, algorithm)
    except InputError:
        return None


def _place(survey: Survey, problem: Problem, algorithm: str) -> Choice:
    """This must succeed whatever the traffic, and Algo. 1 takes exactly one flow."""
    algorithm = "exact" if algorithm == "primal-dual" else algorithm
    limit = survey.config.planner.time_limit
    if len(problem.demand):
        return Choice(
            "place", "placed for the measured traffic", solve(problem, algorithm, limit), None
        )
    guess = solve(replace(problem, demand=survey.even_demand(problem.fabric)), algorithm, limit)
    plan = replace(evaluate(problem, guess.placement, algorithm), seconds=guess.seconds)
    return Choice("place", "no traffic yet, so placed for an even load", plan, None)
