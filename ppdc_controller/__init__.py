"""Traffic-optimal VNF placement and migration for policy-preserving data centers."""

import importlib
from typing import TYPE_CHECKING

__all__ = [
    "Flow",
    "InputError",
    "InputWarning",
    "Lab",
    "Plan",
    "Problem",
    "plan",
    "read_flows",
    "read_topology",
    "simulate",
]

if TYPE_CHECKING:
    from ppdc_controller.formats.topology.read import read_topology
    from ppdc_controller.formats.traffic.read import read_flows
    from ppdc_controller.lab.lab import Lab
    from ppdc_controller.model.demand import Flow
    from ppdc_controller.model.errors import InputError, InputWarning
    from ppdc_controller.planner.plan import Plan
    from ppdc_controller.planner.plugins.problem import Problem
    from ppdc_controller.study.compare import simulate
    from ppdc_controller.study.planning import plan
else:
    # Loaded on first use: the launcher must patch the standard library before NumPy is imported.
    _HOMES = {
        "Flow": "model.demand",
        "InputError": "model.errors",
        "InputWarning": "model.errors",
        "Lab": "lab.lab",
        "Plan": "planner.plan",
        "Problem": "planner.plugins.problem",
        "plan": "study.planning",
        "read_flows": "formats.traffic.read",
        "read_topology": "formats.topology.read",
        "simulate": "study.compare",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
