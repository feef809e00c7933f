"""A replica's best paths when limits have prices: a beam search, one VNF at a time."""

from typing import NamedTuple

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.planner.algorithms.joint.layout import Layout
from ppdc_controller.planner.algorithms.joint.rank import FULL

_WIDTH = 40
_SOFT, _HARD, _OWN = 1e4, 1e6, 1e9  # fines that no saving is worth, in costs of the whole layout


class Tariff(NamedTuple):
    """By limit: the price of using it, and the fine for what goes beyond the `free` part."""

    price: Floats
    fine: Floats
    free: Floats

    def charge(self, use: Floats, columns: slice = slice(None)) -> Floats:
        """For each row of `use`."""
        beyond = np.maximum(use - self.free[columns], 0)
        charge: Floats = use @ self.price[columns] + beyond @ self.fine[columns]
        return charge


def strict_tariff(layout: Layout, chain: int, number: int) -> Tariff:
    """Use is free of charge, and breaking a limit is the last resort."""
    limits, replica = layout.limits[chain], layout.chains[chain].replicas[number]
    fine = np.where(limits.hard, _HARD, _SOFT)
    fine[limits.width :] = _OWN
    free = np.full(len(fine), FULL)
    free[: limits.width] += replica.use[: limits.width] - layout.shared
    scale = layout.cost or 1.0
    return Tariff(np.zeros(len(fine)), fine * scale, np.maximum(free, 0))


def priced_paths(layout: Layout, chain: int, number: int, tariff: Tariff) -> tuple[Indices, Floats]:
    """Paths that have room, and their cost with the charges of the quick constraints."""
    placed, limits = layout.chains[chain], layout.limits[chain]
    placer, served = placed.placer, placed.replicas[number].served
    switches, distance = placer.switches, placer.distance
    room, legs = layout.room_for(chain, number)[switches], served.share.legs[:, 1:-1].sum(axis=0)
    own = np.where(room > 0, placer.stop_costs(number, served)[:, switches], np.inf)
    # What each VNF and those after it would come to at least, if they did not meet on a limit.
    ahead, rest = own.copy(), np.zeros_like(own)
    for limit, use in limits.by_switch(served):
        beyond = np.maximum(use - tariff.free[limit], 0)
        ahead += (use * tariff.price[limit] + beyond * tariff.fine[limit])[:, switches]
    for j in reversed(range(len(legs))):
        rest[j] = (legs[j] * distance + ahead[j + 1]).min(axis=1)
        ahead[j] += rest[j]

    quick = [(each, columns) for each, columns in limits.columns if each.quick]
    layout.effort.spend(len(own) * (distance.size / 2 + _WIDTH * len(switches) * 4), 2 * len(own))
    paths, costs, scores = np.zeros((1, 0), np.intp), np.zeros(1), np.zeros(1)
    for j in range(len(own)):
        step = legs[j - 1] * distance[paths[:, -1]] if j else np.zeros((1, len(switches)))
        hopes = scores[:, None] + step + ahead[j]
        if room.min() <= j > 0:
            held = (paths[:, :, None] == paths[:, None, :]).sum(axis=2)
            rows, stops = np.nonzero(held >= room[paths])
            hopes[rows, paths[rows, stops]] = np.inf
        flat = hopes.ravel()
        kept = flat.argpartition(_WIDTH)[:_WIDTH] if len(flat) > _WIDTH else np.arange(len(flat))
        rows, stops = np.divmod(kept[flat[kept] < np.inf], len(switches))
        if not len(rows):
            return np.zeros((0, len(own)), np.intp), np.zeros(0)
        paths = np.concatenate([paths[rows], stops[:, None]], axis=1)
        scores = costs = costs[rows] + step[rows, stops] + own[j, stops]
        for each, columns in quick:
            use = each.use(served, switches[paths]) / each.ceiling
            scores = scores + tariff.charge(use, columns)
    order = scores.argsort(kind="stable")
    return switches[paths[order]], scores[order]
