"""A candidate plan: each chain's replicas, the pairs that they serve, and what they use."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.planner.algorithms.joint.limits import Limits
from ppdc_controller.planner.algorithms.joint.placer import ReplicaPlacer, ServicePaths
from ppdc_controller.planner.algorithms.joint.rank import FULL, Rank, strain
from ppdc_controller.planner.constraints.base import ServedPairs
from ppdc_controller.planner.effort import Effort


class Replica(NamedTuple):
    served: ServedPairs
    use: Floats  # of its chain's `Limits`
    cost: float  # with its migration, without the links of hosts
    own: tuple[float, float, float]  # the `strain` of the limits that it does not share


@dataclass(frozen=True, eq=False)
class Placed:
    """One chain's part. Under limits it has `replicas`, and each pair's replica in `choice`."""

    placer: ReplicaPlacer
    paths: ServicePaths = field(default_factory=dict)
    replicas: Mapping[int, Replica] = field(default_factory=dict)
    choice: Indices = field(default_factory=lambda: np.zeros(0, np.intp))

    @cached_property
    def cost(self) -> float:
        if self.replicas:
            return sum(each.cost for each in self.replicas.values()) + self.placer.pairs.host_cost
        if self.paths:
            return self.placer.cost(self.paths)
        return 0.0


@dataclass(frozen=True, eq=False)
class Layout:
    """`room` is what is left of each switch's capacity, and `shared` the use of shared limits.

    `limits` has an entry for each chain, or none: then each pair uses its nearest replica.
    """

    chains: tuple[Placed, ...]
    room: Indices
    effort: Effort
    limits: Sequence[Limits] = ()
    shared: Floats = field(default_factory=lambda: np.zeros(0))

    def under(self, limits: Sequence[Limits], effort: Effort, as_assigned: bool) -> "Layout":
        """These replicas, with the pairs on the nearest or as the problem assigns them."""
        layout = self.emptied(range(len(self.chains)))
        layout = replace(layout, effort=effort, limits=limits, shared=np.zeros(limits[0].width))
        for chain, each in enumerate(self.chains):
            choice = each.placer.pairs.assigned(each.paths) if as_assigned else None
            layout = layout.changed(chain, each.paths, choice)
        return layout

    def changed(self, chain: int, paths: ServicePaths, choice: Indices | None = None) -> "Layout":
        """With these as the chain's replicas, and its pairs on those in `choice` if they may.

        By default a pair keeps its replica, or goes to the nearest if that is gone.
        """
        old, room, shared = self.chains[chain], self.room.copy(), self.shared
        for sign, own in ((1, old.paths), (-1, paths)):
            np.add.at(room, [switch for path in own.values() for switch in path], sign)
        new = self._loaded(chain, paths, choice) if self.limits and paths else None
        new = new or Placed(old.placer, paths)
        for sign, placed in ((-1, old), (1, new)):
            for replica in placed.replicas.values():
                shared = shared + sign * replica.use[: len(shared)]
        chains = (*self.chains[:chain], new, *self.chains[chain + 1 :])
        return Layout(chains, room, self.effort, self.limits, shared)

    def moved(self, chain: int, number: int, path: Iterable[int]) -> "Layout":
        return self.changed(chain, {**self.chains[chain].paths, number: tuple(path)})

    def without(self, chain: int, number: int) -> "Layout":
        paths = self.chains[chain].paths
        return self.changed(chain, {n: path for n, path in paths.items() if n != number})

    def emptied(self, chains: Iterable[int]) -> "Layout":
        layout = self
        for chain in chains:
            layout = layout.changed(chain, {})
        return layout

    def room_for(self, chain: int, number: int) -> Indices:
        """The room that this replica would have if it moved."""
        room = self.room.copy()
        np.add.at(room, list(self.chains[chain].paths[number]), 1)
        return room

    def numbers(self) -> list[tuple[int, int]]:
        return [(chain, number) for chain, each in enumerate(self.chains) for number in each.paths]

    def left_out(self) -> list[int]:
        return [chain for chain, each in enumerate(self.chains) if not each.paths]

    def differing(self, other: "Layout") -> set[int]:
        return {chain for chain, each in enumerate(self.chains) if each is not other.chains[chain]}

    def beats(self, other: "Layout") -> bool:
        return self.rank.beats(other.rank)

    def or_better(self, other: "Layout") -> "Layout":
        return other if other.beats(self) else self

    def strains(self, chain: int) -> bool:
        """Whether this chain uses a broken limit."""
        return self.strained and any(
            each.own[0] or each.own[2] or (each.use[self.overfull] > 0).any()
            for each in self.chains[chain].replicas.values()
        )

    @property
    def strained(self) -> bool:
        return bool(self.limits and (self.rank.excess or self.rank.overload))

    @property
    def cost(self) -> float:
        return self.rank.cost

    @cached_property
    def overfull(self) -> Indices:
        return np.flatnonzero(self.shared > FULL)

    @cached_property
    def rank(self) -> Rank:
        excess, peak, overload = 0.0, 1.0, 0.0
        if self.limits:
            strains = [each.own for placed in self.chains for each in placed.replicas.values()]
            strains.append(strain(self.shared, self.limits[0].hard[: len(self.shared)]))
            excesses, peaks, overloads = zip(*strains, strict=True)
            excess, peak, overload = sum(excesses), max(peaks), sum(overloads)
        out = [each.placer for each in self.chains if not each.paths]
        ousted = [each.traffic for each in out if each.existing]
        refused = [each.traffic for each in out if not each.existing]
        lost = sum(ousted), len(ousted), sum(refused), len(refused)
        return Rank(excess, peak, overload, *lost, sum(each.cost for each in self.chains))

    def _loaded(self, chain: int, paths: ServicePaths, choice: Indices | None) -> Placed:
        old, limits = self.chains[chain], self.limits[chain]
        pairs, width = limits.pairs, limits.width
        if len(paths) == 1 or not pairs.assignable or (choice is None and not old.paths):
            self.effort.spend(len(pairs) * (len(paths) - 1) * 4, steps=0)
            choice = pairs.nearest(paths)
        elif choice is None:
            gone = np.isin(old.choice, list(old.paths.keys() - paths.keys()))
            choice = np.where(gone, pairs.nearest(paths), old.choice) if gone.any() else old.choice
        replicas = {}
        for number, path in sorted(paths.items()):
            before, chosen = old.replicas.get(number), choice == number
            if before is None or not np.array_equal(before.served.chosen, chosen):
                self.effort.spend(len(choice) * 3)
                served = limits.served(chosen)
            elif path == old.paths[number]:
                replicas[number] = before
                continue
            else:
                served = before.served
            self.effort.spend(width * (len(path) + 1) / 2)
            row = np.array([path])
            use, cost = limits.use(served, row)[0], old.placer.costs(number, served, row)[0]
            own = strain(use[width:], limits.hard[width:])
            replicas[number] = Replica(served, use, float(cost), own)
        return Placed(old.placer, dict(sorted(paths.items())), replicas, choice)
