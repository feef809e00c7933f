"""A policy, built in or a user's, as the controller and the simulator drive it."""

import inspect
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ppdc_controller.model.algorithms import POLICIES, label
from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.model.errors import PluginError
from ppdc_controller.planner import running
from ppdc_controller.planner.evaluate import evaluate
from ppdc_controller.planner.plugins.failures import Origin, guarded, name_of
from ppdc_controller.planner.plugins.function import checked
from ppdc_controller.planner.plugins.loading import load
from ppdc_controller.planner.plugins.problem import Problem
from ppdc_controller.planner.policies.gain import Advice, Reviewer
from ppdc_controller.planner.problem import PlacementProblem


class Policy:
    """One run of a policy, with its state.

    `given` is a built-in name, FILE:NAME or MODULE:NAME, or what such a name stands for: a class,
    an object with `review`, or a function.
    """

    def __init__(self, given: Any) -> None:
        self.name = label(given) if isinstance(given, str) else name_of(given)
        code = load(given, "policy", POLICIES) if isinstance(given, str) else given
        has_review = hasattr(code, "review")
        origin = Origin.of("policy", code, "review" if has_review else "__call__")
        if has_review and isinstance(code, type):
            with guarded(origin, "cannot be made"):
                code = code()
        if not callable(code.review if has_review else code) or isinstance(code, type):
            raise PluginError(f"the policy {self.name} needs a method review(problem, now)")
        self._reviewer = code if isinstance(code, Reviewer) else _Users(code, origin, self.name)
        self.reviews = 0  # that it has answered

    def review(self, problem: PlacementProblem, now: float, config: PlannerConfig) -> Advice:
        """Whether to leave `problem.current`, which must be complete and allowed."""
        advice = self._reviewer.review(problem, now, config)
        self.reviews += 1
        plan, staying = (replace(each, policy=self.name) for each in (advice.plan, advice.staying))
        return advice._replace(plan=plan, staying=staying)


def takes_flows(code: Any) -> bool:
    """Whether it is a function of (flows, switches), for one chain, rather than of a Problem."""
    if hasattr(code, "review") or not callable(code) or isinstance(code, type):
        return False
    first, second = _parameters(code)
    return not ("problem" in first.lower() or second in ("now", "deadline"))


def _parameters(function: Callable[..., Any]) -> tuple[str, str]:
    """The first with its annotation, and the name of the second."""
    try:
        first, second, *_ = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return "", ""
    return str(first), second.name


class _Users(Reviewer):
    """Its answer is carried out whatever it costs: `min_gain` and the limits are its to judge."""

    def __init__(self, code: Any, origin: Origin, name: str) -> None:
        self._call = getattr(code, "review", code)
        self._origin, self._name = origin, name
        self._takes_flows = takes_flows(code)
        self._is_algorithm = self._call is code and _parameters(code)[1] == "deadline"

    def review(self, problem: PlacementProblem, now: float, config: PlannerConfig) -> Advice:
        # A review lets no chain in or out, so to a policy every chain is required.
        problem = running.protected(problem, {slot.chain for slot in problem.current})
        staying = evaluate(problem, problem.current, self._name)
        started = time.monotonic()
        deadline = started + config.time_limit
        public = Problem(problem, deadline)
        arguments: tuple[Any, Any] = public, deadline if self._is_algorithm else now
        if self._takes_flows:
            if [chain.replicas for chain in problem.chains] != [1]:
                raise self._origin.error(
                    "takes (flows, switches), which suits one chain without replicas; "
                    "make it take (problem, now)"
                )
            arguments = list(public.flows), public.current[problem.chains[0].name][0]
        with guarded(self._origin):
            answer = self._call(*arguments)
        staying = replace(staying, seconds=time.monotonic() - started)
        if answer is not None or self._takes_flows:
            plan = checked(public, answer, self._origin, self._name)
            if (plan.placement, plan.assignment) != (staying.placement, staying.assignment):
                plan = replace(plan, seconds=staying.seconds)
                return Advice(True, f"{self._name} chose to move", plan, staying)
        return Advice(False, f"{self._name} chose to stay", staying, staying)
