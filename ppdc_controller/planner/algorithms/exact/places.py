"""The problem cut down to the places that a cheaper placement could use.

A switch that holds several VNFs is as many places, at no distance from each other.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.planner.algorithms.exact.bound import Tails, tails
from ppdc_controller.planner.algorithms.exact.clusters import clusters
from ppdc_controller.planner.arrays import ChainArrays

_MOST_PLACES = 400


@dataclass(frozen=True)
class Places:
    """`ChainArrays` with every capacity 1, and prices that discourage a walk from circling.

    A placement uses a place no more often than it enters a cluster around that place; to start
    in the cluster is to enter it. So a walk may pay `prices[cluster, place]` at each use of the
    place, and be paid all of a cluster's prices at each entry, and still bound the cost.
    """

    switch: Indices
    unary: Floats
    legs: Floats
    distance: Floats
    clusters: Floats  # [cluster, place]: 1 for a member, else 0
    prices: Floats  # never negative, and 0 for a place outside the cluster

    @cached_property
    def charged(self) -> Floats:
        """`unary` with the prices."""
        charged: Floats = self.unary + self.prices.sum(axis=0)
        return charged

    @cached_property
    def rebate(self) -> Floats:
        """[a, b]: the prices of the clusters that a step from a to b enters."""
        rebate: Floats = (1 - self.clusters.T) * self.prices.sum(axis=1) @ self.clusters
        return rebate

    @cached_property
    def tails(self) -> Tails:
        """Without the rebate for the clusters in which a walk starts."""
        return tails(self.charged, self.legs, self.distance, np.ones_like(self.switch), self.rebate)

    @cached_property
    def first_rebate(self) -> Floats:
        rebate: Floats = self.prices.sum(axis=1) @ self.clusters
        return rebate

    @property
    def bound(self) -> float:
        if len(self.switch) < len(self.unary):
            return math.inf
        return float((self.tails.best[0] - self.first_rebate).min())

    @cached_property
    def as_good(self) -> NDArray[np.bool_]:
        """[b, a]: a placement that uses b and not a would cost no more with a instead."""
        return _as_good(self.unary, self.distance)

    @property
    def required(self) -> NDArray[np.bool_]:
        """[b, a]: a is b, or is to be used if b is. Some cheapest placement keeps this rule.

        Only an earlier place is required, so swapping for a required one comes to an end.
        """
        return np.tril(self.as_good)

    @property
    def twins(self) -> NDArray[np.bool_]:
        """[b, a]: the two can trade VNFs at no cost."""
        return self.as_good & self.as_good.T

    def under(self, ceiling: float) -> "Places":
        """Without the places that the search for a cost under `ceiling` does not need."""
        if not len(self.switch):
            return self
        unary, single = self.charged[::-1].copy(), np.ones_like(self.switch)
        unary[-1] -= self.first_rebate
        backward = tails(unary, self.legs[::-1], self.distance, single, self.rebate.T)
        bounds = _through(self.charged, self.tails, backward)
        places = self._only(bounds < ceiling)
        return places._only(places.required.sum(axis=1) <= len(self.unary))

    def _only(self, kept: NDArray[np.bool_]) -> "Places":
        if kept.all():
            return self
        return Places(
            self.switch[kept],
            self.unary[:, kept],
            self.legs,
            self.distance[np.ix_(kept, kept)],
            self.clusters[:, kept],
            self.prices[:, kept],
        )


def shortlist(arrays: ChainArrays, onward: Tails, ceiling: float) -> tuple[Places, float]:
    """The most promising places, and a bound on any placement that needs another."""
    unary = arrays.unary
    backward = tails(unary[::-1], arrays.legs[::-1], arrays.distance, arrays.capacity)
    bounds = _through(unary, onward, backward)
    order = bounds.argsort(kind="stable")
    order = order[bounds[order] < ceiling]
    switch = np.repeat(order, arrays.capacity[order].clip(0, len(unary)))
    left_out = float(bounds[switch[_MOST_PLACES]]) if len(switch) > _MOST_PLACES else math.inf
    switch = switch[:_MOST_PLACES]
    distance = arrays.distance[np.ix_(switch, switch)]
    unary = _reserve_ends(unary[:, switch], distance)
    # A place comes before those that it is better than, as `required` looks only that way.
    order = np.lexsort((distance.sum(axis=1), *unary))
    switch, unary, distance = switch[order], unary[:, order], distance[np.ix_(order, order)]
    groups = clusters(distance)
    return Places(switch, unary, arrays.legs, distance, groups, np.zeros_like(groups)), left_out


def _reserve_ends(unary: Floats, distance: Floats) -> Floats:
    """Among places that differ only for the first and last VNF, bars those two from all but the
    best. The rest, such as a hub's leaves with unequal traffic, then are twins.
    """
    if len(unary) < 3 or not len(distance):
        return unary
    as_good, reserved = _as_good(unary[1:-1], distance), unary.copy()
    family = (as_good & as_good.T).argmax(axis=1)
    for head in np.flatnonzero(np.bincount(family) > 1):
        members = np.flatnonzero(family == head)
        first, last = members[unary[[0, -1]][:, members].argsort(kind="stable")]
        kept = 2 if first[0] == last[0] else 1  # the two VNFs cannot both have the best
        reserved[0, first[kept:]] = reserved[-1, last[kept:]] = np.inf
    return reserved


def _as_good(unary: Floats, distance: Floats) -> NDArray[np.bool_]:
    as_good = np.empty(distance.shape, bool)
    for b, row in enumerate(distance):
        as_good[b] = (unary <= unary[:, b, None]).all(axis=0)
        rivals = np.flatnonzero(as_good[b])
        nearer = distance[rivals] <= row
        nearer[:, b] = True
        as_good[b, rivals] = nearer.all(axis=1)
    return as_good


def _through(unary: Floats, onward: Tails, backward: Tails) -> Floats:
    """For each switch, a cost that no placement with a VNF there can beat."""
    counted_twice = np.where(np.isinf(unary), 0, unary)
    bounds: Floats = (backward.best[::-1] + onward.best - counted_twice).min(axis=0)
    return bounds
