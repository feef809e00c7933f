"""Decides where the VNFs go, and when, and carries it out."""

import logging
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from ppdc_controller.control import green
from ppdc_controller.control.decision import Action, Decision
from ppdc_controller.control.reconciler import Reconciler
from ppdc_controller.control.survey import Survey
from ppdc_controller.model.errors import InfeasibleError, UnavailableError
from ppdc_controller.model.placement import Placement
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.policy import verdict
from ppdc_controller.planner.problem import Problem
from ppdc_controller.planner.solve import evaluate, solve

log = logging.getLogger("ppdc")

HISTORY = 200


class _Choice(NamedTuple):
    action: Action
    reason: str
    cost_before: float
    plan: Plan


class Placer:
    """One decision at a time, from its survey until the old rules are gone."""

    def __init__(self, survey: Callable[[], Survey], reconciler: Reconciler) -> None:
        self.history: deque[dict[str, Any]] = deque(maxlen=HISTORY)
        self.pinned = False
        self.unplaced: str | None = None  # why the chain has no placement
        self._survey = survey
        self._reconciler = reconciler
        self._lock = green.Lock()

    def replan(
        self,
        trigger: str,
        *,
        mu: float | None = None,
        algorithm: str | None = None,
        dry_run: bool = False,
    ) -> Decision:
        with self._lock:
            survey = self._survey()
            choice = green.off_loop(self._choose, survey, mu, algorithm)
            if dry_run:
                return self._decision(None, trigger, survey, choice)
            return self._carry_out(trigger, survey, choice)

    def review(self) -> None:
        """The periodic TOM. An idle network is not worth a decision."""
        with self._lock:
            survey = self._survey()
            choice = green.off_loop(self._choose, survey, None, None)
            if choice.action != "hold" or choice.cost_before:
                self._carry_out("period", survey, choice)

    def repair(self, trigger: str) -> None:
        """Places whatever has no switch; if that cannot be done, traffic is dropped."""
        with self._lock:
            survey = self._survey()
            try:
                choice = green.off_loop(self._choose, survey, None, None)
            except (InfeasibleError, UnavailableError) as error:
                if self.unplaced != str(error):
                    log.error("the chain cannot be placed, so its traffic is dropped: %s", error)
                self.unplaced, self.pinned = str(error), False
                self._reconciler.deploy(survey.deployment({}), all_or_nothing=False)
            else:
                self._carry_out(trigger, survey, choice)

    def pin(self, placement: Placement) -> Decision:
        with self._lock:
            survey = self._survey()
            choice = green.off_loop(_manual, survey, placement)
            decision = self._carry_out("rest", survey, choice)
            self.pinned = True
            return decision

    def unpin(self) -> None:
        with self._lock:
            if self.pinned:
                log.info("pins removed; the planner places the VNFs again")
            self.pinned = False

    def _choose(self, survey: Survey, mu: float | None, algorithm: str | None) -> _Choice:
        planner = survey.config.planner
        algorithm = algorithm or planner.algorithm
        problem = survey.problem(mu)
        staying = _staying(problem, algorithm)
        if staying is None:
            return _place(survey, problem, algorithm)
        before = staying.communication_cost
        if self.pinned:
            return _Choice("hold", "pinned until DELETE /api/v1/pins", before, staying)
        plan = solve(problem, algorithm, planner.time_limit)
        move, reason = verdict(before, plan, planner.min_gain)
        if move:
            return _Choice("migrate", reason, before, plan)
        return _Choice("hold", reason, before, _bounded(staying, plan))

    def _carry_out(self, trigger: str, survey: Survey, choice: _Choice) -> Decision:
        if choice.action != "hold":
            deployment = survey.deployment(choice.plan.placement)
            self._reconciler.deploy(deployment, all_or_nothing=choice.action == "migrate")
            self.unplaced = None
        number = self.history[0]["id"] + 1 if self.history else 1
        decision = self._decision(number, trigger, survey, choice)
        self.history.appendleft(decision.to_json())
        log.info("%s", decision)
        self._reconciler.drain()
        return decision

    @staticmethod
    def _decision(number: int | None, trigger: str, survey: Survey, choice: _Choice) -> Decision:
        action, reason, before, plan = choice
        return Decision(number, time.time(), trigger, action, reason, before, survey.current, plan)


def _staying(problem: Problem, algorithm: str) -> Plan | None:
    """The plan that changes nothing, if every VNF has a switch."""
    if any(slot not in problem.current for slot in problem.slots):
        return None
    return evaluate(problem, problem.current, algorithm)


def _bounded(plan: Plan, solved: Plan) -> Plan:
    """`plan`, with the bound that solving the same problem proved."""
    bound = min(plan.total_cost, max(plan.lower_bound, solved.lower_bound))
    optimal = plan.optimal or bound >= plan.total_cost
    return replace(plan, lower_bound=bound, optimal=optimal, seconds=solved.seconds)


def _place(survey: Survey, problem: Problem, algorithm: str) -> _Choice:
    limit = survey.config.planner.time_limit
    if len(problem.demand):
        plan = solve(problem, algorithm, limit)
        return _Choice("place", "placed for the measured traffic", 0.0, plan)
    # Algo. 1 takes one flow, and an even load is many.
    even = replace(problem, demand=survey.even_demand(problem.fabric))
    guess = solve(even, "exact" if algorithm == "primal-dual" else algorithm, limit)
    plan = replace(evaluate(problem, guess.placement, guess.algorithm), seconds=guess.seconds)
    return _Choice("place", "no traffic yet, so placed for an even load", 0.0, plan)


def _manual(survey: Survey, placement: Placement) -> _Choice:
    problem = survey.problem()
    plan = evaluate(problem, placement)
    staying = _staying(problem, plan.algorithm)
    if staying is None:
        return _Choice("place", "pinned on request", 0.0, plan)
    action: Action = "migrate" if plan.moves else "hold"
    return _Choice(action, "pinned on request", staying.communication_cost, plan)
