"""Candidate replicas of a chain, each with its cost and its use of the shared limits."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.rack_pairs import RackPairs
from ppdc_controller.planner.constraints.base import ROUNDING, Constraint, ServedPairs
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.reduce import Reduction

FULL = 1 + ROUNDING
_MOST_PAIRS = 4  # up to which every way to split them between replicas is listed
_KEPT = 2  # partial paths for each last switch
_FINE = 1e4  # for each whole limit that a path goes over


class Column(NamedTuple):
    """A replica. `groups` index its chain's, and `use` is in parts of each shared limit."""

    chain: int
    number: int
    groups: tuple[int, ...]
    path: tuple[int, ...]
    cost: float
    use: Floats


class Columns:
    """One chain's. The shared limits are the switches' capacities, then the constraints' own.

    Its pairs go to replicas in `groups`: one by one if they are few, else as in `plan`.
    """

    def __init__(
        self,
        problem: PlacementProblem,
        index: int,
        reduction: Reduction,
        constraints: Sequence[Constraint],
        plan: Plan,
    ) -> None:
        self.index, self.chain, self.reduction = index, reduction.chain, reduction
        self._constraints, self._capacity = constraints, problem.capacities()
        self.pairs = pairs = RackPairs(problem.demand, self.chain, plan.assignment)
        self.traffic = float(pairs.totals.sum())
        numbers = {slot.replica for slot in plan.placement if slot.chain == self.chain.name}
        at = problem.fabric.index
        self.paths = {n: [at[plan.placement[s]] for s in self.chain.slots(n)] for n in numbers}
        self._choice = pairs.assigned(self.paths) if numbers else np.full(len(pairs), -1)
        several = self.chain.replicas > 1 and len(pairs) > 1
        split = several and pairs.assignable and len(pairs) <= _MOST_PAIRS
        self.group = np.unique(self._choice, return_inverse=True)[1]
        if split:
            self.group = np.arange(len(pairs))
        self.groups = tuple(range(self.group.max(initial=0) + 1))
        spare = (n for n in range(self.chain.replicas) if n not in reduction.existing)
        added = itertools.islice(spare, 0 if reduction.pinned else len(self.groups))
        self.numbers = sorted({*reduction.existing, *added, *numbers})
        self.listable = (split or not several) and len(reduction.regions) <= 1
        self.switches = np.empty(0, np.intp)
        for region in reduction.regions:
            if not len(self.switches) or any(p[0] in region.switches for p in self.paths.values()):
                self.switches = region.switches
        self._served: dict[tuple[int, ...], ServedPairs] = {}

    def served(self, groups: tuple[int, ...]) -> ServedPairs:
        if groups not in self._served:
            self._served[groups] = ServedPairs(self.pairs, np.isin(self.group, groups))
        return self._served[groups]

    def options(self, number: int) -> list[Indices]:
        """Each VNF's switches."""
        barred = self.reduction.existing.get(number, self.reduction.new).barred
        return [self.switches[np.isfinite(row[self.switches])] for row in barred]

    def present(self) -> list[Column]:
        """The replicas that the plan has."""
        found: list[Column] = []
        for number, path in sorted(self.paths.items()):
            groups = tuple(np.unique(self.group[self._choice == number]).tolist())
            if not len(self.pairs) and not found:
                groups = self.groups
            found += self._columns(number, groups, np.array([path]))
        return found

    def count(self) -> float:
        """How many columns `every` weighs; infinite if they would not be all that there are."""
        paths = sum(math.prod(map(len, self.options(number))) for number in self.numbers)
        return paths * len(self._subsets()) if self.listable else math.inf

    def every(self) -> list[Column]:
        found = []
        for number in self.numbers:
            rows = list(itertools.product(*self.options(number)))
            for groups in self._subsets() if rows else ():
                paths = np.array(rows)
                paths = paths[self._lateness(self.served(groups), paths) == 0]
                if len(paths):
                    fits = (self._use(self.served(groups), paths) <= FULL).all(axis=1)
                    found += self._columns(number, groups, paths[fits])
        return found

    def cheapest(
        self, prices: Floats, room: Floats, count: int, like: Column | None = None
    ) -> list[Column]:
        """Some that fit in `room` and use little at `prices`: for all pairs, or those of `like`."""
        if not like and self.reduction.pinned and len(self.numbers) > 1:
            return []
        number, groups = (like.number, like.groups) if like else (self.numbers[0], self.groups)
        paths = self.beam(self.served(groups), self.options(number), prices, room, strict=True)
        return self._columns(number, groups, paths[:count])

    def beam(
        self,
        served: ServedPairs,
        options: list[Indices],
        prices: Floats,
        room: Floats,
        strict: bool,
    ) -> Indices:
        """Whole paths, best first. Unless `strict`, they may break limits, as little as found."""
        paths = np.zeros((1, 0), np.intp)
        for switches in options:
            last = np.tile(switches, len(paths))
            paths = np.column_stack([paths.repeat(len(switches), axis=0), last])
            late = self._lateness(served, paths) if len(paths) else np.zeros(0)
            if strict or (late == 0).any():
                paths, late = paths[late == 0], late[late == 0]
            if not len(paths):
                return np.zeros((0, len(options)), np.intp)
            use = self._use(served, paths)
            excess = late + np.maximum(use - room.clip(0) - ROUNDING, 0).sum(axis=1)
            order = np.argsort(use @ prices + _FINE * excess, kind="stable")
            paths = paths[order[excess[order] == 0] if strict else order]
            by_last = np.argsort(paths[:, -1], kind="stable")
            ends = paths[by_last, -1]
            place = np.arange(len(ends)) - np.searchsorted(ends, ends)
            paths = paths[np.sort(by_last[place < _KEPT])]
        return paths

    def keeps_own_limits(self, column: Column) -> bool:
        return not self._lateness(self.served(column.groups), np.array([column.path]))[0]

    def _subsets(self) -> list[tuple[int, ...]]:
        if not self.listable:
            return []
        sizes = range(0 if self.reduction.pinned else 1, len(self.groups) + 1)
        return [each for size in sizes for each in itertools.combinations(self.groups, size)]

    def _lateness(self, served: ServedPairs, paths: Indices) -> Floats:
        """By how much each row breaks the limits that a replica has to itself."""
        total = np.zeros(len(paths))
        for each in self._constraints:
            if not each.shared:
                total += np.maximum(each.use(served, paths) / each.ceiling - FULL, 0).sum(axis=1)
        return total

    def _use(self, served: ServedPairs, paths: Indices) -> Floats:
        size = len(self._capacity)
        cells = paths + np.arange(len(paths))[:, None] * size
        places = np.bincount(cells.ravel(), minlength=len(paths) * size).reshape(-1, size)
        shared = (
            each.use(served, paths) / each.ceiling for each in self._constraints if each.shared
        )
        return np.hstack([places / self._capacity.clip(1), *shared])

    def _columns(self, number: int, groups: tuple[int, ...], paths: Indices) -> list[Column]:
        if not len(paths):
            return []
        served, pairs = self.served(groups), self.pairs
        moves = self.reduction.existing.get(number, self.reduction.new).migration
        clients, servers, legs = (each.sum(axis=0) for each in served.share)
        costs = (
            moves[np.arange(paths.shape[1]), paths].sum(axis=1)
            + pairs.reach[paths[:, 0]] @ clients
            + pairs.routes.distance[paths[:, :-1], paths[:, 1:]] @ legs[1:-1]
            + pairs.reach[paths[:, -1]] @ servers
            + pairs.host_cost * (0 in groups)
        )
        rows = zip(paths.tolist(), costs.tolist(), self._use(served, paths), strict=True)
        return [Column(self.index, number, groups, tuple(p), c, use) for p, c, use in rows]
