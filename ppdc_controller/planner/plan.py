"""What the planner answers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ppdc_controller.model.placement import Placement, Slot, records


class Move(NamedTuple):
    slot: Slot
    source: str
    target: str


class Frontier(NamedTuple):
    """A stop on mPareto's way to a fresh placement, with its C_b and C_a."""

    placement: Placement
    migration_cost: float
    communication_cost: float


@dataclass(frozen=True)
class Plan:
    """A placement and its costs. No placement has a total cost under `lower_bound`.

    `moves` lists the VNFs that had a switch and get another. `optimal` is true only when proved.
    `frontiers` are the placements that `mpareto` chose from, nearest first.
    """

    algorithm: str
    placement: Placement
    moves: tuple[Move, ...]
    communication_cost: float
    migration_cost: float
    total_cost: float
    lower_bound: float
    optimal: bool
    seconds: float
    frontiers: tuple[Frontier, ...] = ()

    def to_json(self) -> dict[str, Any]:
        found = {
            **vars(self),
            "placement": records(self.placement),
            "moves": [{**m.slot._asdict(), "from": m.source, "to": m.target} for m in self.moves],
            "frontiers": [
                {**f._asdict(), "placement": records(f.placement)} for f in self.frontiers
            ],
        }
        if not self.frontiers:
            del found["frontiers"]
        return found
