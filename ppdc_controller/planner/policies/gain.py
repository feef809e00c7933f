"""Whether a plan is worth carrying out."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.planner.arrays import TOLERANCE
from ppdc_controller.planner.evaluate import evaluate
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.problem import PlacementProblem


class Verdict(NamedTuple):
    move: bool
    reason: str


class Advice(NamedTuple):
    """Both plans are priced for the present rates. On a hold, `plan` is `staying`."""

    move: bool
    reason: str
    plan: Plan
    staying: Plan
    unproved: int = 0  # searches of `exact` that ended without a proof


Review = Callable[[PlacementProblem, float, PlannerConfig], Advice]


class Reviewer(ABC):
    """A policy that prices its own advice, and gives its reasons."""

    @abstractmethod
    def review(self, problem: PlacementProblem, now: float, config: PlannerConfig) -> Advice: ...


def repriced(problem: PlacementProblem, plan: Plan) -> Plan:
    """The same plan, for this problem's rates and limits, and from its placement."""
    found = evaluate(problem, plan.placement, plan.algorithm, plan.assignment)
    return replace(found, seconds=plan.seconds)


def verdict(cost_before: float, plan: Plan, min_gain: float) -> Verdict:
    """Move only if the plan, migration included, saves the fraction `min_gain` of the cost.

    A tie never moves, even with a `min_gain` of 0.
    """
    if cost_before <= 0:
        return Verdict(False, "no traffic")
    if plan.communication_cost >= cost_before * (1 - TOLERANCE):
        return Verdict(False, "already the best placement found")
    gain = 1 - plan.total_cost / cost_before
    if gain <= TOLERANCE:
        return Verdict(False, "the move would not pay for itself")
    if gain < min_gain - TOLERANCE:
        return Verdict(False, f"gain {gain:.2%} is below min_gain {min_gain:.2%}")
    return Verdict(True, f"saves {gain:.1%} after migration")
