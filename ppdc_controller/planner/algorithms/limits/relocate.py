"""Moves one replica to better switches for the pairs that it serves."""

import math
import random

import numpy as np

from ppdc_controller.model.fabric import Indices
from ppdc_controller.planner.algorithms.limits.layout import LoadedLayout
from ppdc_controller.planner.algorithms.limits.rank import best_row

_ALL_PATHS = 1_000_000  # paths times (limited arcs + _PATH), up to which every path is tried
_PATH = 30
_ALL_SWITCHES = 50_000  # switches times limited arcs, up to which a VNF is tried on each
_SHORTLIST = 2


def relocate(
    layout: LoadedLayout, chain: int, number: int, rng: random.Random, quickly: bool = False
) -> tuple[LoadedLayout, bool]:
    """The best layout found, and whether every path was tried. `quickly` tries just wide ones."""
    load, replica = layout.chains[chain], layout.replicas[chain][number]
    room = layout.room()
    np.add.at(room, list(replica.path), 1)
    options = [np.flatnonzero(np.isfinite(row) & (room > 0)) for row in load.move_costs(number)]
    count = math.prod(map(len, options))
    if count == 1:
        return layout, True
    every = count * (load.tables.width + _PATH) <= _ALL_PATHS
    if every:
        paths = np.zeros((1, 0), np.intp)
        for switches in options:
            paths = np.column_stack([paths.repeat(len(switches), 0), np.tile(switches, len(paths))])
    else:
        busy = load.tables.around(layout.links - replica.links)[: len(room)]
        load.effort.spend(len(load.pairs.racks) * load.tables.width / 2)
        wide = load.wide.guess(replica.share, options, load.move_costs(number), busy, layout.limit)
        paths = np.array(wide, np.intp).reshape(-1, len(options))
        if not quickly:
            paths = np.vstack([paths, _neighbours(layout, chain, number, options, rng)])
    paths = np.vstack([replica.path, paths])
    paths = paths[((paths[:, :, None] == paths[:, None, :]).sum(axis=2) <= room[paths]).all(axis=1)]
    costs = load.costs(number, replica.share, paths) + max(layout.rank.cost - replica.cost, 0)
    worthwhile = np.isfinite(costs)
    if not layout.rank.overload:
        worthwhile &= costs <= costs[0]
    paths, costs = paths[worthwhile], costs[worthwhile]
    use = load.links(replica.share, paths)
    use += layout.links - replica.links
    row, _ = best_row(use, costs, layout.limit, layout.instances)
    return (layout.moved(chain, number, paths[row].tolist()) if row else layout), every


def _neighbours(
    layout: LoadedLayout, chain: int, number: int, options: list[Indices], rng: random.Random
) -> Indices:
    """Paths that differ in one VNF, in two adjacent ones, or in their order."""
    load, replica = layout.chains[chain], layout.replicas[chain][number]
    path, size = np.array(replica.path), len(replica.path)
    found, short = [path[None, ::-1]], []
    for j, switches in enumerate(options):
        paths = np.tile(path, (len(switches), 1))
        paths[:, j] = switches
        # The cheapest switches, the cheapest of those with bandwidth enough, and some others.
        order = load.costs(number, replica.share, paths).argsort(kind="stable")
        order = order[switches[order] != path[j]]
        exits = load.tables.exits[switches[order]]
        needed = replica.share.legs[:, j : j + 2].sum(axis=0).max() / layout.limit
        wide = order[exits >= min(needed, exits.max(initial=0))]
        rows = {*order[:_SHORTLIST].tolist(), *wide[:_SHORTLIST].tolist()}
        rows.update(rng.sample(wide.tolist(), min(_SHORTLIST, len(wide))))
        short.append(switches[sorted(rows)].tolist())
        few = len(switches) * load.tables.width <= _ALL_SWITCHES
        found.append(paths if few else paths[sorted(rows)])
    for j in range(size - 1):
        paths = np.tile(path, (1 + _SHORTLIST, 1))
        paths[0, j : j + 2] = path[j + 1], path[j]
        for k in (j, j + 1):
            paths[1:, k] = rng.choices(short[k] or [path[k]], k=_SHORTLIST)
        found.append(paths)
    return np.concatenate(found)
