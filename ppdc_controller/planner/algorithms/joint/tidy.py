"""Takes out of a layout the replicas and the changes that gain nothing."""

import time
from collections.abc import Container

import numpy as np

from ppdc_controller.model.fabric import Indices
from ppdc_controller.planner.algorithms.joint.layout import Layout
from ppdc_controller.planner.arrays import NOWHERE, TOLERANCE

_HEADROOM = 0.9  # of a limit: a replica stays until then, so that noise does not bring it back
_RETURNS = 48  # tries at sending groups of pairs back


def tidy(layout: Layout, deadline: float) -> Layout:
    layout = prune(layout, range(len(layout.chains)), deadline)
    for chain in range(len(layout.chains)):
        layout = _renumber(layout, chain)
    if layout.limits:  # without them, `exact` has seen to the rest
        for chain, number in layout.numbers():
            if time.perf_counter() < deadline:
                layout = _stay(layout, chain, number)
        for chain in range(len(layout.chains)):
            layout = _return_pairs(layout, chain, deadline)
    return layout


def prune(layout: Layout, chains: Container[int], deadline: float) -> Layout:
    """Drops new replicas that gain nothing, and existing ones whose removal gains something.

    Under limits an existing one that gains nothing goes too, unless that fills some limit.
    """
    for chain, number in reversed(layout.numbers()):
        placer, paths = layout.chains[chain].placer, layout.chains[chain].paths
        if len(paths) == 1 or placer.pinned or chain not in chains:
            continue
        if layout.limits and time.perf_counter() > deadline:
            break
        trial = layout.without(chain, number)
        if layout.limits:
            wanted = number in placer.existing and _fills(layout, trial, chain)
        else:
            wanted = paths[number] == placer.origins(number)
        layout = layout.or_better(trial) if wanted else trial.or_better(layout)
    return layout


def _fills(before: Layout, after: Layout, chain: int) -> bool:
    rows, width = [(before.shared, after.shared)], len(before.shared)
    for number, each in after.chains[chain].replicas.items():
        rows.append((before.chains[chain].replicas[number].use[width:], each.use[width:]))
    return any((new > np.maximum(_HEADROOM, old * (1 + TOLERANCE))).any() for old, new in rows)


def _renumber(layout: Layout, chain: int) -> Layout:
    placed = layout.chains[chain]
    numbers = placed.placer.renumbering(placed.paths)
    if all(old == new for old, new in numbers.items()):
        return layout
    choice = placed.choice.copy()
    for old, new in numbers.items():
        choice[placed.choice == old] = new
    paths = {numbers[old]: path for old, path in placed.paths.items()}
    # Pairs that are not assigned go by the numbers on a tie, so this may cost more.
    return layout.changed(chain, paths, choice).or_better(layout)


def _stay(layout: Layout, chain: int, number: int) -> Layout:
    placer = layout.chains[chain].placer
    for j, origin in enumerate(placer.origins(number)):
        path = layout.chains[chain].paths[number]
        if origin in (NOWHERE, path[j]) or layout.room[origin] < 1:
            continue
        if np.isfinite(placer.move_costs(number)[j, origin]):
            layout = layout.moved(chain, number, (*path[:j], origin, *path[j + 1 :])).or_better(
                layout
            )
    return layout


def _return_pairs(layout: Layout, chain: int, deadline: float) -> Layout:
    """Sends pairs back to the replica that they have, or else their nearest, if that is free."""
    placed = layout.chains[chain]
    placer, paths, pairs = placed.placer, placed.paths, placed.placer.pairs
    if len(paths) < 2 or not pairs.assignable:
        return layout
    home = pairs.nearest(paths)
    if whole := {n: placer.origins(n) for n in placer.existing if NOWHERE not in placer.origins(n)}:
        with np.errstate(invalid="ignore"):  # a replica may be cut off
            present = pairs.assigned(whole)
        home = np.where(np.isin(present, list(paths)), present, home)
    costs = np.array([pairs.costs(path) for path in paths.values()])
    there, here = (
        costs[np.searchsorted(list(paths), each), np.arange(len(pairs))]
        for each in (home, placed.choice)
    )
    free = (home != placed.choice) & (there <= here * (1 + TOLERANCE))
    idle = ~pairs.totals.any(axis=0)
    groups: list[Indices] = [np.flatnonzero(free & idle), np.flatnonzero(free & ~idle)]
    for tried, group in enumerate(groups):
        if tried >= _RETURNS or (tried > 1 and time.perf_counter() > deadline):
            break
        choice = layout.chains[chain].choice.copy()
        choice[group] = home[group]
        if not layout.beats(trial := layout.changed(chain, paths, choice)):
            layout = trial
        elif len(group) > 1:
            groups += np.array_split(group, 2)
    return layout
