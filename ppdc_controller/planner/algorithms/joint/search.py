"""The local search: it settles a layout, and then repeatedly disturbs it and lets it settle.

The seed and the amount of work are fixed, so the result repeats unless the time limit cuts in.
"""

import math
import random
import sys
from collections.abc import Collection, Sequence
from statistics import median

import numpy as np

from ppdc_controller.planner.algorithms.joint.admission import Market, shed
from ppdc_controller.planner.algorithms.joint.balance import balance
from ppdc_controller.planner.algorithms.joint.layout import Layout
from ppdc_controller.planner.algorithms.joint.moves import add, admit, deal, rebuild, stir
from ppdc_controller.planner.algorithms.joint.rank import Rank
from ppdc_controller.planner.algorithms.joint.relocate import relocate, reroute
from ppdc_controller.planner.algorithms.joint.tidy import prune
from ppdc_controller.planner.arrays import NOWHERE, TOLERANCE

_FAILED_ADDS = 2
_PASSES = 8
_STIRS = 3
_RESTART = 15  # failed shakes while a limit is broken
_FAILED_SHAKES = 150
_SHAKES_A_LAYOUT = 3  # that there could be, which ends the search of a tiny problem sooner
_ROUNDS, _SMALL = 300, 24  # so few switches are cheap to search, and a bad one matters more
_PATIENCE = 15  # steps of a negotiation that bring nothing
_FEW = 4  # chains or replicas, up to which all are settled after a shake
_TOLERATED = 1.08  # a symmetric fabric has many layouts of about the same cost


def improve(starts: Sequence[Layout], bound: float, rng: random.Random) -> Layout:
    """The best layout found. It stops early at one that admits all, fits, and costs `bound`."""
    return _Search(starts[-1], bound, rng).run(starts)


def settle(layout: Layout, chains: Collection[int], rng: random.Random) -> Layout:
    """Moves each replica of these chains, and under limits their pairs, while that helps."""
    steps: list[tuple[int, int | None]] = [each for each in layout.numbers() if each[0] in chains]
    if layout.limits:
        rng.shuffle(steps)
        # The pairs come last, or those that a shake has moved would go straight back.
        steps += [(chain, None) for chain in chains if len(layout.chains[chain].paths) > 1]
    idle, quickly = 0, len(layout.chains) > _FEW
    for chain, number in steps * (_PASSES if layout.limits else 1):
        if idle >= len(steps) or not layout.effort.left():
            break
        if number is None:
            trial = balance(layout, chain, rng)
        else:
            trial = relocate(layout, chain, number, rng, quickly)
        layout, idle = (trial, 0) if trial.beats(layout) else (layout, idle + 1)
    return layout


class _Search:
    def __init__(self, layout: Layout, bound: float, rng: random.Random) -> None:
        self.effort, self.rng, self.market = layout.effort, rng, Market(layout, rng)
        self.goal, self.chains = Rank(cost=bound / (1 - TOLERANCE)), range(len(layout.chains))
        self._smallness = min(1.0, _FEW / len(layout.chains))
        self._fits_alone: dict[int, bool] = {}

    def unfinished(self, best: Layout) -> bool:
        return self.goal.beats(best.rank) and self.effort.left()

    def run(self, starts: Sequence[Layout]) -> Layout:
        best = min(map(shed, starts), key=lambda each: each.rank)
        relieved = [self._relieve(start) for start in starts]
        several = any(each.placer.chain.replicas > 1 for each in best.chains)
        if several and all(each.strained for each in relieved):
            relieved.append(self._relieve(deal(relieved[-1], self.rng)))
        for start in sorted(relieved, key=lambda each: each.rank):
            best = best.or_better(self._develop(start))
        if best.limits and self._hopeful(best):  # the heaviest first may do better
            new = [chain for chain in self.chains if best.chains[chain].placer.newcomer]
            new = [chain for chain in new if self._fits_alone.get(chain, True)]
            best = best.or_better(self._fill(best.emptied(new), new, _PATIENCE))
        if not self.unfinished(best) or _has_no_rival(best):
            return best
        rounds = max(int(_ROUNDS * min(1.0, _SMALL / len(best.room))), len(best.numbers()))
        layout, idle, patience = best, 0, _SHAKES_A_LAYOUT * _layouts(best)
        if best.limits:  # their shakes differ so much in work that the effort counts it instead
            rounds, patience = sys.maxsize, min(patience, _FAILED_SHAKES / self._smallness)
        for _ in range(rounds):
            if idle >= patience or not self.unfinished(best):
                break
            if best.strained and idle % _RESTART == _RESTART - 1:  # what fits may lie far away
                for _ in range(2 * _STIRS):
                    layout = stir(layout, self.rng)
            trial = self._shake(layout)
            if not layout.beats(trial) or self._tolerates(trial, best):
                layout = trial
            elif best.limits and not best.strained and self.rng.random() < 0.15 * self._smallness:
                layout = best
            best, idle = (trial, 0) if trial.beats(best) else (best, idle + 1)
        return settle(best, self.chains, self.rng)

    def _tolerates(self, trial: Layout, best: Layout) -> bool:
        """Whether to go on from a worse layout, in the hope of a better one beyond it."""
        rank = best.rank
        if not best.limits:
            dearer = rank._replace(cost=rank.cost * _TOLERATED)
            return len(best.room) < 2 * _SMALL and not dearer.beats(trial.rank)
        if self._hopeful(best):
            typical = median(each.placer.traffic for each in best.chains)
            lost = rank.refused_traffic + typical * self.rng.expovariate(2)
            if not rank._replace(refused_traffic=lost, cost=trial.cost).beats(trial.rank):
                return True
        return self.rng.random() < 0.15 * self._smallness

    def _hopeful(self, layout: Layout) -> list[int]:
        """The chains that are left out, but for those that would not fit even alone."""
        for chain in layout.left_out():
            if layout.chains[chain].placer.chain.replicas > 1:  # one try would prove little
                self._fits_alone[chain] = True
            elif chain not in self._fits_alone and self.effort.left():
                alone = self._fill(layout.emptied(self.chains), [chain])
                self._fits_alone[chain] = bool(alone.chains[chain].paths)
        return [chain for chain in layout.left_out() if self._fits_alone.get(chain)]

    def _relieve(self, layout: Layout) -> Layout:
        """A quick first pass, so that a large problem is much better even if time is short."""
        for chain, number in layout.numbers() * (2 if len(self.chains) <= _FEW else 1):
            if layout.strains(chain) and self.effort.left():
                layout = relocate(layout, chain, number, self.rng, quickly=True)
        return layout

    def _develop(self, layout: Layout) -> Layout:
        several = [chain for chain in self.chains if layout.chains[chain].placer.chain.replicas > 1]
        if layout.strained:
            for chain in several:
                layout = balance(layout, chain, self.rng)
            layout = settle(layout, several, self.rng)
        for chain in several:
            layout = self._grow(layout, chain)
        layout = self._resolve(layout, 3 * len(self.chains))
        layout = self._fill(layout, layout.left_out())
        return settle(layout, self.chains, self.rng)

    def _grow(self, layout: Layout, chain: int) -> Layout:
        """Adds replicas while they pay, or under limits while they bring relief."""
        failures = 0
        while failures < _FAILED_ADDS and layout.chains[chain].paths and self.unfinished(layout):
            if layout.limits and not layout.strains(chain):
                break
            if (trial := add(layout, chain, self.rng)) is layout:
                break
            trial = balance(trial, chain, self.rng)
            if layout.limits and not trial.beats(layout):
                trial = settle(trial, self._near({chain}), self.rng)
            layout, failures = (trial, 0) if trial.beats(layout) else (layout, failures + 1)
        return layout

    def _resolve(self, layout: Layout, patience: int, spared: int | None = None) -> Layout:
        """Has the chains make room for each other, and leaves out optional ones that find none."""
        for chain, placed in enumerate(layout.chains):
            late = any(each.own[0] for each in placed.replicas.values())
            if late and not placed.placer.chain.required:
                layout = layout.changed(chain, {})
        if len(self.chains) > 1:
            layout = self.market.negotiate(layout, patience)
        return shed(layout, spared)

    def _fill(self, layout: Layout, chains: list[int], patience: int = 0) -> Layout:
        """Admits those of these chains that fit, or with `patience` for which others make room."""
        for chain in sorted(chains, key=lambda each: layout.chains[each].placer.precedence):
            if self.effort.left():
                trial = self._grow(admit(layout, chain, self.rng), chain)
                layout = layout.or_better(self.market.negotiate(trial, patience))
        return layout

    def _shake(self, layout: Layout) -> Layout:
        rng, guest = self.rng, None
        if layout.limits and (out := self._hopeful(layout)) and rng.random() < 0.75:
            odds = [math.sqrt(layout.chains[chain].placer.traffic) or 1.0 for chain in out]
            guest = rng.choices(out, odds)[0]
            trial = self._force(layout, guest)
        elif (
            layout.limits
            and len(layout.numbers()) > _FEW
            and not layout.strained
            and rng.random() < 0.5
        ):
            trial = self._barge(layout)
        elif layout.limits and layout.numbers() and rng.random() < 0.7:
            trial = stir(layout, rng)
        else:
            trial = rebuild(layout, rng)
        touched = trial.differing(layout)
        if not layout.limits:
            few = {chain for chain in touched if len(trial.chains[chain].paths) < _FEW}
            return prune(settle(trial, few, rng), touched, self.effort.deadline)
        if guest is None or rng.random() < 0.3:
            trial = settle(trial, self._near(touched), rng)
        if trial.strained:
            trial = self._resolve(trial, min(3 * len(self.chains), _PATIENCE), guest)
        if out := self._hopeful(trial):
            again = trial.differing(layout).intersection(out)
            trial = self._fill(trial, sorted({*again, *rng.sample(out, min(len(out), 2))}))
        if guest is not None and trial.beats(layout):
            trial = settle(trial, self._near(trial.differing(layout)), rng)
        return trial

    def _force(self, layout: Layout, guest: int) -> Layout:
        """With this chain, whatever it breaks. Where chains are few, some may go first."""
        rng, few = self.rng, len(self.chains) <= _FEW
        if few and rng.random() < 0.5:
            rivals = [i for i in self.chains if not layout.chains[i].placer.chain.required]
            layout = layout.emptied(each for each in rivals if rng.random() < 0.5)
        layout = self._grow(admit(layout, guest, rng), guest)
        for _ in range(_STIRS if few else len(layout.chains[guest].paths) - 1):
            if layout.strained and self.effort.left():
                layout = settle(stir(layout, rng), self._near({guest}), rng).or_better(layout)
        return layout

    def _barge(self, layout: Layout) -> Layout:
        """Puts a replica with a costly detour on its cheapest path, and has others give way."""
        deadline, numbers = self.effort.deadline, layout.numbers()
        detours = [max(each.cost - each.placer.bound(deadline), 0) for each in layout.chains]
        chain, number = self.rng.choices(numbers, [detours[i] ** 0.5 + 1e-9 for i, _ in numbers])[0]
        free = np.zeros(len(layout.shared))
        return self.market.negotiate(reroute(layout, chain, number, free, free), _PATIENCE, chain)

    def _near(self, touched: set[int]) -> list[int]:
        """The chains to settle after these have changed."""
        if len(self.chains) <= _FEW:
            return list(self.chains)
        return sorted({*touched, *self.rng.sample(self.chains, 2)})


def _has_no_rival(layout: Layout) -> bool:
    """Whether only one replica can move, as when a chain is added. Settling it is then exact."""
    if layout.limits or layout.left_out():
        return False
    free = (
        placer.chain.replicas
        for placer in (each.placer for each in layout.chains)
        if not placer.pinned or any(NOWHERE in placer.origins(n) for n in placer.needed)
    )
    return sum(free) <= 1


def _layouts(layout: Layout) -> float:
    """Roughly how many there are, or a million if more."""
    log = 0.0
    for placer in (each.placer for each in layout.chains):
        replicas, options = placer.chain.replicas, np.isfinite(placer.move_costs(0)).sum(axis=1)
        log += replicas * np.log(options + 1).sum()
        log += len(placer.pairs) * math.log(replicas) if layout.limits else 0
    return math.exp(min(log, math.log(1e6)))
