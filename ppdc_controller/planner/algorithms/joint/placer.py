"""One chain of a joint plan: what its replicas cost, and how to place or add one."""

import random
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from ppdc_controller.model.errors import InfeasibleError
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.pairs import PairCosts, Pairs, serve
from ppdc_controller.model.placement import Assignment
from ppdc_controller.model.rack_pairs import RackPairs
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
from ppdc_controller.planner.arrays import NOWHERE, TOLERANCE, Answer
from ppdc_controller.planner.constraints.base import ServedPairs
from ppdc_controller.planner.reduce import Reduction, access_of, positions

ServicePath = tuple[int, ...]
"""A replica's switches in chain order, as fabric indices."""

ServicePaths = dict[int, ServicePath]
"""By replica number."""

_REFINEMENTS = 2
_CACHE_SIZE = 4_000_000  # pairs times paths


class ReplicaPlacer:
    """The chain goes on the `switches` of its first region; private tables are by their position.

    `needed` are the replicas that it cannot do without. The lowest `precedence` is served first.
    """

    def __init__(self, reduction: Reduction, assignment: Assignment | None = None) -> None:
        self.chain, self.existing = reduction.chain, reduction.existing
        self._reduction, self._whole = reduction, reduction.regions[0]
        self.switches, self.distance = self._whole.switches, self._whole.distance
        self.pinned, self._assignment = reduction.pinned, assignment or {}
        self.needed = list(self.existing)[: None if self.pinned else 1] or [0]
        self.newcomer = not (self.chain.required or self.existing)
        self._position = positions(self.switches, range(len(reduction.demand.fabric.switches)))
        many = self.chain.replicas > 1
        self._pairs = Pairs(reduction.demand, self.chain, self.switches) if many else None
        self._all = AllPaths(self._pairs) if self._pairs and AllPaths.fits(self._pairs) else None
        self._known_costs: dict[ServicePath, PairCosts] = {}
        self._best_alone: Answer | None = None
        self._move_costs = {
            number: np.where(self._position == NOWHERE, np.inf, replica.migration + replica.barred)
            for number, replica in {**self.existing, NOWHERE: reduction.new}.items()
        }

    @cached_property
    def pairs(self) -> RackPairs:
        return RackPairs(self._reduction.demand, self.chain, self._assignment)

    @cached_property
    def traffic(self) -> float:
        return float(self._reduction.demand.of_chain(self.chain.name)[2].sum())

    @property
    def precedence(self) -> tuple[bool, bool, bool, float]:
        if self.chain.required:
            return False, not self.pinned, False, 0.0
        return True, not self.pinned, not self.existing, -self.traffic

    def origins(self, number: int) -> ServicePath:
        return tuple(self.existing.get(number, self._reduction.new).origins)

    def move_costs(self, number: int) -> Floats:
        """[VNF, switch]: the migration cost for this replica, infinite where it may not go."""
        return self._move_costs.get(number, self._move_costs[NOWHERE])

    def move_cost(self, number: int, path: ServicePath) -> float:
        return float(self.move_costs(number)[range(len(path)), path].sum())

    def cost(self, paths: ServicePaths) -> float:
        """With each pair on its nearest replica."""
        if self._pairs is None:
            return float(self._whole.cost(self._position[np.array([paths[0]])])[0])
        migration = sum(self.move_cost(number, path) for number, path in paths.items())
        return migration + float(self._serve(paths)[1].sum())

    def stop_costs(self, number: int, served: ServedPairs) -> Floats:
        """[VNF, switch]: migration, and the way between these pairs' racks and the chain's ends."""
        costs, reach = self.move_costs(number).copy(), self.pairs.reach
        costs[0] += reach @ served.share.clients.sum(axis=0)
        costs[-1] += reach @ served.share.servers.sum(axis=0)
        return costs

    def costs(self, number: int, served: ServedPairs, paths: Indices) -> Floats:
        """For each row of `paths`, without the links of hosts."""
        stops = self.stop_costs(number, served)[np.arange(paths.shape[1]), paths].sum(axis=1)
        lengths = self.pairs.routes.distance[paths[:, :-1], paths[:, 1:]]
        costs: Floats = stops + lengths @ served.share.legs[:, 1:-1].sum(axis=0)
        return costs

    def bound(self, deadline: float) -> float:
        """What this chain would cost at least with the network to itself."""
        elsewhere = self._reduction.regions[1:]
        if self._pairs is not None:
            return 0.0 if elsewhere else float(self._ideals.sum())
        answers = self._alone(deadline), *(exact(arrays, deadline) for arrays in elsewhere)
        return min(answer.bound for answer in answers)

    def ends(self) -> list[Part]:
        """The chain in the coarse bound. One that could go in several components counts as 0."""
        if len(self._reduction.regions) > 1:
            return []
        if self._pairs is None:
            return [OneReplica(self._whole, self.traffic)]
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
        fees = self.move_costs(number) if prices is None else self.move_costs(number) + prices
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
        order = around(pairs.reach, pairs.client, pairs.server, seed)[1]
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

    def renumbering(self, paths: ServicePaths) -> dict[int, int]:
        """For each replica, the number that makes the paths cheapest to reach."""
        if self.chain.replicas == 1 or self.pinned or not paths:
            return {number: number for number in paths}
        fresh = [n for n in range(self.chain.replicas) if n not in self.existing][: len(paths)]
        numbers, listed = [*self.existing, *fresh], sorted(paths)
        costs = np.array([[self.move_cost(n, paths[old]) for n in numbers] for old in listed])
        # On a tie, a path keeps the number of the replica that is already there.
        shifted = [
            [np.not_equal(self.origins(n), paths[old]).mean() for n in numbers] for old in listed
        ]
        order = np.arange(len(numbers)) / len(numbers) ** 2
        nudge = TOLERANCE * (costs.max() or 1) * (np.array(shifted) + order)
        rows, columns = linear_sum_assignment(costs + nudge)
        return {listed[i]: numbers[j] for i, j in zip(rows, columns, strict=True)}

    @cached_property
    def _kinds(self) -> Kinds:
        counts = dict.fromkeys(self.existing, 1)
        if not self.pinned and (new := self.chain.replicas - len(counts)):
            counts[NOWHERE] = new
        move_costs = np.array([self.move_costs(number)[:, self.switches] for number in counts])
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
            self._known_costs[path] = self._pairs.costs(self._position[list(path)])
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
        found = table.best(others, position, fees[:, self.switches], room[self.switches])
        return found and tuple(self.switches[list(found)].tolist())

    def _solve(
        self,
        chosen: np.ndarray | bool,
        number: int,
        fees: Floats,
        room: Indices,
        deadline: float,
        present: ServicePath | None = None,
    ) -> ServicePath | None:
        room = room[self.switches]
        if self._pairs is None and self._best_alone and fees is self.move_costs(number):
            best = self._best_alone.switches
            if (np.bincount(best, minlength=len(room)) <= room).all():
                return tuple(self.switches[best].tolist())
        arrays = replace(
            self._whole,
            migration=np.where(room > 0, fees[:, self.switches], np.inf),
            capacity=room,
            current=positions(self.switches, present or self.origins(number)),
        )
        if self._pairs is not None:
            load = self._pairs.load(chosen)
            arrays = replace(arrays, access=access_of(load), legs=load.legs)
        try:
            answer = exact(arrays, deadline)
        except InfeasibleError:
            return None
        roomy = (room >= np.minimum(self._whole.capacity, len(fees))).all()
        if self._pairs is None and roomy and fees is self.move_costs(number):
            self._best_alone = answer
        return tuple(self.switches[answer.switches].tolist())

    def _alone(self, deadline: float) -> Answer:
        self._best_alone = self._best_alone or exact(self._whole, deadline)
        return self._best_alone


def around(reach: Floats, client: Indices, server: Indices, seed: int) -> tuple[Floats, Indices]:
    """The length of this pair's way by each switch, and all pairs by how near to it they are."""
    ends = reach[:, client[seed]] + reach[:, server[seed]]
    near = reach[ends <= ends.min()].mean(axis=0)
    away = near[client] + near[server]
    away[seed] = -1
    return ends, away.argsort(kind="stable")
