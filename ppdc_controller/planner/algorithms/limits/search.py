"""A local search for the plan that keeps the limits best, and then costs least.

It starts from the present placement and from the best one without limits. It moves replicas and
pairs in turn, adds replicas while that helps, and then repeatedly disturbs the result and lets it
settle. The seed and the amount of work are fixed, so it repeats unless the time limit cuts in.
"""

import contextlib
import random
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Indices
from ppdc_controller.model.rack_pairs import RackPairs, Replicas
from ppdc_controller.planner.algorithms.limits.balance import balance
from ppdc_controller.planner.algorithms.limits.effort import Effort
from ppdc_controller.planner.algorithms.limits.layout import ChainLoad, LoadedLayout
from ppdc_controller.planner.algorithms.limits.relocate import relocate
from ppdc_controller.planner.algorithms.limits.tables import PathTables
from ppdc_controller.planner.algorithms.limits.tidy import tidy, without
from ppdc_controller.planner.arrays import TOLERANCE
from ppdc_controller.planner.pricing import locate
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.reduce import Reduction

_EFFORT = 0.3  # for one replica
_EFFORT_EACH = 0.2  # for each further one that is allowed
_MOST_EFFORT = 8.0
_SEARCH_PART = 0.85  # of the time; the rest is for tidying
_PASSES = 8
_FAILED_ADDS = 2
_FAILED_SHAKES = 150


class Fitted(NamedTuple):
    """For each chain its replicas and each pair's replica. `proved` says that none is better."""

    located: Sequence[Replicas]
    choices: Sequence[Indices]
    proved: bool


def fit(
    problem: PlacementProblem,
    reductions: Sequence[Reduction],
    pairs: Sequence[RackPairs],
    unlimited: Sequence[Replicas],
    bound: float,
    deadline: float,
) -> Fitted:
    """`unlimited` is the best placement without limits, and `bound` a cost that none can beat."""
    further = sum(chain.replicas for chain in problem.chains) - 1
    now = time.perf_counter()
    allowance = min(_EFFORT + _EFFORT_EACH * further, _MOST_EFFORT)
    effort = Effort(allowance, now + (deadline - now) * _SEARCH_PART)
    tables = PathTables(pairs[0].routes, effort)
    chains = [
        ChainLoad(reduction, each, next(iter(replicas.values()))[0], tables, effort)
        for reduction, each, replicas in zip(reductions, pairs, unlimited, strict=True)
    ]
    best = present = LoadedLayout(chains, problem.capacities(), problem.max_utilization)
    for chain, replicas in enumerate(unlimited):
        best = best.changed(chain, replicas, pairs[chain].nearest(replicas))
    bound -= sum(each.host_cost for each in pairs)
    search = _Search(effort, bound)
    if best.rank.overload:
        starts = [best]
        with contextlib.suppress(InputError):  # the present placement is partial or not allowed
            located = locate(problem, problem.current)
            if all(map(ChainLoad.allows, chains, located)):
                for chain, replicas in enumerate(located):
                    present = present.changed(chain, replicas, pairs[chain].assigned(replicas))
                starts.insert(0, present)
        best = search.run(starts)
    best = tidy(best, deadline)
    listed = search.listed and not further and len(reductions[0].regions) == 1
    proved = listed or search.at_bound(best)
    return Fitted([best.paths(chain) for chain in range(len(chains))], best.choices, proved)


class _Search:
    def __init__(self, effort: Effort, bound: float) -> None:
        self.effort, self.bound = effort, bound
        self.rng = random.Random(0)
        self.listed = False  # whether the last replica to be moved was tried on every path

    def at_bound(self, layout: LoadedLayout) -> bool:
        return not layout.rank.overload and layout.rank.cost * (1 - TOLERANCE) <= self.bound

    def run(self, starts: Sequence[LoadedLayout]) -> LoadedLayout:
        best = starts[0]
        widened = [self._widen(start) for start in starts]
        if all(each.rank.overload for each in widened):
            widened.append(self._widen(self._deal(widened[-1])))
        for start in sorted(widened, key=lambda each: each.rank):
            if (layout := self._grow(self._settle(self._balance(start)))).beats(best):
                best = layout
        alone = [load.chain.replicas for load in best.chains] == [1]
        layout, failures = best, 0
        while failures < _FAILED_SHAKES and self.effort.left():
            if self.at_bound(best) or (alone and self.listed):
                break
            trial = self._settle(self._shake(layout))
            if not layout.beats(trial) or self.rng.random() < 0.15:
                layout = trial
            elif self.rng.random() < 0.15:
                layout = best
            best, failures = (trial, 0) if trial.beats(best) else (best, failures + 1)
        return best

    def _widen(self, layout: LoadedLayout) -> LoadedLayout:
        """A quick first pass, so that a large problem is much better even if time is short."""
        for chain, number in layout.numbers() * 2:
            if layout.rank.overload and self.effort.left():
                layout = relocate(layout, chain, number, self.rng, quickly=True)[0]
        return layout

    def _deal(self, layout: LoadedLayout) -> LoadedLayout:
        """With as many replicas as fit, and pairs of like size dealt to them in turn.

        Each replica then draws on all of its links, which those that serve one area cannot.
        """
        for chain, load in enumerate(layout.chains):
            while self.effort.left() and (more := self._add(layout, chain, True)) is not layout:
                layout = more
            paths, rates = layout.paths(chain), load.pairs.totals.sum(axis=0)
            if len(paths) > 1 and rates.any():
                order = np.argsort(rates > rates.max() / 8, kind="stable")
                choice = np.empty_like(layout.choices[chain])
                choice[order] = np.resize(list(paths), len(order))
                layout = layout.changed(chain, paths, choice)
        return layout

    def _balance(self, layout: LoadedLayout) -> LoadedLayout:
        for chain in range(len(layout.chains)):
            if self.effort.left():
                layout = balance(layout, chain, self.rng)
        return layout

    def _settle(self, layout: LoadedLayout) -> LoadedLayout:
        steps: list[tuple[int, int | None]] = [*layout.numbers()]
        steps += [(chain, None) for chain, own in enumerate(layout.replicas) if len(own) > 1]
        self.rng.shuffle(steps)
        idle = 0
        for chain, number in steps * _PASSES:
            if idle >= len(steps) or not self.effort.left():
                break
            if number is None:
                trial, final = balance(layout, chain, self.rng), False
            else:
                trial, final = relocate(layout, chain, number, self.rng)
                self.listed = final
            layout, idle = (trial, int(final)) if trial.beats(layout) else (layout, idle + 1)
        return layout

    def _grow(self, layout: LoadedLayout) -> LoadedLayout:
        for chain in range(len(layout.chains)):
            failures = 0
            while failures < _FAILED_ADDS and layout.rank.overload and self.effort.left():
                if (trial := self._add(layout, chain)) is layout:
                    break
                trial = balance(trial, chain, self.rng)
                if not trial.beats(layout):
                    trial = self._settle(trial)
                layout, failures = (trial, 0) if trial.beats(layout) else (layout, failures + 1)
        return layout

    def _shake(self, layout: LoadedLayout) -> LoadedLayout:
        rng = self.rng
        chain, number = rng.choice(layout.numbers())
        load, before = layout.chains[chain], layout
        if len(layout.replicas[chain]) > 1 and not load.pinned and rng.random() < 0.3:
            layout = without(layout, chain, number)
        if rng.random() < 0.5:
            layout = self._add(layout, chain)
        if len(paths := layout.paths(chain)) > 1 and len(load.pairs) and rng.random() < 0.5:
            choice = layout.choices[chain].copy()
            if rng.random() < 0.3:
                a, b = rng.sample(list(paths), 2)
                choice = np.where(choice == a, b, np.where(choice == b, a, choice))
            for _ in range(rng.randint(1, 3)):
                choice[rng.randrange(len(choice))] = rng.choice(list(paths))
            layout = layout.changed(chain, paths, choice)
        if layout is before or rng.random() < 0.3:
            for _ in range(rng.randint(1, 4)):
                layout = self._displace(layout)
        return layout

    def _displace(self, layout: LoadedLayout) -> LoadedLayout:
        """Puts a VNF on a random switch; if that is full, it changes places with one there."""
        self.effort.spend(0)
        slots = [
            (chain, number, j, switch)
            for chain, number in layout.numbers()
            for j, switch in enumerate(layout.replicas[chain][number].path)
        ]
        chain, number, j, source = self.rng.choice(slots)
        allowed = np.isfinite(layout.chains[chain].move_costs(number)[j])
        target = self.rng.choice(np.flatnonzero(allowed).tolist())
        moves = [(chain, number, j, target)]
        if layout.room()[target] < 1:
            chain, number, j, _ = self.rng.choice([each for each in slots if each[3] == target])
            if np.isinf(layout.chains[chain].move_costs(number)[j, source]):
                return layout
            moves.append((chain, number, j, source))
        for chain, number, j, switch in moves:
            path = layout.replicas[chain][number].path
            layout = layout.moved(chain, number, (*path[:j], switch, *path[j + 1 :]))
        return layout

    def _add(self, layout: LoadedLayout, chain: int, quickly: bool = False) -> LoadedLayout:
        """With one more replica, if there is room, for its part of the pairs around a busy one."""
        load, paths, rng = layout.chains[chain], layout.paths(chain), self.rng
        pairs, rates = load.pairs, load.pairs.totals.sum(axis=0)
        unused = [number for number in range(load.chain.replicas) if number not in paths]
        if load.pinned or not unused or not rates.any():
            return layout
        old = [number for number in unused if number in load.existing]
        number = rng.choice(old + [number for number in unused if number not in old][:1])

        seed = rng.choices(range(len(rates)), rates.tolist())[0]
        ends = pairs.reach[:, pairs.client[0, seed]] + pairs.reach[:, pairs.server[0, seed]]
        near = pairs.reach[ends <= ends.min()].mean(axis=0)
        away = near[pairs.client[0]] + near[pairs.server[0]]
        away[seed] = -1
        order = away.argsort(kind="stable")
        count = np.searchsorted(rates[order].cumsum(), rates.sum() / (len(paths) + 1), "right")
        choice = layout.choices[chain].copy()
        choice[order[: max(count, 1)]] = number

        room, path = layout.room(), []
        for costs in load.move_costs(number):
            if not len(free := np.flatnonzero(np.isfinite(costs) & (room > 0))):
                return layout
            path.append(int(free[(ends[free] + costs[free] / rates.sum()).argmin()]))
            room[path[-1]] -= 1
        grown = layout.changed(chain, {**paths, number: path}, choice)
        return relocate(grown, chain, number, rng, quickly)[0]
