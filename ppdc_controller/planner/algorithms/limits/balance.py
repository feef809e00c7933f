"""Moves the pairs of one chain between its replicas, which stay where they are."""

import random

import numpy as np
from scipy.sparse import issparse

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.planner.algorithms.limits.layout import ChainLoad, LoadedLayout, ServicePath
from ppdc_controller.planner.algorithms.limits.rank import best_row
from ppdc_controller.planner.algorithms.limits.usage import instance_use

_MOVES = 64  # that are weighed one by one
_TWO_MOVES = 300_000  # entries up to which two moves are also weighed together
_NEARLY_FULL = 0.995
_BATCHES = 40


def balance(layout: LoadedLayout, chain: int, rng: random.Random) -> LoadedLayout:
    """Moves many pairs at a time by the price of what they cross, and then one by one."""
    load, paths = layout.chains[chain], layout.paths(chain)
    if len(paths) == 1 or not (load.pairs.assignable and load.pairs.totals.any()):
        return layout
    numbers = np.array(list(paths))
    costs = np.array([load.pairs.costs(path) for path in paths.values()])
    load.effort.spend(costs.size * 4)
    busy = np.flatnonzero(load.pairs.totals.any(axis=0))
    if len(busy) * (len(paths) - 1) <= _MOVES:
        pairs, targets = np.nonzero(layout.choices[chain][busy, None] != numbers)
        return _singly(layout, chain, costs, busy[pairs], targets)

    pairs, targets = _promising(layout, chain, costs)
    batch = len(pairs) // 4
    for _ in range(_BATCHES):
        if min(batch, len(pairs)) < 2 or not load.effort.left():
            break
        choice = layout.choices[chain].copy()
        choice[pairs[:batch]] = numbers[targets[:batch]]
        if (trial := layout.changed(chain, paths, choice)).beats(layout):
            layout, batch = trial, batch * 3 // 2
            pairs, targets = _promising(layout, chain, costs)
        else:
            batch = min(batch, len(pairs)) // 3
    rest = range(_MOVES // 2, len(pairs))
    rows = [*range(min(len(pairs), rest.start)), *rng.sample(rest, min(len(rest), rest.start))]
    return _singly(layout, chain, costs, pairs[rows], targets[rows]) if rows else layout


def _promising(layout: LoadedLayout, chain: int, costs: Floats) -> tuple[Indices, Indices]:
    """Pairs and the positions of replicas for them, by what a byte would gain, most first."""
    load, replicas = layout.chains[chain], layout.replicas[chain]
    pairs, limit, overloaded = load.pairs, layout.limit, bool(layout.rank.overload)

    def price(use: Floats) -> Floats:
        if overloaded:
            return (np.maximum(use - limit, 0) / (layout.peak - limit)) ** 4
        return (use > limit * _NEARLY_FULL).astype(float)

    links, tolls = price(layout.links), np.empty_like(costs)
    per_byte = instance_use(load.chain, pairs.volumes)
    for row, (path, _, _, instances, _) in enumerate(replicas.values()):
        first, last = (
            np.array([load.fan(path[end], way, end) @ links for way in load.ways])
            for end in (0, -1)
        )
        inside = load.inside(path) @ links + per_byte @ price(instances)
        tolls[row] = pairs.charge(first, inside, last)
    load.effort.spend(costs.size * 8)
    now = np.searchsorted(list(replicas), layout.choices[chain]), np.arange(len(pairs))
    relief, saving = tolls[now] - tolls, costs[now] - costs
    gain = np.where(relief >= -1e-9 * tolls[now], saving - 1e-9 * costs[now], 0)
    if overloaded:  # relief comes first, and of equal reliefs the cheapest
        gain = relief + 1e-6 * saving * tolls.max() / (costs.max() or 1) - 1e-9 * tolls[now]
    targets, best = gain.argmax(axis=0), gain.max(axis=0)
    found = np.flatnonzero(best > 0)
    found = found[np.argsort(-best[found] / pairs.totals[:, found].sum(axis=0), kind="stable")]
    return found, targets[found]


def _singly(
    layout: LoadedLayout, chain: int, costs: Floats, pairs: Indices, targets: Indices
) -> LoadedLayout:
    """Makes the best of these moves, or the best two, for as long as that helps."""
    load, paths, choice = layout.chains[chain], layout.paths(chain), layout.choices[chain].copy()
    numbers, width, size = list(paths), load.tables.width, len(load.chain.vnfs)
    sources = np.searchsorted(numbers, choice[pairs])
    use = np.concatenate([layout.links, layout.instances])
    change = np.zeros((len(pairs), len(use)))
    instances = load.pairs.totals[:, pairs].T @ instance_use(load.chain, load.pairs.volumes)
    start = width + sum(len(r.path) for own in layout.replicas[:chain] for r in own.values())
    for position, path in enumerate(paths.values()):
        sign = (targets == position).astype(float) - (sources == position)
        if len(rows := np.flatnonzero(sign)):
            change[rows, :width] += sign[rows, None] * _links(load, path, pairs[rows])
            change[:, start + position * size :][:, :size] = sign[:, None] * instances
    extra, rank = costs[targets, pairs] - costs[sources, pairs], layout.rank
    moves = np.arange(len(pairs))
    while len(moves) and load.effort.left():
        load.effort.spend(len(moves) * len(use))
        totals = (rank.cost + extra[moves]).clip(0)
        row, best = best_row(use + change[moves], totals, layout.limit)
        made = moves[[row]]
        if not best.beats(rank) and len(moves) ** 2 * len(use) <= _TWO_MOVES:
            two = moves[np.argwhere(pairs[moves, None] < pairs[moves])]
            if len(two):
                load.effort.spend(len(two) * len(use) * 2)
                totals = (rank.cost + extra[two].sum(axis=1)).clip(0)
                after = use + change[two[:, 0]] + change[two[:, 1]]
                row, best = best_row(after, totals, layout.limit)
                made = two[row]
        if not best.beats(rank):
            break
        use, rank = use + change[made].sum(axis=0), best
        choice[pairs[made]] = np.take(numbers, targets[made])
        moves = moves[(pairs[moves, None] != pairs[made]).all(axis=1)]
    return layout if rank is layout.rank else layout.changed(chain, paths, choice)


def _links(load: ChainLoad, path: ServicePath, chosen: Indices) -> Floats:
    """[pair, limited arc]: the utilisation that each of these pairs causes on this replica."""
    pairs, inside = load.pairs, load.inside(path)
    use = pairs.totals[:, chosen].T @ inside
    load.effort.spend(use.size * 4)
    for way in load.ways:
        for end, racks in ((0, pairs.client), (-1, pairs.server)):
            fan = load.fan(path[end], way, end)
            for rates, rack in zip(pairs.rates[way], racks, strict=True):
                rows = fan[rack[chosen]]
                rows = rows.toarray() if issparse(rows) else rows
                use += pairs.volumes[way, end] * rates[chosen, None] * rows
    return use
