"""The planner's entry points: a problem in, a plan out."""

from collections.abc import Callable
from typing import Any

from ppdc_controller.model.algorithms import ALGORITHMS, DEFAULT_ALGORITHM, is_built_in, label
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError
from ppdc_controller.planner.evaluate import evaluate
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.plugins.algorithm import Algorithm, Feature
from ppdc_controller.planner.plugins.failures import name_of
from ppdc_controller.planner.plugins.function import from_function
from ppdc_controller.planner.plugins.loading import load
from ppdc_controller.planner.problem import PlacementProblem

__all__ = ["algorithm_of", "evaluate", "or_default", "require_fit", "solve"]


def solve(
    problem: PlacementProblem,
    algorithm: str | Callable[..., Any] = DEFAULT_ALGORITHM,
    time_limit: float | None = None,
    *,
    tight_bound: bool = True,
) -> Plan:
    """Place the chains. Raises InfeasibleError if nothing fits, PluginError if users' code fails.

    `exact` and `primal-dual` stop after `time_limit` seconds with their best so far. An algorithm
    that ignores migration is still charged for it.
    With replicas or several chains, `tight_bound=False` saves up to half of the time, for a far
    looser `lower_bound` and at times a slightly dearer plan.
    """
    if time_limit is not None and not time_limit >= 0:
        raise InputError(f"the time limit must be a number of seconds >= 0, not {time_limit}")
    return algorithm_of(algorithm).solve(problem, time_limit, tight_bound)


def algorithm_of(given: str | Callable[..., Any]) -> Algorithm:
    """For a built-in name, FILE:NAME, MODULE:NAME or a function. It loads the code."""
    if not isinstance(given, str):
        return from_function(given, name_of(given))
    code = load(given, "algorithm", ALGORITHMS)
    return code if isinstance(code, Algorithm) else from_function(code, label(given))


def or_default(spec: str, *features: Feature) -> str:
    """`spec` if it can plan for all of `features`, or else the algorithm that can."""
    able = not features or algorithm_of(spec).plans_for.issuperset(features)
    return spec if able else DEFAULT_ALGORITHM


def require_fit(config: Config) -> None:
    """Refuses chains that a built-in algorithm cannot plan for. It loads no code of a user's."""
    if is_built_in(config.planner.algorithm):
        algorithm, switches = algorithm_of(config.planner.algorithm), config.switches
        algorithm.require_fit(config.chains, switches.capacity, switches.cpu is not None)
