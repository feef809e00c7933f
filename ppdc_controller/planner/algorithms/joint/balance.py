"""Moves the pairs of one chain between its replicas, which stay where they are."""

import random

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.planner.algorithms.joint.layout import Layout
from ppdc_controller.planner.algorithms.joint.rank import FULL, best_row

_MOVES = 64  # that are weighed one by one
_TWO_MOVES = 300_000  # entries up to which two moves are also weighed together
_NEARLY_FULL = 0.995
_BATCHES = 40


def balance(layout: Layout, chain: int, rng: random.Random) -> Layout:
    """Moves many pairs at a time by the price of what they cross, and then one by one."""
    placer, paths = layout.chains[chain].placer, layout.chains[chain].paths
    if len(paths) < 2 or not (layout.limits and placer.pairs.assignable and layout.effort.left()):
        return layout
    numbers = np.array(list(paths))
    costs = np.array([placer.pairs.costs(path) for path in paths.values()])
    layout.effort.spend(costs.size * 4)
    seen = np.flatnonzero(placer.pairs.seen)
    if len(seen) * (len(paths) - 1) <= _MOVES:
        pairs, targets = np.nonzero(layout.chains[chain].choice[seen, None] != numbers)
        return _singly(layout, chain, costs, seen[pairs], targets)

    pairs, targets = _promising(layout, chain, costs)
    batch = len(pairs) // 4
    for _ in range(_BATCHES):
        if min(batch, len(pairs)) < 2 or not layout.effort.left():
            break
        choice = layout.chains[chain].choice.copy()
        choice[pairs[:batch]] = numbers[targets[:batch]]
        if (trial := layout.changed(chain, paths, choice)).beats(layout):
            layout, batch = trial, batch * 3 // 2
            pairs, targets = _promising(layout, chain, costs)
        else:
            batch = min(batch, len(pairs)) // 3
    rest = range(_MOVES // 2, len(pairs))
    rows = [*range(min(len(pairs), rest.start)), *rng.sample(rest, min(len(rest), rest.start))]
    return _singly(layout, chain, costs, pairs[rows], targets[rows])


def _promising(layout: Layout, chain: int, costs: Floats) -> tuple[Indices, Indices]:
    """Pairs and the positions of replicas for them, by what a byte would gain, most first."""
    placed, limits = layout.chains[chain], layout.limits[chain]
    use = np.array([each.use for each in placed.replicas.values()])
    use[:, : limits.width] = layout.shared
    if strained := use.max(initial=0) > FULL:
        prices = (np.maximum(use - 1, 0) / (use.max() - 1)) ** 4
        prices += limits.hard * (use > _NEARLY_FULL) * (1 + use)
    else:
        prices = (use > _NEARLY_FULL).astype(float)
    tolls = np.array(list(map(limits.tolls, placed.paths.values(), prices)))
    layout.effort.spend(costs.size * 8)
    now = np.searchsorted(list(placed.paths), placed.choice), np.arange(len(placed.choice))
    relief, saving = tolls[now] - tolls, costs[now] - costs
    gain = np.where(relief >= -1e-9 * tolls[now], saving - 1e-9 * costs[now], 0)
    if strained:  # relief comes first, and of equal reliefs the cheapest
        gain = relief + 1e-6 * saving * tolls.max() / (costs.max() or 1) - 1e-9 * tolls[now]
    targets, best = gain.argmax(axis=0), gain.max(axis=0)
    found = np.flatnonzero(best > 0)
    found = found[
        np.argsort(limits.pairs.totals[:, found].sum(axis=0) / best[found], kind="stable")
    ]
    return found, targets[found]


def _singly(layout: Layout, chain: int, costs: Floats, pairs: Indices, targets: Indices) -> Layout:
    """Makes the best of these moves, or the best two, for as long as that helps."""
    placed, limits, effort = layout.chains[chain], layout.limits[chain], layout.effort
    numbers, choice, width = list(placed.paths), placed.choice.copy(), limits.width
    sources, size = np.searchsorted(numbers, choice[pairs]), len(limits.hard) - width
    use = np.concatenate([layout.shared, *(each.use[width:] for each in placed.replicas.values())])
    hard = np.concatenate([limits.hard[:width], np.tile(limits.hard[width:], len(numbers))])
    change = np.zeros((len(pairs), len(use)))
    for position, path in enumerate(placed.paths.values()):
        sign = (targets == position).astype(float) - (sources == position)
        if len(rows := np.flatnonzero(sign)):
            added = sign[rows, None] * limits.by_pair(path, pairs[rows])
            effort.spend(added.size * 4)
            change[rows, :width] += added[:, :width]
            change[rows, width + position * size : width + (position + 1) * size] = added[:, width:]
    extra, moves = costs[targets, pairs] - costs[sources, pairs], np.arange(len(pairs))
    others = (
        each for other in layout.chains if other is not placed for each in other.replicas.values()
    )
    floor = max((each.own[1] for each in others), default=1.0)
    rank = first = best_row(use[None], hard, np.array([layout.cost]), floor)[1]
    while len(moves) and effort.left():
        effort.spend(len(moves) * len(use))
        row, best = best_row(use + change[moves], hard, (rank.cost + extra[moves]).clip(0), floor)
        made = moves[[row]]
        if not best.beats(rank) and len(moves) ** 2 * len(use) <= _TWO_MOVES:
            two = moves[np.argwhere(pairs[moves, None] < pairs[moves])]
            if len(two):
                effort.spend(len(two) * len(use) * 2)
                totals = (rank.cost + extra[two].sum(axis=1)).clip(0)
                after = use + change[two[:, 0]] + change[two[:, 1]]
                row, best = best_row(after, hard, totals, floor)
                made = two[row]
        if not best.beats(rank):
            break
        use, rank = use + change[made].sum(axis=0), best
        choice[pairs[made]] = np.take(numbers, targets[made])
        moves = moves[(pairs[moves, None] != pairs[made]).all(axis=1)]
    return (
        layout if rank is first else layout.or_better(layout.changed(chain, placed.paths, choice))
    )
