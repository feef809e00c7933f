"""What the planner answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ppdc_controller.model.placement import Assignment, Placement, Slot, assignment_records, records


class Move(NamedTuple):
    slot: Slot
    source: str
    target: str


class Refusal(NamedTuple):
    """A chain that is left out, and the limit that stopped it."""

    chain: str
    reason: str


class Violation(NamedTuple):
    """A broken limit: its key in the configuration, and the chains that use it.

    A plan that breaks a `hard` one is wrong; the others mean congestion.
    """

    key: str
    chains: tuple[str, ...]
    message: str
    hard: bool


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

    `max_utilization` is that of the fullest link or instance, which `bottleneck` names if it
    carries anything; both are None where no limit is known. `overload` adds up the squares of
    every excess over a limit, so it is 0 when there are no `violations`. `assignment` has
    the pairs that use another replica than their nearest. With limits, `lower_bound` holds for
    the placements that keep them at least as well, and that admit at least as much.

    A chain in `refused` has no slot in `placement` and adds no cost. `cpu` is the cores in use on
    each server that uses any, and `delays` each chain's worst one-way delay in seconds; both are
    empty where the problem says nothing of them.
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
    max_utilization: float | None = None
    bottleneck: str | None = None
    overload: float = 0.0
    assignment: Assignment = field(default_factory=dict)
    policy: str | None = None  # the one that chose between this plan and staying
    refused: tuple[Refusal, ...] = ()
    violations: tuple[Violation, ...] = ()
    cpu: Mapping[str, float] = field(default_factory=dict)
    delays: Mapping[str, float] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        found = {
            **vars(self),
            "placement": records(self.placement),
            "moves": [{**m.slot._asdict(), "from": m.source, "to": m.target} for m in self.moves],
            "frontiers": [
                {**f._asdict(), "placement": records(f.placement)} for f in self.frontiers
            ],
            "assignment": assignment_records(self.assignment),
            "refused": [each._asdict() for each in self.refused],
            "cpu": [{"switch": switch, "cores": cores} for switch, cores in self.cpu.items()],
            "delays": [{"chain": chain, "seconds": worst} for chain, worst in self.delays.items()],
        }
        del found["overload"], found["violations"]
        for key in ("frontiers", "assignment", "policy", "cpu", "delays"):
            if not found[key]:
                del found[key]
        return found
