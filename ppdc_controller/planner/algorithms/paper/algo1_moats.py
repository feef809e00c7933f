"""Goemans and Williamson's growth and pruning, for a tree that joins a start to an end."""

from typing import NamedTuple

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices

Edge = tuple[int, int]


class Growth(NamedTuple):
    edges: list[Edge]  # the tree that holds the start and the end
    dead: list[Indices]  # the components that ran out of budget, oldest first


def grow(distance: Floats, start: int, end: int, via: int, penalty: float) -> Growth:
    """Raise the duals of all active components together, and buy each edge that they pay for.

    Every switch brings its component a budget of `penalty`. The start's component never grows,
    and those of `end` and `via` never stop before they meet it. O(S³).
    """
    size = len(distance)
    label = np.arange(size)
    budget = np.full(size, float(penalty))  # what each switch's component has left
    budget[[end, via]] = np.inf
    active = label != start
    slack = distance.copy()  # infinite within a component
    np.fill_diagonal(slack, np.inf)
    edges: list[Edge] = []
    dead: list[Indices] = []
    while (growing := np.flatnonzero(active)).size:
        waits = slack[growing] / (1.0 + active)
        row, v = divmod(int(waits.argmin()), size)
        u, wait, left = int(growing[row]), waits[row, v], budget[growing].min()
        if (step := min(wait, left)) > 0:
            raised = step * active
            slack -= raised
            slack -= raised[:, None]
            budget -= raised
        if wait <= left:
            edges.append((u, v))
            members = np.flatnonzero((label == label[u]) | (label == label[v]))
            label[members] = label[u]
            budget[members] = budget[u] + budget[v]
            active[members] = label[u] != label[start]
            slack[members[:, None], members] = np.inf
        else:
            spent = active & (budget <= 0)
            dead += [np.flatnonzero(label == name) for name in np.unique(label[spent])]
            active[spent] = False
    return Growth([edge for edge in edges if label[edge[0]] == label[start]], dead)


def prune(growth: Growth) -> list[Edge]:
    """The tree, less every dead component that hangs on it by a single edge."""
    edges = growth.edges
    dead = [set(component.tolist()) for component in reversed(growth.dead)]
    while True:
        before = len(edges)
        for component in dead:
            if sum((u in component) != (v in component) for u, v in edges) == 1:
                edges = [(u, v) for u, v in edges if u not in component and v not in component]
        if len(edges) == before:
            return edges
