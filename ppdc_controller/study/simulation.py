"""The result of running a policy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.placement import Placement, records
from ppdc_controller.planner.plan import Refusal


@dataclass(frozen=True, eq=False)
class Result:
    """One policy's costs, moves and placement at each step.

    `unproved` counts the searches of `exact` that were not proved optimal, and `sees` says which
    rates the policy knew. `utilization` is that of the fullest link, or None without limits.
    `extra` has further columns by name, each with a value for every step. With several seeds the
    columns are means, there are no `placements`, and `runs` has each seed's own result.
    """

    communication: Floats
    migration: Floats
    moves: Indices
    placements: tuple[Placement, ...] = ()
    unproved: int = 0
    sees: str = "the present"
    utilization: Floats | None = None
    extra: Mapping[str, Floats] = field(default_factory=dict)
    runs: Mapping[int, "Result"] = field(default_factory=dict)
    refused: tuple[tuple[Refusal, ...], ...] = ()  # as each step ends, if any chain is optional

    @property
    def total(self) -> float:
        return float(self.communication.sum() + self.migration.sum())

    def to_json(self) -> dict[str, Any]:
        runs = [{"seed": seed, **run.to_json()} for seed, run in self.runs.items()]
        refused = [[each._asdict() for each in step] for step in self.refused]
        return {
            "sees": self.sees,
            "total": self.total,
            "communication": self.communication.tolist(),
            "migration": self.migration.tolist(),
            "moves": self.moves.tolist(),
            "placements": [records(placement) for placement in self.placements],
            "unproved": self.unproved,
            "utilization": None if self.utilization is None else self.utilization.tolist(),
            **{name: _without_nan(column) for name, column in self.extra.items()},
            **({"refused": refused} if refused else {}),
            **({"runs": runs} if runs else {}),
        }


def _without_nan(column: Floats) -> list[float | None]:
    """JSON has none."""
    return [value if math.isfinite(value) else None for value in column.tolist()]
