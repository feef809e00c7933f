"""Several chains and replicas on shared switches: a local search whose every step is `exact`.

It adds replicas while they pay, moves each to the best place for the pairs that it serves, and
then repeatedly takes out a few and puts them back in another order. The seed and the number of
rounds are fixed, so the result repeats unless the time limit cuts in.
"""

import random
import time
from collections.abc import Sequence

import numpy as np

from ppdc_controller.model.fabric import Indices
from ppdc_controller.planner.instance import NOWHERE, TOLERANCE, match_switches
from ppdc_controller.planner.tenant import Tenant, Tour, Tours

_FAILED_ADDS = 2
_SMALL_ROUNDS = 300  # small fabrics are cheap to search, and one unlucky switch costs more


class _Layout:
    def __init__(self, tenants: Sequence[Tenant], room: Indices) -> None:
        self.tenants, self.room = tenants, room.copy()
        self.tours: list[Tours] = [{} for _ in tenants]
        self._costs: list[float | None] = [None] * len(tenants)

    def copy(self) -> "_Layout":
        other = _Layout(self.tenants, self.room)
        other.tours, other._costs = [dict(tours) for tours in self.tours], list(self._costs)
        return other

    def put(self, chain: int, number: int, tour: Tour) -> None:
        self.tours[chain][number], self._costs[chain] = tour, None
        np.subtract.at(self.room, self.tenants[chain].switches[list(tour)], 1)

    def take(self, chain: int, number: int) -> Tour:
        tour, self._costs[chain] = self.tours[chain].pop(number), None
        np.add.at(self.room, self.tenants[chain].switches[list(tour)], 1)
        return tour

    def replicas(self) -> list[tuple[int, int]]:
        return [(chain, number) for chain, tours in enumerate(self.tours) for number in tours]

    @property
    def cost(self) -> float:
        for chain, tours in enumerate(self.tours):
            if self._costs[chain] is None:
                self._costs[chain] = self.tenants[chain].cost(tours) if tours else np.inf
        return sum(cost or 0.0 for cost in self._costs)

    def beats(self, other: "_Layout") -> bool:
        return self.cost < other.cost * (1 - TOLERANCE)


def joint(
    tenants: Sequence[Tenant], capacity: Indices, deadline: float
) -> tuple[list[Tours], float]:
    """Each chain's replicas, and a lower bound: the sum of the chains' own."""
    search = _Search(tenants, deadline)
    best = search.start(capacity)
    bound = sum(tenant.bound(deadline) for tenant in tenants)

    def unfinished() -> bool:
        return best.cost * (1 - TOLERANCE) > bound and time.perf_counter() < deadline

    for chain in range(len(tenants)):
        if unfinished():
            best = search.grow(best, chain)
    best = search.polish(best)
    small = _SMALL_ROUNDS * min(1.0, 24 / len(capacity))
    layout = best
    for _ in range(max(int(small), len(best.replicas()))):
        if not unfinished():
            break
        trial = search.shake(layout)
        # Drifting among near-equals gets out of plateaus, which symmetry makes common.
        if trial.cost <= max(layout.cost, best.cost * 1.08 if small > 150 else 0):
            layout = trial
        if layout.beats(best):
            best = layout
    best = search.prune(search.polish(best))
    return [
        tenant.renumber(tours) for tenant, tours in zip(tenants, best.tours, strict=True)
    ], bound


class _Search:
    def __init__(self, tenants: Sequence[Tenant], deadline: float) -> None:
        self.tenants, self.deadline = tenants, deadline
        self.chance = random.Random(0)

    def start(self, capacity: Indices) -> _Layout:
        """What exists stays as far as it can, and each chain gets a replica."""
        layout = _Layout(self.tenants, capacity)
        required = []
        for chain, tenant in sorted(enumerate(self.tenants), key=lambda each: not each[1].pinned):
            for number in tenant.existing:
                self._keep(layout, chain, number)
            needed = (
                tenant.existing
                if tenant.pinned
                else (list(layout.tours[chain]) or tenant.existing or [0])[:1]
            )
            required += [(chain, number) for number in needed]
        missing = [
            (chain, number) for chain, number in required if number not in layout.tours[chain]
        ]
        if all(self._add(layout, chain, number) for chain, number in missing):
            return layout
        return self._matched(capacity, required)

    def grow(self, layout: _Layout, chain: int) -> _Layout:
        failures = 0
        while failures < _FAILED_ADDS and self.tenants[chain].has_room(layout.tours[chain]):
            trial = layout.copy()
            if self._in_time() and self._add(trial, chain) and trial.beats(layout):
                layout, failures = trial, 0
            else:
                failures += 1
        return layout

    def polish(self, layout: _Layout, chains: set[int] | None = None) -> _Layout:
        for chain, number in layout.replicas():
            if self._in_time() and (chains is None or chain in chains):
                trial, tours = layout.copy(), layout.tours[chain]
                trial.take(chain, number)
                if tour := self.tenants[chain].relocate(tours, number, trial.room, self.deadline):
                    trial.put(chain, number, tour)
                    layout = trial if trial.beats(layout) else layout
        return layout

    def shake(self, layout: _Layout) -> _Layout:
        trial, chance = layout.copy(), self.chance
        replicas = trial.replicas()
        victims = chance.sample(replicas, min(len(replicas), chance.choice((1, 2, 2, 3))))
        if chance.random() < 0.5:
            chain = victims[0][0]
            spare = chain, self.tenants[chain].least_useful(trial.tours[chain])
            victims = [spare, *(victim for victim in victims[2:] if victim != spare)]
        freed = [
            self.tenants[chain].switches[s] for chain, n in victims for s in trial.take(chain, n)
        ]
        # Hiding a switch from the first to come back makes it leave something for the others.
        hidden = chance.choice(freed) if chance.random() < 0.4 else None
        chance.shuffle(victims)
        for chain, number in victims:
            tenant = self.tenants[chain]
            optional = trial.tours[chain] and not tenant.pinned
            if not (optional and chance.random() < 0.15):
                added = self._add(trial, chain, number if tenant.pinned else None, hidden)
                if not (added or optional):
                    return layout
            hidden = None
        touched = {chain for chain, _ in victims}
        for chain in sorted(touched):
            if self.tenants[chain].has_room(trial.tours[chain]) and chance.random() < 0.5:
                self._add(trial, chain)
        few = {chain for chain in touched if len(trial.tours[chain]) <= 3}
        return self.prune(self.polish(trial, few), touched)

    def prune(self, layout: _Layout, chains: set[int] | None = None) -> _Layout:
        """A copy that does not pay is not made; one that is there stays unless it does harm."""
        for chain, number in reversed(layout.replicas()):
            tenant, tours = self.tenants[chain], layout.tours[chain]
            if len(tours) > 1 and not tenant.pinned and (chains is None or chain in chains):
                trial = layout.copy()
                is_there = trial.take(chain, number) == tuple(tenant.current(number))
                if trial.beats(layout) or not (is_there or layout.beats(trial)):
                    layout = trial
        return layout

    def _in_time(self) -> bool:
        return time.perf_counter() < self.deadline

    def _keep(self, layout: _Layout, chain: int, number: int) -> None:
        tenant = self.tenants[chain]
        tour = tenant.current(number)
        if NOWHERE not in tour and np.isfinite(tenant.fees(number)[range(len(tour)), tour]).all():
            layout.put(chain, number, tuple(tour.tolist()))
            if layout.room.min() < 0:
                layout.take(chain, number)

    def _add(
        self, layout: _Layout, chain: int, number: int | None = None, hidden: int | None = None
    ) -> bool:
        tenant, tours, room = self.tenants[chain], layout.tours[chain], layout.room.copy()
        if hidden is not None:
            room[hidden] = max(0, room[hidden] - 1)
        number = tenant.vacancy(tours, self.chance) if number is None else number
        if tour := tenant.add(tours, number, room, self.deadline, self.chance):
            layout.put(chain, number, tour)
        return tour is not None

    def _matched(self, capacity: Indices, required: list[tuple[int, int]]) -> _Layout:
        """Taking turns can leave a chain no room where there is a way; a matching cannot."""
        blocks = []
        for chain, number in required:
            tenant = self.tenants[chain]
            blocks.append(np.full((len(tenant.chain.vnfs), len(capacity)), np.inf))
            blocks[-1][:, tenant.switches] = tenant.fees(number)
        chosen = iter(match_switches(np.concatenate(blocks), capacity))
        layout = _Layout(self.tenants, capacity)
        for chain, number in required:
            tenant = self.tenants[chain]
            switches = [next(chosen) for _ in tenant.chain.vnfs]
            layout.put(chain, number, tuple(np.searchsorted(tenant.switches, switches).tolist()))
        return layout
