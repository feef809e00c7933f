"""Runs the bound within a fixed amount of work, and turns what it chooses into better plans."""

import itertools
import random
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.planner.algorithms.joint.bound import Part, ascend
from ppdc_controller.planner.algorithms.joint.layout import Layout
from ppdc_controller.planner.algorithms.joint.placer import ServicePath
from ppdc_controller.planner.algorithms.joint.search import settle
from ppdc_controller.planner.effort import Effort

_WORK = 1e9  # array entries for each form of the bound: a second or two
_COARSE_STEPS, _FINE_STEPS, _FEWEST_STEPS = 100, 300, 50
_REPAIR_EVERY = 6  # steps
_CLOSE = 1e-3  # a gap that is not worth more work


def tighten(
    best: Layout, bound: float, capacity: Indices, deadline: float, assigning: bool = False
) -> tuple[Layout, float]:
    """A layout that is no dearer, and a bound that is no lower.

    With `assigning`, the bound holds for any assignment of pairs, and the layout stays as it is.
    """
    placers, rng = [each.placer for each in best.chains], random.Random(0)
    best = replace(best, effort=Effort(deadline=deadline))

    def unfinished() -> bool:
        return bound < best.cost * (1 - _CLOSE) and time.perf_counter() < deadline

    def run(chains: Sequence[Sequence[Part]], most_steps: int, repairing: set[int]) -> None:
        nonlocal best, bound
        if not (parts := [part for own in chains for part in own]):
            return
        firsts = [0, *itertools.accumulate(map(len, chains))]
        steps = min(most_steps, int(_WORK / sum(part.work for part in parts)))
        ascent = ascend(parts, capacity, lambda: best.cost, deadline)
        for count, step in enumerate(itertools.islice(ascent, steps), 1):
            bound = max(bound, step.bound)
            if repairing and not assigning and count % _REPAIR_EVERY == 0:
                wanted = {chain: step.paths[firsts[chain]] for chain in sorted(repairing)}
                best = best.or_better(_repair(best, wanted, step.switch_prices, rng))
            if not unfinished():
                break

    most_work = _WORK / _FEWEST_STEPS / len(placers)
    whole = {
        chain: part
        for chain, placer in enumerate(placers)
        if unfinished() and (part := placer.whole(best.chains[chain].paths, most_work, assigning))
    }
    coarse = [
        placer.ends() if chain not in whole and unfinished() else []
        for chain, placer in enumerate(placers)
    ]
    if not unfinished():
        return best, bound
    if not whole:
        run(coarse, _COARSE_STEPS, set())
        return best, bound
    cut_short = sum(part.work for part in whole.values()) * _FINE_STEPS > _WORK
    if cut_short and any(placers[chain].chain.replicas > 1 for chain in whole):
        # The fine form may not get far enough to beat the coarse one.
        ends = [own or placer.ends() for own, placer in zip(coarse, placers, strict=True)]
        run(ends, _COARSE_STEPS, set())
    fine = [[whole[chain]] if chain in whole else own for chain, own in enumerate(coarse)]
    if unfinished():
        run(fine, _FINE_STEPS, {chain for chain in whole if not placers[chain].pinned})
    return best, bound


def _repair(
    layout: Layout, wanted: Mapping[int, Sequence[ServicePath]], prices: Floats, rng: random.Random
) -> Layout:
    """With these chains' replicas on the paths that the bound chose, as far as they fit.

    The others go where they cost least at `prices`, which leaves room where it is scarce.
    """
    plans = {}
    for chain in (chain for chain in wanted if wanted[chain]):
        placer = layout.chains[chain].placer
        paths = dict(enumerate(tuple(placer.switches[list(p)].tolist()) for p in wanted[chain]))
        plans[chain] = {new: paths[old] for old, new in placer.renumbering(paths).items()}
    trial = layout.emptied(plans)
    order = [(chain, number) for chain, paths in plans.items() for number in paths]
    rng.shuffle(order)
    for chain, number in order:
        placer, paths = layout.chains[chain].placer, plans[chain]
        if (grown := trial.moved(chain, number, paths[number])).room.min() >= 0:
            trial = grown
        elif path := placer.relocate(paths, number, trial.room, layout.effort.deadline, prices):
            paths[number], trial = path, trial.moved(chain, number, path)
        else:
            del paths[number]
    return layout if trial.left_out() else settle(trial, range(len(trial.chains)), rng)
