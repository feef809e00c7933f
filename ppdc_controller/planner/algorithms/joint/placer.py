"""One chain of a joint plan: what its replicas cost, and how to place or add one."""

import random
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from ppdc_controller.model.errors import InfeasibleError
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.pairs import PairCosts, Pairs, serve
from ppdc_controller.planner.algorithms.exact.search import exact
from ppdc_controller.planner.algorithms.joint.all_paths import AllPaths
from ppdc_controller.planner.algorithms.joint.bound import Part
from ppdc_controller.planner.algorithms.joint.ideal import ideal_costs
from ppdc_controller.planner.algorithms.joint.parts import (
    Kinds,
    OneEnd,
    OneReplica,
    PairSample,
    WholeReplicas,
)
from ppdc_controller.planner.arrays import NOWHERE, TOLERANCE
from ppdc_controller.planner.reduce import Reduction, access_of, positions

ServicePath = tuple[int, ...]
"""A replica's switches in chain order, as positions in its placer's `switches`."""

ServicePaths = dict[int, ServicePath]
"""By replica number."""

_REFINEMENTS = 2
_CACHE_SIZE = 4_000_000  # pairs times paths


class ReplicaPlacer:
    def __init__(self, reduction: Reduction) -> None:
        self.chain, self.existing = reduction.chain, reduction.existing
        self._reduction, self._whole = reduction, reduction.regions[0]
        self.switches, self.pinned = self._whole.switches, reduction.pinned
        many = self.chain.replicas > 1
        self._pairs = Pairs(reduction.demand, self.chain, self.switches) if many else None
        self._all = AllPaths(self._pairs) if self._pairs and AllPaths.fits(self._pairs) else None
        self._known_costs: dict[ServicePath, PairCosts] = {}
        self._move_costs = {
            number: (replica.migration + replica.barred)[:, self.switches]
            for number, replica in {**self.existing, NOWHERE: reduction.new}.items()
        }

    def current(self, number: int) -> Indices:
        return positions(self.switches, self.existing.get(number, self._reduction.new).origins)

    def move_costs(self, number: int) -> Floats:
        """[VNF, switch]: the migration cost for this replica, infinite where it may not go."""
        return self._move_costs.get(number, self._move_costs[NOWHERE])

    def move_cost(self, number: int, path: ServicePath) -> float:
        return float(self.move_costs(number)[range(len(path)), path].sum())

    def cost(self, paths: ServicePaths) -> float:
        if self._pairs is None:
            return float(self._whole.cost(np.array([paths[0]]))[0])
        migration = sum(self.move_cost(number, path) for number, path in paths.items())
        return migration + float(self._serve(paths)[1].sum())

    def bound(self, deadline: float) -> float:
        """What this chain would cost at least with the network to itself."""
        if len(self._reduction.regions) > 1:
            return 0.0
        if self._pairs is None:
            return exact(self._whole, deadline).bound
        return float(self._ideals.sum())

    def ends(self) -> list[Part]:
        """The chain in the coarse bound. One that could go in several components counts as 0."""
        if len(self._reduction.regions) > 1:
            return []
        if self._pairs is None:
            rates = self._reduction.demand.of_chain(self.chain.name)[2]
            return [OneReplica(self._whole, float(rates.sum()))]
        if not self._pairs.rates.any():
            return []
        return [OneEnd(self._pairs, self._whole, self._kinds, last) for last in (False, True)]

    def whole(self, paths: ServicePaths, most_work: float, assigning: bool) -> Part | None:
        """The chain in the fine bound, if it is small enough. `assigning` frees the pairs."""
        pairs = self._pairs
        if pairs is None:
            return next((part for part in self.ends() if part.work <= most_work), None)
        if not pairs.rates.any() or len(self._reduction.regions) > 1:
            return None
        fixed, each = WholeReplicas.work_for(self._whole, self._kinds)
        if fixed + each > most_work:
            return None
        costs = self._serve(paths)[1]
        sample = PairSample(np.arange(len(pairs)), costs, 0.0)
        if fixed + each * len(pairs) > most_work:
            # Real traffic is skewed, so a few pairs often hold most of the gap.
            excess = costs - self._ideals
            kept, rest = np.split(np.argsort(-excess), [int((most_work - fixed) / each / 2)])
            if excess[kept].sum() <= excess[rest].sum():
                return None
            sample = PairSample(kept, costs[kept], float(self._ideals[rest].sum()))
        both_orders = self.chain.stateful and self.chain.replica_by == "pair" and not assigning
        return WholeReplicas(pairs, self._whole, self._kinds, sample, both_orders)

    def has_room(self, paths: ServicePaths) -> bool:
        return not self.pinned and len(paths) < self.chain.replicas

    def relocate(
        self,
        paths: ServicePaths,
        number: int,
        room: Indices,
        deadline: float,
        prices: Floats | None = None,
    ) -> ServicePath | None:
        """The best path for the pairs that this replica serves now. `prices` are by switch."""
        fees = self.move_costs(number) + (0.0 if prices is None else prices[self.switches])
        if self._all:
            return self._best_of_all(self._all, paths, number, fees, room)
        chosen = True if self._pairs is None else self._served_by(number, paths)
        return self._solve(chosen, number, fees, room, deadline, paths[number])

    def add(
        self, paths: ServicePaths, number: int, room: Indices, deadline: float, rng: random.Random
    ) -> ServicePath | None:
        """A path for one more replica: placed near costly pairs, then for those it serves."""
        pairs, fees = self._pairs, self.move_costs(number)
        if pairs is None or not pairs.rates.any():
            return self._solve(True, number, fees, room, deadline)
        if self._all and paths and rng.random() < 0.5:
            return self._best_of_all(self._all, paths, number, fees, room)
        rates = pairs.rates.sum(axis=0)
        excess = (self._serve(paths)[1] - self._ideals).clip(0) if paths else rates
        odds = (excess / excess.max()) ** 2 if excess.any() else rates
        seed = min(int(np.searchsorted(odds.cumsum(), rng.random() * odds.sum())), len(odds) - 1)
        ends = pairs.reach[:, pairs.client[seed]] + pairs.reach[:, pairs.server[seed]]
        near = pairs.reach[ends <= ends.min()].mean(axis=0)
        away = near[pairs.client] + near[pairs.server]
        away[seed] = -1
        order = away.argsort(kind="stable")
        share = rng.choice((0.25, 0.75, 0.75, 1.5)) * rates.sum() / self.chain.replicas
        chosen = np.zeros(len(pairs), dtype=bool)
        chosen[order[: np.searchsorted(rates[order].cumsum(), share) + 1]] = True
        path = self._solve(chosen, number, fees, room, deadline)
        for _ in range(_REFINEMENTS if paths and path else 0):
            won = self._served_by(number, {**paths, number: path or ()})
            if not won.any() or (won == chosen).all():
                break
            chosen, before = won, path
            if (path := self._solve(chosen, number, fees, room, deadline, path)) == before:
                break
        return path

    def least_useful(self, paths: ServicePaths) -> int:
        def without(number: int) -> float:
            return self.cost({n: path for n, path in paths.items() if n != number})

        return min(paths, key=without) if len(paths) > 1 else next(iter(paths))

    def free_number(self, paths: ServicePaths, rng: random.Random) -> int:
        """A number for one more replica: that of one which exists, or the lowest new one."""
        unused = [number for number in range(self.chain.replicas) if number not in paths]
        options = [number for number in unused if number in self.existing]
        if not self.pinned:
            options += [number for number in unused if number not in self.existing][:1]
        return rng.choice(options)

    def located(self, paths: ServicePaths) -> dict[int, list[int]]:
        return {n: self.switches[list(path)].tolist() for n, path in self.renumber(paths).items()}

    def renumber(self, paths: ServicePaths) -> ServicePaths:
        """The same paths under the numbers that make them cheapest to reach."""
        if self.chain.replicas == 1 or self.pinned:
            return paths
        fresh = [n for n in range(self.chain.replicas) if n not in self.existing][: len(paths)]
        numbers, listed = [*self.existing, *fresh], [paths[n] for n in sorted(paths)]
        costs = np.array([[self.move_cost(n, path) for n in numbers] for path in listed])
        # On a tie, a path keeps the number of the replica that is already there.
        shifted = [[(self.current(n) != path).mean() for n in numbers] for path in listed]
        order = np.arange(len(numbers)) / len(numbers) ** 2
        nudge = TOLERANCE * (costs.max() or 1) * (np.array(shifted) + order)
        rows, columns = linear_sum_assignment(costs + nudge)
        renumbered = {numbers[j]: listed[i] for i, j in zip(rows, columns, strict=True)}
        return renumbered if self.cost(renumbered) <= self.cost(paths) * (1 + TOLERANCE) else paths

    @cached_property
    def _kinds(self) -> Kinds:
        counts = dict.fromkeys(self.existing, 1)
        if not self.pinned and (new := self.chain.replicas - len(counts)):
            counts[NOWHERE] = new
        move_costs = np.array([self.move_costs(number) for number in counts])
        return Kinds(move_costs, np.array(list(counts.values())), self.pinned)

    @cached_property
    def _ideals(self) -> Floats:
        assert self._pairs is not None
        return ideal_costs(self._pairs, self._reduction.new.barred[:, self.switches], self._whole)

    def _pair_costs(self, path: ServicePath) -> PairCosts:
        assert self._pairs is not None
        if path not in self._known_costs:
            if len(self._known_costs) * len(self._pairs) > _CACHE_SIZE:
                self._known_costs.clear()
            self._known_costs[path] = self._pairs.costs(path)
        return self._known_costs[path]

    def _serve(self, paths: ServicePaths) -> tuple[Indices, Floats]:
        return serve([self._pair_costs(paths[number]) for number in sorted(paths)])

    def _served_by(self, number: int, paths: ServicePaths) -> np.ndarray:
        return np.asarray(self._serve(paths)[0] == sorted(paths).index(number))

    def _best_of_all(
        self, table: AllPaths, paths: ServicePaths, number: int, fees: Floats, room: Indices
    ) -> ServicePath | None:
        others = [self._pair_costs(paths[n]) for n in sorted(paths) if n != number]
        position = sum(n < number for n in paths)
        return table.best(others, position, fees, room[self.switches])

    def _solve(
        self,
        chosen: np.ndarray | bool,
        number: int,
        fees: Floats,
        room: Indices,
        deadline: float,
        present: ServicePath | None = None,
    ) -> ServicePath | None:
        arrays = replace(
            self._whole,
            migration=np.where(room[self.switches] > 0, fees, np.inf),
            capacity=room[self.switches],
            current=np.array(present) if present else self.current(number),
        )
        if self._pairs is not None:
            load = self._pairs.load(chosen)
            arrays = replace(arrays, access=access_of(load), legs=load.legs)
        try:
            return tuple(exact(arrays, deadline).switches.tolist())
        except InfeasibleError:
            return None
