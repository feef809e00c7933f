"""Takes out of a layout the replicas and the changes that gain nothing."""

import itertools
import time

import numpy as np

from ppdc_controller.model.fabric import Indices
from ppdc_controller.planner.algorithms.limits.layout import LoadedLayout
from ppdc_controller.planner.arrays import NOWHERE, TOLERANCE

_HEADROOM = 0.9  # of the limit: a replica stays until then, so that noise does not bring it back
_RETURNS = 48  # tries at sending groups of pairs back


def tidy(layout: LoadedLayout, deadline: float) -> LoadedLayout:
    for chain, number in reversed(layout.numbers()):
        if time.perf_counter() < deadline:
            layout = _drop(layout, chain, number)
    for chain in range(len(layout.chains)):
        layout = _renumber(layout, chain, deadline)
    for chain, number in layout.numbers():
        if time.perf_counter() < deadline:
            layout = _stay(layout, chain, number)
    for chain in range(len(layout.chains)):
        layout = _return_pairs(layout, chain, deadline)
    return layout


def without(layout: LoadedLayout, chain: int, number: int) -> LoadedLayout:
    """With this replica's pairs on their nearest other one."""
    paths, choice = layout.paths(chain), layout.choices[chain]
    del paths[number]
    nearest = layout.chains[chain].pairs.nearest(paths)
    return layout.changed(chain, paths, np.where(choice == number, nearest, choice))


def _drop(layout: LoadedLayout, chain: int, number: int) -> LoadedLayout:
    load = layout.chains[chain]
    if load.pinned or len(layout.replicas[chain]) == 1:
        return layout
    trial = without(layout, chain, number)
    tight = trial.peak > max(layout.limit * _HEADROOM, layout.peak * (1 + TOLERANCE))
    keep = layout.beats(trial) or (number in load.existing and tight and not trial.beats(layout))
    return layout if keep else trial


def _renumber(layout: LoadedLayout, chain: int, deadline: float) -> LoadedLayout:
    """Exchanges the numbers of replicas where that saves migration, or else moves."""
    load = layout.chains[chain]

    def price(number: int, path: tuple[int, ...] | None) -> tuple[float, int]:
        if path is None:
            return 0.0, 0
        origins = load.existing[number].origins if number in load.existing else NOWHERE
        cost = load.move_costs(number)[range(len(path)), path].sum()
        return float(cost), int(np.not_equal(path, origins).sum())

    for a, b in itertools.permutations(sorted({*load.existing, *layout.replicas[chain]}), 2):
        if load.pinned or time.perf_counter() > deadline:
            break
        paths, choice = layout.paths(chain), layout.choices[chain]
        x, y = paths.pop(a, None), paths.pop(b, None)
        if np.add(price(a, y), price(b, x)).tolist() < np.add(price(a, x), price(b, y)).tolist():
            paths.update({number: path for number, path in ((a, y), (b, x)) if path})
            choice = np.where(choice == a, b, np.where(choice == b, a, choice))
            trial = layout.changed(chain, paths, choice)
            # Pairs that cannot be assigned go by the numbers on a tie.
            layout = trial if load.pairs.assignable or not layout.beats(trial) else layout
    return layout


def _stay(layout: LoadedLayout, chain: int, number: int) -> LoadedLayout:
    load = layout.chains[chain]
    for j, origin in enumerate(load.existing[number].origins if number in load.existing else ()):
        path = layout.replicas[chain][number].path
        if origin in (NOWHERE, path[j]) or layout.room()[origin] < 1:
            continue
        if np.isfinite(load.move_costs(number)[j, origin]):
            trial = layout.moved(chain, number, (*path[:j], origin, *path[j + 1 :]))
            layout = layout if layout.beats(trial) else trial
    return layout


def _return_pairs(layout: LoadedLayout, chain: int, deadline: float) -> LoadedLayout:
    """Sends pairs back to the replica that they have, or else their nearest, if that is free."""
    load, paths = layout.chains[chain], layout.paths(chain)
    if len(paths) == 1 or not load.pairs.assignable:
        return layout
    pairs, home = load.pairs, load.pairs.nearest(paths)
    whole = {n: each.origins for n, each in load.existing.items() if NOWHERE not in each.origins}
    if whole:
        with np.errstate(invalid="ignore"):  # a replica may be cut off
            present = pairs.assigned(whole)
        home = np.where(np.isin(present, list(paths)), present, home)
    costs = np.array([pairs.costs(path) for path in paths.values()])
    there, here = (
        costs[np.searchsorted(list(paths), each), np.arange(len(pairs))]
        for each in (home, layout.choices[chain])
    )
    free = (home != layout.choices[chain]) & (there <= here * (1 + TOLERANCE))
    idle = ~pairs.totals.any(axis=0)
    groups: list[Indices] = [np.flatnonzero(free & idle), np.flatnonzero(free & ~idle)]
    for tried, group in enumerate(groups):
        if tried >= _RETURNS or (tried > 1 and time.perf_counter() > deadline):
            break
        choice = layout.choices[chain].copy()
        choice[group] = home[group]
        if not layout.beats(trial := layout.changed(chain, paths, choice)):
            layout = trial
        elif len(group) > 1:
            groups += np.array_split(group, 2)
    return layout
