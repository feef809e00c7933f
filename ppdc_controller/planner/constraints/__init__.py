"""What a plan must keep to. A new constraint is one file here, with a subclass of `Constraint`."""

import importlib
import pkgutil
from functools import cache

from ppdc_controller.planner.constraints.base import Constraint
from ppdc_controller.planner.effort import Effort
from ppdc_controller.planner.problem import PlacementProblem


def constraints_of(problem: PlacementProblem, effort: Effort | None = None) -> list[Constraint]:
    """Those that the problem has, the shared ones first."""
    return [kind(problem, effort or Effort()) for kind in kinds() if kind.applies(problem)]


@cache
def kinds() -> list[type[Constraint]]:
    names = (f"{__name__}.{each.name}" for each in pkgutil.iter_modules(__path__))
    found: list[type[Constraint]] = [
        value
        for name in sorted(names)
        for value in vars(importlib.import_module(name)).values()
        if isinstance(value, type) and Constraint in value.__mro__[1:] and value.__module__ == name
    ]
    return sorted(found, key=lambda kind: not kind.shared)
