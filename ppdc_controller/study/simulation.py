"""What the simulator asks of a policy, and the result of running one."""

from dataclasses import dataclass
from typing import Any, Protocol

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.placement import Placement, records
from ppdc_controller.study.workloads import Workload


@dataclass(frozen=True, eq=False)
class Result:
    """One policy's costs, moves and placement at each step.

    `unproved` counts the searches of `exact` that were not proved optimal, and `sees` says which
    rates the policy knew. `utilization` is that of the fullest link, or None without limits.
    """

    communication: Floats
    migration: Floats
    moves: Indices
    placements: tuple[Placement, ...] = ()
    unproved: int = 0
    sees: str = "the present"
    utilization: Floats | None = None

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
            "utilization": None if self.utilization is None else self.utilization.tolist(),
        }


class Simulated(Protocol):
    """A rule for placing and moving VNFs or VMs over time."""

    def run(self, workload: Workload, chain: Chain, mu: float) -> Result: ...
