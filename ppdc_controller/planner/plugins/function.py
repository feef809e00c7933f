"""A user's function as an Algorithm, and the check of what users' code answers."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ppdc_controller.model.errors import InfeasibleError, InputError, PluginError
from ppdc_controller.planner.evaluate import evaluate
from ppdc_controller.planner.infeasible import conflict
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.plugins.algorithm import Algorithm, Feature
from ppdc_controller.planner.plugins.failures import Origin, guarded
from ppdc_controller.planner.plugins.problem import Problem, plan_for
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.reduce import reduce


def from_function(function: Any, name: str) -> Algorithm:
    """It plans for everything, unless its attribute `plans_for` lists features by name."""
    origin = Origin.of("algorithm", function)
    if not callable(function) or isinstance(function, type):
        hint = "; it looks like a policy" * hasattr(function, "review")
        raise PluginError(f"the algorithm {name} must be a function of (problem, deadline){hint}")
    known = {feature.name.lower(): feature for feature in Feature}
    with guarded(origin):
        claimed = list(getattr(function, "plans_for", known))
        if unknown := [each for each in claimed if each not in known]:
            raise origin.error(f"has {unknown[0]!r} in plans_for; list some of {', '.join(known)}")
    return Algorithm(name, partial(_search, function, origin), frozenset(known[c] for c in claimed))


def checked(problem: Problem, answer: Any, origin: Origin, name: str) -> Plan:
    """The plan for an answer, or else a PluginError."""
    with guarded(origin):  # a generator runs only now
        try:
            return plan_for(problem, answer, name)
        except InputError as error:
            raise origin.error(f"gave a bad placement: {error}") from None


def _search(
    function: Callable[[Problem, float], Any],
    origin: Origin,
    algorithm: Algorithm,
    inner: PlacementProblem,
    time_limit: float | None,
    _tight_bound: bool,
) -> Plan:
    if not inner.chains:
        return evaluate(inner, {}, algorithm.name)
    for chain in inner.chains:  # a problem that has no answer is not the function's fault
        if chain.required:
            reduce(inner, chain)
    if why := conflict(inner):
        raise InfeasibleError(why)
    started = time.monotonic()
    deadline = started + (math.inf if time_limit is None else time_limit)
    problem = Problem(inner, deadline)
    with guarded(origin):
        answer = function(problem, deadline)
    seconds = time.monotonic() - started
    return replace(checked(problem, answer, origin, algorithm.name), seconds=seconds)
