"""The forms that a chain takes in the bound, once pairs and switches have prices."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.pairs import Pairs
from ppdc_controller.planner.algorithms.exact.bound import tails
from ppdc_controller.planner.algorithms.exact.search import exact
from ppdc_controller.planner.algorithms.joint.bound import Relaxed, open_replicas
from ppdc_controller.planner.algorithms.joint.walks import Walks
from ppdc_controller.planner.arrays import ChainArrays

_CALL_WORK = 100_000  # the overhead of a small part, in array entries
_SHARES = np.array([0, 1 / 16, 1 / 6, 2 / 5, 1])  # of the traffic, at which walks are found
_DETOURS = np.array([0, 1.5, 6])  # in typical links, at which a replica's takings are found
_REPRICED = 48  # walks of each kind of replica


class Kinds(NamedTuple):
    """A chain's possible replicas: each that exists is a kind, and the new ones are another."""

    move_costs: Floats  # [kind, VNF, switch]
    counts: Indices
    required: bool

    @property
    def barred(self) -> Floats:
        return np.where(np.isfinite(self.move_costs).any(axis=0), 0.0, np.inf)


class PairSample(NamedTuple):
    """The pairs that get a price."""

    pairs: Indices
    costs: Floats  # theirs in some plan
    rest: float  # what the other pairs cost at least


class OneReplica:
    """A chain that has no choice of replica, placed exactly."""

    def __init__(self, arrays: ChainArrays, traffic: float) -> None:
        self._arrays, self.switches, self.load = arrays, arrays.switches, traffic
        self.weights = self.start = np.zeros(0)
        self.work = 2.0 * len(arrays.access) * (_CALL_WORK + arrays.distance.size)

    def solve(self, pair_prices: Floats, switch_prices: Floats, deadline: float) -> Relaxed:
        arrays = replace(self._arrays, migration=self._arrays.migration + switch_prices)
        answer = exact(arrays, deadline)
        return Relaxed(answer.bound, pair_prices, [tuple(answer.switches.tolist())])


class OneEnd:
    """The replicas' first VNFs alone, or their last: a p-median problem over the racks.

    A rack pays for its way to the VNF and for half of the shortest chain from there. The two ends
    add up to a bound that needs no table of pairs, so it suits a fabric of any size.
    """

    def __init__(self, pairs: Pairs, arrays: ChainArrays, kinds: Kinds, last: bool) -> None:
        order, chain = -1 if last else 1, pairs.chain
        racks, costs, weights = pairs.server if last else pairs.client, [], []
        for rates, reply in zip(pairs.rates, chain.directions, strict=True):
            volumes = np.array(chain.volumes(reply))[::order]
            inner = tails(kinds.barred[::order], volumes[1:-1], arrays.distance, arrays.capacity)
            sent = np.bincount(racks, rates, pairs.reach.shape[1])
            each = volumes[0] * pairs.reach[:, sent > 0] + inner.best[0][:, None] / 2
            costs.append(each * sent[sent > 0])
            weights.append(sent[sent > 0] * volumes.mean())
        self._costs, self.weights = np.hstack(costs), np.concatenate(weights)
        self.switches, self._counts = arrays.switches, kinds.counts
        self._move_costs = kinds.move_costs[:, ::order][:, 0]
        self._pays = not (last and len(chain.vnfs) == 1)  # a lone VNF pays as the first
        self.start = self._costs.min(axis=0)
        self.load = float(self.weights.sum() / kinds.counts.sum())
        self.work = _CALL_WORK + 2.0 * self._costs.size

    def solve(self, pair_prices: Floats, switch_prices: Floats, deadline: float) -> Relaxed:
        fees = self._move_costs + switch_prices if self._pays else np.zeros_like(self._move_costs)
        values = fees - _takings(self._costs, pair_prices)
        # A second VNF on a switch would bring no rack nearer.
        kinds, at = open_replicas(values, self._counts, np.ones_like(self.switches))
        served = (self._costs[at] < pair_prices).sum(axis=0, dtype=float)
        paths: list[tuple[int, ...]] = [(s,) for s in at.tolist() if self._pays]
        return Relaxed(float(values[kinds, at].sum()), served, paths)


class WholeReplicas:
    """Each replica picks a walk, pays for its switches, and takes the pairs priced above its cost.

    The best walk between two ends depends on the traffic that it takes. Its cost is concave in
    that, so the chords between a few shares of the traffic lie below it. Each chord acts as a
    walk, whose length is the slope and whose fee is the intercept.
    """

    def __init__(
        self, pairs: Pairs, arrays: ChainArrays, kinds: Kinds, sample: PairSample, both_orders: bool
    ) -> None:
        """With `both_orders`, a to b uses the replica that b to a does."""
        self._arrays, self._kinds, self.switches = arrays, kinds, arrays.switches
        chain, size = pairs.chain, len(arrays.switches)
        rates, self._rest = pairs.rates[:, sample.pairs], sample.rest
        volumes = np.array([chain.volumes(reply) for reply in chain.directions]).T @ rates
        client, server = pairs.client[sample.pairs], pairs.server[sample.pairs]
        ends = np.sort([client, server], axis=0) if both_orders else np.array([client, server])
        unit = np.unique(ends[0] * pairs.reach.shape[1] + ends[1], return_inverse=True)[1]

        def merged(rows: Floats) -> Floats:
            return np.array([np.bincount(unit, row) for row in rows])

        first = merged(volumes[0] * pairs.reach[:, client])
        last = merged(volumes[-1] * pairs.reach[:, server])
        volumes = merged(volumes)
        self.start: Floats = np.bincount(unit, sample.costs).astype(float)
        self.weights: Floats = volumes.mean(axis=0)
        self.load = float(self.weights.sum() / kinds.counts.sum())
        # One profile of the legs serves all pairs. Each counts the most of it that it fully sends.
        legs = volumes[1:-1].sum(axis=1)
        self._shares = (volumes[1:-1][legs > 0] / legs[legs > 0, None]).min(axis=0, initial=1.0)
        self._grid = _SHARES * (self._shares.sum() or 1.0)
        self._legs = np.tile(np.outer(self._grid, legs), (len(kinds.counts), 1))

        shortest = Walks(kinds.barred[None], legs[None], arrays.distance, arrays.capacity).cost[0]
        self._first, self._last = np.nonzero(np.isfinite(shortest))
        self._shortest = shortest[self._first, self._last]
        self._costs = first[self._first] + last[self._last] + np.outer(self._shortest, self._shares)
        nearest = np.where(arrays.distance > 0, arrays.distance, np.inf).min(axis=1)
        link = np.median(nearest) * legs.max(initial=0.0) if np.isfinite(nearest).all() else 0.0
        self._detours = _DETOURS * link if link and len(legs) > 1 else _DETOURS[:1]
        fixed, each = self.work_for(arrays, kinds)
        self._size, self.work = size, fixed + each * len(self.weights)

    @staticmethod
    def work_for(arrays: ChainArrays, kinds: Kinds) -> tuple[float, float]:
        """The work of a step without pairs, and what each pair adds."""
        n, size = arrays.access.shape
        each = size ** min(n, 2) * (len(_DETOURS) if n > 2 else 1)
        walks = len(kinds.counts) * len(_SHARES) * size**2 * (30 + 2 * size * max(0, n - 2))
        return 5 * _CALL_WORK + walks, each

    def solve(self, pair_prices: Floats, switch_prices: Floats, deadline: float) -> Relaxed:
        arrays, grid, count = self._arrays, self._grid, len(self._kinds.counts)
        unary = np.repeat(self._kinds.move_costs + switch_prices, len(grid), axis=0)
        walks = Walks(unary, self._legs, arrays.distance, arrays.capacity)
        cost = walks.cost[:, self._first, self._last].reshape(count, len(grid), -1)
        possible = np.isfinite(cost[:, :1])
        cost = np.where(possible, cost, 0.0)
        lengths = np.diff(cost, axis=1) / np.diff(grid)[:, None]  # [kind, chord, ends]
        fees = np.where(possible, cost[:, :-1] - lengths * grid[:-1, None], np.inf)
        detours = (lengths - self._shortest).clip(0)
        values = self._values(fees, detours, pair_prices)

        by_ends = np.full((count, self._size, self._size), np.inf)
        by_ends[:, self._first, self._last] = values.min(axis=1)
        by_first = by_ends.min(axis=2)
        kinds, firsts = open_replicas(
            by_first, self._kinds.counts, arrays.capacity, self._kinds.required
        )
        lasts = by_ends[kinds, firsts].argmin(axis=1)
        ends = np.searchsorted(self._first * self._size + self._last, firsts * self._size + lasts)
        chords = values[kinds, :, ends].argmin(axis=1)
        taken = self._with_detour(ends, detours[kinds, chords, ends]) < pair_prices
        nearer = taken @ self._shares > (grid[chords] + grid[chords + 1]) / 2
        cases = kinds * len(grid) + chords + nearer
        paths = list(map(walks.path, cases.tolist(), firsts.tolist(), lasts.tolist()))
        value = self._rest + float(by_first[kinds, firsts].sum())
        return Relaxed(value, taken.sum(axis=0, dtype=float), paths)

    def _values(self, fees: Floats, detours: Floats, prices: Floats) -> Floats:
        """Fees less takings. Takings are convex in the detour, so their chords overstate them."""
        known = [_takings(self._costs, prices - d * self._shares) for d in self._detours]
        values: Floats = fees - known[0]
        for i, (low, high) in enumerate(zip(self._detours, self._detours[1:], strict=False)):
            values += (known[i] - known[i + 1]) * ((detours - low) / (high - low)).clip(0, 1)
        flat = values.reshape(len(values), -1)
        most = min(_REPRICED, flat.shape[1])
        best = flat.argpartition(most - 1, axis=1)[:, :most]
        at = np.repeat(range(len(flat)), most), *np.divmod(best.ravel(), values.shape[2])
        values[at] = fees[at] - _takings(self._with_detour(at[2], detours[at]), prices)
        return values

    def _with_detour(self, ends: Indices, detours: Floats) -> Floats:
        costs: Floats = self._costs[ends] + np.outer(detours, self._shares)
        return costs


def _takings(costs: Floats, prices: Floats) -> Floats:
    """For each row of `costs`, what it earns from the pairs whose price is above their cost."""
    takings: Floats = prices.sum() - np.minimum(costs, prices) @ np.ones(len(prices))
    return takings
