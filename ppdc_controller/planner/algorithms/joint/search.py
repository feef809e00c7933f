"""Several chains and replicas on shared switches: a local search whose every step is `exact`.

It adds replicas while they pay, moves each to the best place for the pairs that it serves, and
then repeatedly takes out a few and puts them back in another order. The seed and the number of
rounds are fixed, so the result repeats unless the time limit cuts in.
"""

import random
import time
from collections.abc import Mapping, Sequence

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.planner.algorithms.joint.layout import Layout
from ppdc_controller.planner.algorithms.joint.placer import ReplicaPlacer, ServicePath
from ppdc_controller.planner.arrays import NOWHERE, TOLERANCE, match_switches

_FAILED_ADDS = 2
_SMALL_ROUNDS = 300  # small fabrics are cheap to search, and one bad switch matters more there


def joint(
    placers: Sequence[ReplicaPlacer], capacity: Indices, deadline: float
) -> tuple[Layout, float]:
    """The best layout found, and a quick lower bound: the sum of the chains' own."""
    search = Search(placers, deadline)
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
    return search.prune(search.polish(best)), bound


class Search:
    def __init__(self, placers: Sequence[ReplicaPlacer], deadline: float) -> None:
        self.placers, self.deadline = placers, deadline
        self.rng = random.Random(0)

    def in_time(self) -> bool:
        return time.perf_counter() < self.deadline

    def start(self, capacity: Indices) -> Layout:
        """Keeps the existing replicas that still fit, and gives each chain at least one."""
        layout = Layout(self.placers, capacity)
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

    def grow(self, layout: Layout, chain: int) -> Layout:
        failures = 0
        while failures < _FAILED_ADDS and self.placers[chain].has_room(layout.paths[chain]):
            trial = layout.copy()
            if self.in_time() and self._add(trial, chain) and trial.beats(layout):
                layout, failures = trial, 0
            else:
                failures += 1
        return layout

    def polish(self, layout: Layout, chains: set[int] | None = None) -> Layout:
        for chain, number in layout.replicas():
            if self.in_time() and (chains is None or chain in chains):
                trial, paths = layout.copy(), layout.paths[chain]
                trial.take(chain, number)
                if path := self.placers[chain].relocate(paths, number, trial.room, self.deadline):
                    trial.put(chain, number, path)
                    layout = trial if trial.beats(layout) else layout
        return layout

    def shake(self, layout: Layout) -> Layout:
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
        for done, (chain, number) in enumerate(removed):
            placer = self.placers[chain]
            if trial.paths[chain] and not (placer.pinned or placer.has_room(trial.paths[chain])):
                continue
            rivals = any(other != chain for other, _ in removed[done:])
            optional = trial.paths[chain] and not placer.pinned
            if not (optional and rng.random() < 0.15):
                added = self._add(trial, chain, number if placer.pinned else None, hidden)
                if not (added or optional):
                    return layout
            hidden = None
            # A further replica may be worth more than the place that the next would take back.
            if rivals and placer.has_room(trial.paths[chain]) and rng.random() < 0.3:
                self._add(trial, chain)
        touched = {chain for chain, _ in removed}
        for chain in sorted(touched):
            if self.placers[chain].has_room(trial.paths[chain]) and rng.random() < 0.5:
                self._add(trial, chain)
        few = {chain for chain in touched if len(trial.paths[chain]) <= 3}
        return self.prune(self.polish(trial, few), touched)

    def repair(
        self, layout: Layout, wanted: Mapping[int, Sequence[ServicePath]], prices: Floats
    ) -> Layout:
        """With these chains' replicas on the paths that the bound chose, as far as they fit.

        The others go where they cost least at `prices`, which leaves room where it is scarce.
        """
        trial = layout.copy()
        plans = {c: self.placers[c].renumber(dict(enumerate(p))) for c, p in wanted.items() if p}
        for chain, number in layout.replicas():
            if chain in plans:
                trial.take(chain, number)
        order = [(chain, number) for chain, paths in plans.items() for number in paths]
        self.rng.shuffle(order)
        for chain, number in order:
            placer, paths = self.placers[chain], plans[chain]
            trial.put(chain, number, paths[number])
            if trial.room.min() < 0:
                trial.take(chain, number)
                if path := placer.relocate(paths, number, trial.room, self.deadline, prices):
                    paths[number] = path
                    trial.put(chain, number, path)
                else:
                    del paths[number]
        return self.polish(trial) if all(trial.paths) else layout

    def prune(self, layout: Layout, chains: set[int] | None = None) -> Layout:
        """Drops new replicas that save nothing, and existing ones whose removal lowers the cost."""
        for chain, number in reversed(layout.replicas()):
            placer, paths = self.placers[chain], layout.paths[chain]
            if len(paths) > 1 and not placer.pinned and (chains is None or chain in chains):
                trial = layout.copy()
                is_there = trial.take(chain, number) == tuple(placer.current(number))
                if trial.beats(layout) or not (is_there or layout.beats(trial)):
                    layout = trial
        return layout

    def _keep(self, layout: Layout, chain: int, number: int) -> None:
        placer = self.placers[chain]
        path = tuple(placer.current(number).tolist())
        if NOWHERE not in path and placer.move_cost(number, path) < np.inf:
            layout.put(chain, number, path)
            if layout.room.min() < 0:
                layout.take(chain, number)

    def _add(
        self, layout: Layout, chain: int, number: int | None = None, hidden: int | None = None
    ) -> bool:
        placer, paths, room = self.placers[chain], layout.paths[chain], layout.room.copy()
        if hidden is not None:
            room[hidden] = max(0, room[hidden] - 1)
        number = placer.free_number(paths, self.rng) if number is None else number
        if path := placer.add(paths, number, room, self.deadline, self.rng):
            layout.put(chain, number, path)
        return path is not None

    def _matched(self, capacity: Indices, required: list[tuple[int, int]]) -> Layout:
        """A feasible layout by bipartite matching, for when placing one by one runs out of room."""
        blocks = []
        for chain, number in required:
            placer = self.placers[chain]
            blocks.append(np.full((len(placer.chain.vnfs), len(capacity)), np.inf))
            blocks[-1][:, placer.switches] = placer.move_costs(number)
        chosen = iter(match_switches(np.concatenate(blocks), capacity))
        layout = Layout(self.placers, capacity)
        for chain, number in required:
            placer = self.placers[chain]
            switches = [next(chosen) for _ in placer.chain.vnfs]
            layout.put(chain, number, tuple(np.searchsorted(placer.switches, switches).tolist()))
        return layout
