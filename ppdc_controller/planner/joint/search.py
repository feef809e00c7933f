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
from ppdc_controller.planner.arrays import NOWHERE, TOLERANCE, match_switches
from ppdc_controller.planner.joint.placer import ReplicaPlacer, ServicePath, ServicePaths

_FAILED_ADDS = 2
_SMALL_ROUNDS = 300  # small fabrics are cheap to search, and one bad switch matters more there


class _Layout:
    def __init__(self, placers: Sequence[ReplicaPlacer], room: Indices) -> None:
        self.placers, self.room = placers, room.copy()
        self.paths: list[ServicePaths] = [{} for _ in placers]
        self._costs: list[float | None] = [None] * len(placers)

    def copy(self) -> "_Layout":
        other = _Layout(self.placers, self.room)
        other.paths, other._costs = [dict(paths) for paths in self.paths], list(self._costs)
        return other

    def put(self, chain: int, number: int, path: ServicePath) -> None:
        self.paths[chain][number], self._costs[chain] = path, None
        np.subtract.at(self.room, self.placers[chain].switches[list(path)], 1)

    def take(self, chain: int, number: int) -> ServicePath:
        path, self._costs[chain] = self.paths[chain].pop(number), None
        np.add.at(self.room, self.placers[chain].switches[list(path)], 1)
        return path

    def replicas(self) -> list[tuple[int, int]]:
        return [(chain, number) for chain, paths in enumerate(self.paths) for number in paths]

    @property
    def cost(self) -> float:
        for chain, paths in enumerate(self.paths):
            if self._costs[chain] is None:
                self._costs[chain] = self.placers[chain].cost(paths) if paths else np.inf
        return sum(cost or 0.0 for cost in self._costs)

    def beats(self, other: "_Layout") -> bool:
        return self.cost < other.cost * (1 - TOLERANCE)


def joint(
    placers: Sequence[ReplicaPlacer], capacity: Indices, deadline: float
) -> tuple[list[dict[int, list[int]]], float]:
    """Each chain's replicas as fabric indices, and a lower bound: the sum of the chains' own."""
    search = _Search(placers, deadline)
    best = search.start(capacity)
    bound = sum(placer.bound(deadline) for placer in placers)

    def unfinished() -> bool:
        return best.cost * (1 - TOLERANCE) > bound and search.in_time()

    for chain in range(len(placers)):
        if unfinished():
            best = search.grow(best, chain)
    best = search.polish(best)
    small = _SMALL_ROUNDS * min(1.0, 24 / len(capacity))
    layout = best
    for _ in range(max(int(small), len(best.replicas()))):
        if not unfinished():
            break
        trial = search.shake(layout)
        # Accept equal or slightly worse layouts: a symmetric fabric has many of equal cost.
        if trial.cost <= max(layout.cost, best.cost * 1.08 if small > 150 else 0):
            layout = trial
        if layout.beats(best):
            best = layout
    best = search.prune(search.polish(best))
    return [each.located(paths) for each, paths in zip(placers, best.paths, strict=True)], bound


class _Search:
    def __init__(self, placers: Sequence[ReplicaPlacer], deadline: float) -> None:
        self.placers, self.deadline = placers, deadline
        self.rng = random.Random(0)

    def in_time(self) -> bool:
        return time.perf_counter() < self.deadline

    def start(self, capacity: Indices) -> _Layout:
        """Keeps the existing replicas that still fit, and gives each chain at least one."""
        layout = _Layout(self.placers, capacity)
        required = []
        for chain, placer in sorted(enumerate(self.placers), key=lambda each: not each[1].pinned):
            for number in placer.existing:
                self._keep(layout, chain, number)
            first = list(layout.paths[chain] or placer.existing or [0])[:1]
            required += [(chain, n) for n in (placer.existing if placer.pinned else first)]
        missing = [(chain, n) for chain, n in required if n not in layout.paths[chain]]
        if all(self._add(layout, chain, number) for chain, number in missing):
            return layout
        return self._matched(capacity, required)

    def grow(self, layout: _Layout, chain: int) -> _Layout:
        failures = 0
        while failures < _FAILED_ADDS and self.placers[chain].has_room(layout.paths[chain]):
            trial = layout.copy()
            if self.in_time() and self._add(trial, chain) and trial.beats(layout):
                layout, failures = trial, 0
            else:
                failures += 1
        return layout

    def polish(self, layout: _Layout, chains: set[int] | None = None) -> _Layout:
        for chain, number in layout.replicas():
            if self.in_time() and (chains is None or chain in chains):
                trial, paths = layout.copy(), layout.paths[chain]
                trial.take(chain, number)
                if path := self.placers[chain].relocate(paths, number, trial.room, self.deadline):
                    trial.put(chain, number, path)
                    layout = trial if trial.beats(layout) else layout
        return layout

    def shake(self, layout: _Layout) -> _Layout:
        trial, rng = layout.copy(), self.rng
        replicas = trial.replicas()
        removed = rng.sample(replicas, min(len(replicas), rng.choice((1, 2, 2, 3))))
        if rng.random() < 0.5:
            chain = removed[0][0]
            spare = chain, self.placers[chain].least_useful(trial.paths[chain])
            removed = [spare, *(each for each in removed[2:] if each != spare)]
        freed = [
            self.placers[chain].switches[s] for chain, n in removed for s in trial.take(chain, n)
        ]
        # Deny one freed place to the first replica put back, so that another can take it.
        hidden = rng.choice(freed) if rng.random() < 0.4 else None
        rng.shuffle(removed)
        for chain, number in removed:
            placer = self.placers[chain]
            optional = trial.paths[chain] and not placer.pinned
            if not (optional and rng.random() < 0.15):
                added = self._add(trial, chain, number if placer.pinned else None, hidden)
                if not (added or optional):
                    return layout
            hidden = None
        touched = {chain for chain, _ in removed}
        for chain in sorted(touched):
            if self.placers[chain].has_room(trial.paths[chain]) and rng.random() < 0.5:
                self._add(trial, chain)
        few = {chain for chain in touched if len(trial.paths[chain]) <= 3}
        return self.prune(self.polish(trial, few), touched)

    def prune(self, layout: _Layout, chains: set[int] | None = None) -> _Layout:
        """Drops new replicas that save nothing, and existing ones whose removal lowers the cost."""
        for chain, number in reversed(layout.replicas()):
            placer, paths = self.placers[chain], layout.paths[chain]
            if len(paths) > 1 and not placer.pinned and (chains is None or chain in chains):
                trial = layout.copy()
                is_there = trial.take(chain, number) == tuple(placer.current(number))
                if trial.beats(layout) or not (is_there or layout.beats(trial)):
                    layout = trial
        return layout

    def _keep(self, layout: _Layout, chain: int, number: int) -> None:
        placer = self.placers[chain]
        path = tuple(placer.current(number).tolist())
        if NOWHERE not in path and placer.move_cost(number, path) < np.inf:
            layout.put(chain, number, path)
            if layout.room.min() < 0:
                layout.take(chain, number)

    def _add(
        self, layout: _Layout, chain: int, number: int | None = None, hidden: int | None = None
    ) -> bool:
        placer, paths, room = self.placers[chain], layout.paths[chain], layout.room.copy()
        if hidden is not None:
            room[hidden] = max(0, room[hidden] - 1)
        number = placer.free_number(paths, self.rng) if number is None else number
        if path := placer.add(paths, number, room, self.deadline, self.rng):
            layout.put(chain, number, path)
        return path is not None

    def _matched(self, capacity: Indices, required: list[tuple[int, int]]) -> _Layout:
        """A feasible layout by bipartite matching, for when placing one by one runs out of room."""
        blocks = []
        for chain, number in required:
            placer = self.placers[chain]
            blocks.append(np.full((len(placer.chain.vnfs), len(capacity)), np.inf))
            blocks[-1][:, placer.switches] = placer.move_costs(number)
        chosen = iter(match_switches(np.concatenate(blocks), capacity))
        layout = _Layout(self.placers, capacity)
        for chain, number in required:
            placer = self.placers[chain]
            switches = [next(chosen) for _ in placer.chain.vnfs]
            layout.put(chain, number, tuple(np.searchsorted(placer.switches, switches).tolist()))
        return layout
