"""Algo. 2, DP-Stroll: short walks that pass a given number of distinct switches."""

from collections.abc import Iterator

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices

SPARE_EDGES = 4
"""How far a stroll may grow beyond the fewest edges that could do."""


def strolls(distance: Floats, sources: Indices, target: int, count: int) -> Indices:
    """A row for each source: itself, `count` distinct switches in between, and `target`.

    One table serves every source. As printed, the stroll grows until it has enough distinct
    switches, but it can circle for ever. Here it grows by SPARE_EDGES at most, and what the
    longest one lacks is made up by going on to the nearest unused switch. O(count S²).
    """
    rows = np.full((len(sources), count + 2), target, dtype=np.intp)
    rows[:, 0] = sources
    if count == 0:
        return rows
    found = np.zeros(len(sources), dtype=np.intp)
    short = np.arange(len(sources))
    tables: list[Indices] = []
    for successor in _successors(distance, target):
        tables.append(successor)
        if len(tables) < count:
            continue
        rows[short], found[short] = _follow(tables, sources[short], target, count)
        short = short[found[short] < count]
        if not short.size or len(tables) == count + SPARE_EDGES:
            break
    while short.size:
        options = distance[rows[short, found[short]]]
        np.put_along_axis(options, rows[short], np.inf, axis=1)
        found[short] += 1
        rows[short, found[short]] = options.argmin(axis=1)
        short = short[found[short] < count]
    return rows


def _successors(distance: Floats, target: int) -> Iterator[Indices]:
    """Lines 4-10: each switch's next on its stroll of 2, 3, ... edges; `target` if it has none."""
    switches = np.arange(len(distance))
    cost = distance[:, target].copy()
    successor = np.full(len(distance), target, dtype=np.intp)
    step = np.empty_like(distance)  # [from, via]
    while True:
        cost[target] = np.inf
        np.add(distance, cost, out=step)
        np.fill_diagonal(step, np.inf)
        step[successor, switches] = np.inf
        successor = step.argmin(axis=1)
        cost = step[switches, successor]
        successor[np.isinf(cost)] = target
        successor[target] = target
        yield successor


def _follow(
    tables: list[Indices], sources: Indices, target: int, count: int
) -> tuple[Indices, Indices]:
    """Lines 11-19: each stroll's first distinct switches, padded with `target`, and how many."""
    rows = np.full((len(sources), count + 2), target, dtype=np.intp)
    rows[:, 0] = here = sources
    found = np.zeros(len(sources), dtype=np.intp)
    for successor in reversed(tables):
        here = successor[here]
        new = (found < count) & (rows != here[:, None]).all(axis=1)
        found += new
        rows[new, found[new]] = here[new]
    return rows, found
