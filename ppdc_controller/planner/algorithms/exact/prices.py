"""Prices on the places that raise the bound: Lagrangian relaxation, by subgradient steps."""

import math
import time
from dataclasses import replace

import numpy as np

from ppdc_controller.planner.algorithms.exact.places import Places

_PATIENCE = 15  # steps without a better bound, after which they get shorter
_MOMENTUM = 0.93  # damps the swing between two clusters that are cheapest by turns


def tune(places: Places, ceiling: float, steps: int, deadline: float) -> Places:
    """`places` with the best prices seen. A price rises while the walk breaks its rule."""
    size = len(places.switch)
    if size < len(places.unary):
        return places
    family = places.twins.argmax(axis=1)  # twins are best priced alike
    members = np.bincount(family)[family]
    best, highest = places, -math.inf
    direction, stride, stalled = np.zeros_like(places.prices), 1.0, 0
    for _ in range(steps):
        bound = places.bound
        stalled += 1
        if bound > highest:
            best, highest, stalled = places, bound, 0
        elif stalled % _PATIENCE == 0:
            stride /= 2
        if bound >= ceiling or time.perf_counter() > deadline:
            break
        walk = _walk(places)
        uses = np.bincount(family[walk], minlength=size)[family] / members
        inside = places.clusters[:, walk]
        entries = inside[:, 0] + (inside[:, 1:] > inside[:, :-1]).sum(axis=1)
        excess = (uses - entries[:, None]) * places.clusters
        direction = excess + _MOMENTUM * direction
        direction[(places.prices == 0) & (direction < 0)] = 0
        step = stride * (ceiling - highest) / max(np.square(direction).sum(), 1)
        places = replace(places, prices=np.maximum(places.prices + step * direction, 0))
    return best


def _walk(places: Places) -> list[int]:
    """The walk that sets the bound."""
    best, second, successor = places.tails
    walk = [int((best[0] - places.first_rebate).argmin())]
    for vnf in range(1, len(best)):
        here = walk[-1]
        onward = int(successor[vnf - 1, here])
        if vnf > 1 and onward == walk[-2]:
            rest = np.where(successor[vnf] == here, second[vnf], best[vnf])
            rest += places.legs[vnf - 1] * places.distance[here] - places.rebate[here]
            rest[walk[-2:]] = np.inf
            onward = int(rest.argmin())
        walk.append(onward)
    return walk
