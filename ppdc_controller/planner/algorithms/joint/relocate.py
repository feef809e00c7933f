"""Moves one replica to better switches for the pairs that it serves."""

import math
import random

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.planner.algorithms.joint.layout import Layout
from ppdc_controller.planner.algorithms.joint.priced_paths import (
    Tariff,
    priced_paths,
    strict_tariff,
)
from ppdc_controller.planner.algorithms.joint.rank import FULL, best_row

_ALL_PATHS = 1_000_000  # paths times (limits + _PATH), up to which every path is tried
_PATH = 30
_ALL_SWITCHES = 50_000  # switches times limits, up to which a VNF is tried on each
_SHORTLIST = 2


def relocate(
    layout: Layout, chain: int, number: int, rng: random.Random, quickly: bool = False
) -> Layout:
    """With the replica on the best path found. `quickly` leaves out its path's neighbours."""
    placed, room = layout.chains[chain], layout.room_for(chain, number)
    placer, path = placed.placer, placed.paths[number]
    if not layout.limits:
        found = placer.relocate(placed.paths, number, room, layout.effort.deadline)
        return layout.moved(chain, number, found) if found and found != path else layout
    limits, replica = layout.limits[chain], placed.replicas[number]
    if tries_all(layout, chain, number):
        paths = np.zeros((1, 0), np.intp)
        for switches in _options(layout, chain, number):
            paths = np.column_stack([paths.repeat(len(switches), 0), np.tile(switches, len(paths))])
    else:
        paths = _promising(layout, chain, number, strict_tariff(layout, chain, number))
        if not quickly:
            paths = np.vstack([paths, _neighbours(layout, chain, number, rng)])
    paths, costs = _allowed(layout, chain, number, paths)
    if not layout.strained:
        paths, costs = paths[costs <= costs[0]], costs[costs <= costs[0]]
    use = _use(layout, chain, number, paths)
    use[:, : limits.width] += layout.shared - replica.use[: limits.width]
    floor = max(each.own[1] for other in layout.chains for each in other.replicas.values())
    row, _ = best_row(use, limits.hard, costs + max(layout.cost - replica.cost, 0), floor)
    return layout.moved(chain, number, paths[row].tolist()) if row else layout


def reroute(layout: Layout, chain: int, number: int, price: Floats, fine: Floats) -> Layout:
    """With the replica on the path that costs least at these charges for the shared limits."""
    tariff = strict_tariff(layout, chain, number)
    tariff.price[: len(price)], tariff.fine[: len(fine)] = price, fine
    found = _promising(layout, chain, number, tariff)
    paths, costs = _allowed(layout, chain, number, found[:1] if layout.limits[0].quick else found)
    row = (costs + tariff.charge(_use(layout, chain, number, paths))).argmin()
    return layout.moved(chain, number, paths[row].tolist()) if row else layout


def tries_all(layout: Layout, chain: int, number: int) -> bool:
    """Whether `relocate` lists every path under limits. Many chains share the work allowed."""
    count = math.prod(map(len, _options(layout, chain, number)))
    return count * (len(layout.shared) + _PATH) * len(layout.chains) <= _ALL_PATHS


def _options(layout: Layout, chain: int, number: int) -> list[Indices]:
    allowed = np.isfinite(layout.chains[chain].placer.move_costs(number))
    return list(map(np.flatnonzero, allowed & (layout.room_for(chain, number) > 0)))


def _allowed(layout: Layout, chain: int, number: int, paths: Indices) -> tuple[Indices, Floats]:
    """The replica's own path and those of `paths` that it may take, with their costs."""
    placed, room = layout.chains[chain], layout.room_for(chain, number)
    paths = np.vstack([placed.paths[number], paths])
    paths = paths[((paths[:, :, None] == paths[:, None, :]).sum(axis=2) <= room[paths]).all(axis=1)]
    costs = placed.placer.costs(number, placed.replicas[number].served, paths)
    return paths[np.isfinite(costs)], costs[np.isfinite(costs)]


def _use(layout: Layout, chain: int, number: int, paths: Indices) -> Floats:
    layout.effort.spend(len(paths) * (len(layout.shared) * (paths.shape[1] + 1) / 2 + _PATH))
    return layout.limits[chain].use(layout.chains[chain].replicas[number].served, paths)


def _promising(layout: Layout, chain: int, number: int, tariff: Tariff) -> Indices:
    """The best paths at this tariff, and the guesses of the constraints too slow for that."""
    placed, limits = layout.chains[chain], layout.limits[chain]
    paths, replica = priced_paths(layout, chain, number, tariff)[0], placed.replicas[number]
    if limits.quick:
        return paths
    found, others = paths[:_SHORTLIST].tolist(), -replica.use
    others[: limits.width] += layout.shared
    options, costs = _options(layout, chain, number), placed.placer.move_costs(number)
    for each, columns in limits.columns:
        if not each.quick:
            found += each.guesses(replica.served, options, costs, others[columns] * each.ceiling)
    return np.array(found, np.intp).reshape(-1, len(options))


def _neighbours(layout: Layout, chain: int, number: int, rng: random.Random) -> Indices:
    """Paths that differ in one VNF, in two adjacent ones, or in their order."""
    placed = layout.chains[chain]
    path, served = np.array(placed.paths[number]), placed.replicas[number].served
    needs = np.full((len(path), len(layout.room)), FULL)
    for _, use in layout.limits[chain].by_switch(served):
        needs = np.maximum(needs, use)
    found, short = [path[None, ::-1]], []
    for j, switches in enumerate(_options(layout, chain, number)):
        paths = np.tile(path, (len(switches), 1))
        paths[:, j] = switches
        # The cheapest switches, the cheapest of those that could carry the VNF, and some others.
        order = placed.placer.costs(number, served, paths).argsort(kind="stable")
        order = order[switches[order] != path[j]]
        need = needs[j, switches[order]]
        able = order[need <= need.min(initial=np.inf)]
        rows = {*order[:_SHORTLIST].tolist(), *able[:_SHORTLIST].tolist()}
        rows.update(rng.sample(able.tolist(), min(_SHORTLIST, len(able))))
        short.append(switches[sorted(rows)].tolist())
        few = len(switches) * len(layout.shared) <= _ALL_SWITCHES
        found.append(paths if few else paths[sorted(rows)])
    for j in range(len(path) - 1):
        paths = np.tile(path, (1 + _SHORTLIST, 1))
        paths[0, j : j + 2] = path[j + 1], path[j]
        for k in (j, j + 1):
            paths[1:, k] = rng.choices(short[k] or [path[k]], k=_SHORTLIST)
        found.append(paths)
    layout.effort.spend(0, len(path))
    return np.concatenate(found)
