"""A policy's name, as the simulator takes it, turned into a live controller's `planner` keys."""

import re
from typing import Any

from pydantic import ValidationError

from ppdc_controller.formats.config import explain
from ppdc_controller.model.algorithms import POLICIES
from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.model.errors import InputError
from ppdc_controller.planner.plugins import loading
from ppdc_controller.study.experiment.options import options_of

STAYING = ("stay", "fixed", "random")
"""These differ only in their first placement, which the simulator makes."""

_WITH_OPTIONS = re.compile(r"(.+?):(\s*\w+\s*=.*)")


def planner_for(spec: str, planner: PlannerConfig, unit: float) -> PlannerConfig:
    """`unit` is the seconds in which an option counts time."""
    name, text = found.groups() if (found := _WITH_OPTIONS.fullmatch(spec)) else (spec, "")
    keys: dict[str, Any] = {"policy": "never"}
    if name not in STAYING:
        if name not in ("live", *POLICIES) and ":" not in name:
            raise InputError(
                f"a live controller cannot run the policy {name!r}; use one of live, "
                f"{', '.join((*POLICIES, *STAYING))}, FILE:NAME or MODULE:NAME"
            )
        keys = options_of(spec, _options, text)
        keys["policy"] = planner.policy if name == "live" else name
        if "memory" in keys:
            keys["memory"] *= unit
    try:
        planner = PlannerConfig.model_validate(planner.model_dump() | keys)
    except ValidationError as error:
        raise InputError(f"policy {spec}: {explain(error, PlannerConfig)}") from None
    if getattr(loading.load(planner.policy, "policy", POLICIES), "sees_present", False):
        raise InputError(f"policy {spec} sees the present, which only the simulator can show it")
    return planner


def _options(algorithm: str, time_limit: float, min_gain: float, memory: float) -> None:
    """Its parameters are the options that a policy takes in a replay."""
