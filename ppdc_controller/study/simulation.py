"""What a policy is, and the books that are kept on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.placement import Placement, records
from ppdc_controller.planner.plan import Plan
from ppdc_controller.study.workloads import Workload


@dataclass(frozen=True, eq=False)
class Result:
    """One policy's costs, moves and placement at each step.

    `unproved` counts the searches of `exact` that were not proved optimal, and `sees` says which
    rates the policy knew.
    """

    communication: Floats
    migration: Floats
    moves: Indices
    placements: tuple[Placement, ...] = ()
    unproved: int = 0
    sees: str = "the present"

    @property
    def total(self) -> float:
        return float(self.communication.sum() + self.migration.sum())

    def to_json(self) -> dict[str, Any]:
        return {
            "sees": self.sees,
            "total": self.total,
            "communication": self.communication.tolist(),
            "migration": self.migration.tolist(),
            "moves": self.moves.tolist(),
            "placements": [records(placement) for placement in self.placements],
            "unproved": self.unproved,
        }


class Policy(Protocol):
    """It may also say in `sees` which rates it knows; otherwise that is the present."""

    @property
    def name(self) -> str: ...

    def run(self, workload: Workload, chain: Chain, mu: float) -> Result: ...


def follow(workload: Workload, start: Placement, step: Callable[[int, Placement], Plan]) -> Result:
    """`step(number, placement)` gives that step's plan, priced at that step's rates."""
    plans: list[Plan] = []
    moves, current = [], start
    for number in range(len(workload.rates)):
        plans.append(step(number, current))
        # A new replica is copied there, so it counts as a move.
        moves.append(sum(current.get(slot) != at for slot, at in plans[-1].placement.items()))
        current = plans[-1].placement
    return Result(
        np.array([plan.communication_cost for plan in plans]),
        np.array([plan.migration_cost for plan in plans]),
        np.array(moves, dtype=np.intp),
        tuple(plan.placement for plan in plans),
    )
