"""Algo. 1, PrimalDual: placement for one flow from a walk round a prize-collecting tree."""

import itertools
import time
from collections.abc import Iterator
from dataclasses import replace

import networkx as nx
import numpy as np

from ppdc_controller.model.demand import Demand
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.planner.algorithms.exact.bound import lower_bound
from ppdc_controller.planner.algorithms.paper.algo1_moats import Edge, grow, prune
from ppdc_controller.planner.algorithms.paper.algo3_dp import dp
from ppdc_controller.planner.arrays import TOLERANCE, ChainArrays

MAX_SWITCHES = 500
_PRECISION = 1.02  # the search ends when the penalties on either side are this close
_RADIUS_STEP = 1.5


def require_one_flow(demand: Demand) -> None:
    """Idle flows do not count, and flows with the same source and destination count as one."""
    count = np.unique(np.stack([demand.src, demand.dst])[:, demand.rate > 0], axis=1).shape[1]
    if count > 1:
        raise InputError(
            f"primal-dual places a chain for one flow, but {count} different flows carry "
            "traffic; choose another algorithm"
        )


def primal_dual(arrays: ChainArrays, deadline: float) -> Indices:
    """A placement for one flow, chosen without regard to migration; the best so far at `deadline`.

    Proved: the placement is feasible, and costs no more than the shortest walk through n switches
    along any tree grown, which passes each edge at most twice.

    Only tested: that it costs at most twice the optimum. The proof of 2 + ε (Theorem 2) guesses
    a number of the optimum's switches that grows with 1/ε; this guesses only the farthest one.
    """
    n, size = arrays.access.shape
    if n == 1 or not arrays.legs[0]:
        return dp(arrays)  # no stroll to look for, and optimal
    if size > MAX_SWITCHES:
        raise InputError(
            f"{size} switches are too many for primal-dual, which takes at most {MAX_SWITCHES}; "
            "choose another algorithm"
        )
    arrays = replace(arrays, migration=np.zeros_like(arrays.migration))
    distance, rate = arrays.distance, arrays.legs[0]
    ingress, egress = arrays.access[0] / rate, arrays.access[-1] / rate
    ends = sorted(
        itertools.product(_gateways(ingress, distance), _gateways(egress, distance)),
        key=lambda pair: ingress[pair[0]] + distance[pair] + egress[pair[1]],
    )
    best, shortest = np.empty(0, dtype=np.intp), np.inf
    bound = lower_bound(arrays) / rate

    def guesses() -> Iterator[tuple[int, int, int, float]]:
        """A start, an end, a switch that the tree must reach, and the longest detour allowed."""
        for start, end in ends:
            access, detour = ingress[start] + egress[end], distance[start] + distance[end]
            for radius in _radii(detour, n):
                if access + radius < shortest * _RADIUS_STEP:
                    yield start, end, end, radius
            # Slower, so only while the optimum could still be under half of the best so far.
            for far in np.argsort(detour, kind="stable").tolist():
                if shortest <= 2 * max(bound, access + detour[far]):
                    break
                if np.count_nonzero(detour <= detour[far]) >= n:
                    yield start, end, far, detour[far]
            if shortest <= 2 * bound:
                return

    for start, end, via, radius in guesses():
        within = np.flatnonzero(distance[start] + distance[end] <= radius)
        near = np.union1d(within, [start, end])
        a, b, c = np.searchsorted(near, [start, end, via]).tolist()
        for stroll in _search(distance[np.ix_(near, near)], a, b, c, n):
            length = arrays.cost(near[stroll][None])[0] / rate
            if length < shortest:
                best, shortest = near[stroll], length
            if time.perf_counter() > deadline:
                return best
    return best


def _gateways(access: Floats, distance: Floats) -> list[int]:
    """Switches through which an endpoint reaches all the others: most often its one uplink.

    A host does not forward, so one with several uplinks cannot be a node of the tree.
    """
    found = []
    left = access.copy()
    while np.isfinite(left[switch := int(left.argmin())]):
        found.append(switch)
        left[access[switch] + distance[switch] <= access * (1 + TOLERANCE)] = np.inf
    return found


def _radii(detour: Floats, n: int) -> Iterator[float]:
    """Guesses at the detour to the optimum's farthest switch; one is within _RADIUS_STEP above."""
    left = np.sort(detour)[n - 1 :]
    while left.size:
        covered = left <= left[0] * _RADIUS_STEP
        yield float(left[covered][-1])
        left = left[~covered]


def _search(distance: Floats, start: int, end: int, via: int, n: int) -> Iterator[list[int]]:
    """Bisects for the penalty at which the pruned tree has n switches; a stroll from each tree."""
    low = distance.min(initial=1.0, where=distance > 0) / (2 * len(distance))
    penalty = high = 2 * max(distance.max(), low)  # so high that the tree spans every switch
    while True:
        growth = grow(distance, start, end, via, penalty)
        if len(growth.edges) + 1 >= n:
            yield walk(growth.edges, distance, start, end, n)
        size = len(prune(growth)) + 1
        low, high = (low, penalty) if size >= n else (penalty, high)
        if size == n or high <= low * _PRECISION:
            return
        penalty = np.sqrt(low) * np.sqrt(high)


def walk(edges: list[Edge], distance: Floats, start: int, end: int, n: int) -> list[int]:
    """The n switches, in order, that the shortest walk along the tree from start to end passes.

    The path to the end is walked once whatever is chosen, and every other edge twice or never.
    That is a knapsack on the tree, solved exactly in O(S n²).
    """
    tree = nx.Graph(edges)
    spine = set(nx.shortest_path(tree, start, end))
    # For each subtree and each count of its switches: the extra length, and those switches.
    tables: dict[int, list[tuple[float, list[int]]]] = {v: [(0, []), (0, [v])] for v in tree}
    upwards = reversed(list(nx.bfs_edges(tree, start)))
    for parent, child in sorted(upwards, key=lambda edge: edge[1] in spine):
        cost = 0 if child in spine else 2 * float(distance[parent, child])
        above, below = tables[parent], tables.pop(child)
        merged = above + [(np.inf, [])] * min(len(below) - 1, n + 1 - len(above))
        for i, (length, switches) in enumerate(above):
            for count, (extra, more) in enumerate(below[1 : n + 1 - i], i + 1):
                if length + cost + extra < merged[count][0]:
                    merged[count] = length + cost + extra, switches + more
        tables[parent] = merged
    return tables[start][n][1]
