"""A lower bound that counts the limit on replicas and the competition for switches.

Two rules become prices: that each pair has one replica, and that a switch holds no more than its
capacity. The problem then falls into parts that are solved alone. Any prices give a valid bound
(a Lagrangian relaxation), and the ascent looks for those that give the highest.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import linear_sum_assignment

from ppdc_controller.model.fabric import Floats, Indices

_NEWEST = 0.15  # the weight of the newest subgradient in the direction
_PATIENCE = 8  # steps without a better bound before the step shrinks
_SHRINK, _GROW, _SMALLEST = 0.6, 1.1, 1e-3
_SWITCH_SCALE = 0.3
_ROUNDING = 1e-13  # of the prices, which may be far larger than the bound that they leave


class Relaxed(NamedTuple):
    """A part's optimum at some prices."""

    value: float
    served: Floats  # for each pair, the replicas that took it
    paths: list[tuple[int, ...]]  # the switches used, as positions in the part's `switches`


class Part(Protocol):
    switches: Indices
    weights: Floats  # each pair's traffic, by which its price moves
    start: Floats  # the pairs' first prices
    load: float  # the traffic of a typical VNF, by which the switches' prices move
    work: float  # array entries that a call of `solve` touches

    def solve(self, pair_prices: Floats, switch_prices: Floats, deadline: float) -> Relaxed: ...


class AscentStep(NamedTuple):
    bound: float  # the best so far
    switch_prices: Floats  # those of the best bound
    paths: list[list[tuple[int, ...]]]  # what each part chose in this step


def ascend(
    parts: Sequence[Part], capacity: Indices, target: Callable[[], float], deadline: float
) -> Iterator[AscentStep]:
    """Subgradient steps toward `target`, the best plan's cost, until they stall or time is up.

    Each starts from the best prices so far, along an average of recent subgradients (the volume
    algorithm). Single subgradients zigzag, as like replicas all want the same switches.
    """
    edges = np.cumsum([0, *(len(part.weights) for part in parts)])
    pairs = edges[-1]
    load = _SWITCH_SCALE * np.mean([part.load for part in parts])
    scale = np.concatenate([*(part.weights for part in parts), np.full(len(capacity), load)])
    prices = centre = np.concatenate([*(part.start for part in parts), np.zeros(len(capacity))])
    direction, bound, length, stalled = None, -np.inf, 0.3, 0
    while length > _SMALLEST and time.perf_counter() < deadline:
        value = prices[:pairs].sum() - prices[pairs:] @ capacity
        slope, paths = np.concatenate([np.ones(pairs), -capacity]), []
        for part, low, high in zip(parts, edges, edges[1:], strict=False):
            relaxed = part.solve(prices[low:high], prices[pairs:][part.switches], deadline)
            value += relaxed.value
            slope[low:high] -= relaxed.served
            np.add.at(slope, pairs + part.switches[[s for p in relaxed.paths for s in p]], 1)
            paths.append(relaxed.paths)
            if time.perf_counter() > deadline:
                return
        direction = slope if direction is None else direction + _NEWEST * (slope - direction)
        value -= _ROUNDING * (prices[:pairs].sum() + prices[pairs:] @ capacity)
        if value > bound:
            centre, bound, length, stalled = prices, value, min(2.0, length * _GROW), 0
        elif (stalled := stalled + 1) >= _PATIENCE:
            length, stalled = length * _SHRINK, 0
        yield AscentStep(float(bound), centre[pairs:], paths)
        free = np.where((centre <= 0) & (direction < 0), 0.0, direction)
        if not (norm := scale @ free**2) or bound >= target():
            return
        prices = (centre + length * (target() - bound) / norm * scale * free).clip(0)


def open_replicas(
    values: Floats, counts: Indices, room: Indices, required: bool = False
) -> tuple[Indices, Indices]:
    """The kinds and switches of least total `values[kind, switch]`, within `counts` and `room`."""
    kinds = np.repeat(np.arange(len(counts)), counts)
    places = np.repeat(np.arange(len(room)), np.minimum(room, len(kinds)))
    costs = values[kinds][:, places]
    rows, columns = linear_sum_assignment(costs if required else np.minimum(costs, 0.0))
    worth = required | (costs[rows, columns] < 0)
    return kinds[rows[worth]], places[columns[worth]]
