"""Runs the bound within a fixed amount of work, and turns what it chooses into better plans."""

import itertools
import time
from collections.abc import Sequence

from ppdc_controller.model.fabric import Indices
from ppdc_controller.planner.algorithms.joint.bound import Part, ascend
from ppdc_controller.planner.algorithms.joint.layout import Layout
from ppdc_controller.planner.algorithms.joint.search import Search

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
    placers, search = best.placers, Search(best.placers, deadline)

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
                if (trial := search.repair(best, wanted, step.switch_prices)).beats(best):
                    best = trial
            if not unfinished():
                break

    most_work = _WORK / _FEWEST_STEPS / len(placers)
    whole = {
        chain: part
        for chain, placer in enumerate(placers)
        if unfinished() and (part := placer.whole(best.paths[chain], most_work, assigning))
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
    return search.prune(best), bound
