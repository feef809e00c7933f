"""Admits more where the columns are too many to list, by solving for some chains at a time."""

import random
import time
from collections.abc import Sequence

import numpy as np

from ppdc_controller.model.fabric import Floats
from ppdc_controller.planner.algorithms.milp.columns import FULL, Column, Columns
from ppdc_controller.planner.algorithms.milp.program import IntegerProgram

_PATIENCE = 2  # rounds without a gain, for each chain
_ADMITTED, _REFUSED = 8, 5  # chains that a round sets free
_FIRST_PRICINGS, _PRICINGS = 6, 2
_NEW, _POOL = 6, 60  # columns of a chain: from one pricing, and in one program
_NODES = 50
_BASE_PRICE = 0.01
_RUNNING = 1e3  # how much more a running chain's traffic weighs in the program


def levels(chains: Sequence[Columns]) -> Floats:
    """[level, chain]: what admission is worth, in order. Idle chains count after busy ones."""
    optional = np.array([not each.chain.required for each in chains])
    pinned = np.array([each.reduction.pinned for each in chains])
    running = np.array([bool(each.reduction.existing) for each in chains])
    traffic = np.array([each.traffic for each in chains])
    kinds = pinned, running & ~pinned, ~running
    return np.array([optional * kind * by for kind in kinds for by in (traffic, traffic == 0)])


def admitted(worth: Floats, chosen: Sequence[Column]) -> tuple[float, ...]:
    """By level, in parts of the whole and rounded, so that equal sums compare as equal."""
    sums = worth[:, sorted({each.chain for each in chosen})].sum(axis=1)
    return tuple((sums / np.where(worth.any(axis=1), worth.sum(axis=1), 1)).round(9).tolist())


class AdmissionSearch:
    """Column generation on neighbourhoods. The chains in `hopeless` are not tried."""

    def __init__(
        self, chains: Sequence[Columns], hopeless: set[int], width: int, deadline: float
    ) -> None:
        self._chains, self._width, self._deadline = chains, width, deadline
        self._hopeful = [each for each in chains if each.index not in hopeless]
        self._levels, self._rng = levels(chains), random.Random(0)
        traffic = np.array([each.traffic for each in chains])
        running = np.array([bool(each.reduction.existing) for each in chains])
        self._worth = (traffic / (traffic.max() or 1) + 1e-4) * np.where(running, _RUNNING, 1)
        self._pool: list[dict[object, Column]] = [{} for _ in chains]
        self._prices = np.zeros(width)

    def improve(self, best: list[Column]) -> list[Column]:
        """`best` must keep every limit."""
        self._remember(best)
        best = self._fill(best, self._hopeful)
        firm = [each for each in best if self._is_kept(each.chain)]
        best = self._better(best, self._fill(firm, self._hopeful))
        free, pricings, idle = self._hopeful, _FIRST_PRICINGS, 0
        while idle < _PATIENCE * len(self._chains) and self._in_time():
            if len({each.chain for each in best}) == len(self._hopeful):
                break
            before = admitted(self._levels, best)
            best = self._better(best, self._solve(best, free, pricings))
            idle = idle + 1 if admitted(self._levels, best) == before else 0
            free, pricings = self._neighbourhood(best), _PRICINGS
        return best

    def _solve(self, best: list[Column], free: Sequence[Columns], pricings: int) -> list[Column]:
        indices = {each.index for each in free}
        fixed = [each for each in best if each.chain not in indices]
        own = [each for each in best if each.chain in indices]
        room, kept = self._room(fixed), {each.chain for each in own if self._is_kept(each.chain)}
        now = time.perf_counter()
        deadline, prices = now + (self._deadline - now) / 2, self._prices
        for turn in range(pricings + 1):
            columns = own + [c for chain in free for c in self._fitting(chain, room, prices)]
            if not columns:
                return best
            program = IntegerProgram(free, columns, room, kept)
            worth = program.worth(self._worth)
            if turn == pricings or time.perf_counter() > (now + deadline) / 2:
                break
            # Averaged, since the duals swing from one scarce limit to the next.
            prices = (prices + program.prices(worth, deadline)) / 2
            for chain in filter(lambda _: time.perf_counter() < deadline, free):
                replicas = [each for each in own if each.chain == chain.index]
                for like in [*replicas] if len(replicas) > 1 else [None]:
                    self._remember(chain.cheapest(self._shaken(prices), room, _NEW, like))
        if len(free) == len(self._hopeful):
            self._prices = prices
        # Of choices that admit as much, the thriftier leaves room for the next round.
        thrift = np.array([each.use @ (prices + _BASE_PRICE) for each in columns])
        chosen, _ = program.best(worth - 1e-5 * thrift / (thrift.max() or 1), deadline, _NODES)
        if chosen is None or self._room(fixed + chosen).min() < 1 - FULL:
            return best
        return self._fill(fixed + chosen, free)

    def _fill(self, chosen: list[Column], chains: Sequence[Columns]) -> list[Column]:
        """With any of `chains` that fit in the room left, the worthiest first."""
        placed = {each.chain for each in chosen}
        for chain in sorted(chains, key=lambda each: -self._worth[each.index]):
            if chain.index not in placed and self._in_time():
                found = chain.cheapest(self._prices + _BASE_PRICE, self._room(chosen), _NEW)
                self._remember(found)
                chosen = chosen + found[:1]
        return chosen

    def _neighbourhood(self, best: list[Column]) -> list[Columns]:
        """Some refused chains, and admitted ones that use what one of those needs."""
        use = np.zeros((len(self._chains), self._width))
        for column in best:
            use[column.chain] += column.use
        inside = [each for each in self._hopeful if use[each.index].any()]
        outside = [each for each in self._hopeful if not use[each.index].any()]
        outside = self._rng.sample(outside, min(len(outside), _REFUSED))
        wanted = [c.use for chain in outside[:1] for c in self._pool[chain.index].values()]
        scarce = np.sum(wanted, axis=0) * use.sum(axis=0) ** 4
        rivalry = use @ (scarce + 1e-9)
        inside.sort(key=lambda each: -rivalry[each.index] * self._rng.random() ** 2)
        return inside[:_ADMITTED] + outside

    def _fitting(self, chain: Columns, room: Floats, prices: Floats) -> list[Column]:
        fitting = [c for c in self._pool[chain.index].values() if (c.use <= room + FULL - 1).all()]
        return sorted(fitting, key=lambda each: each.use @ (prices + _BASE_PRICE))[:_POOL]

    def _shaken(self, prices: Floats) -> Floats:
        noise = np.array([self._rng.uniform(0.7, 1.3) for _ in prices])
        shaken: Floats = (prices + _BASE_PRICE) * noise
        return shaken

    def _remember(self, columns: Sequence[Column]) -> None:
        for each in columns:
            self._pool[each.chain][each.number, each.groups, each.path] = each

    def _better(self, best: list[Column], other: list[Column]) -> list[Column]:
        """`other` on a tie, which moves the search along."""
        return max(other, best, key=lambda each: admitted(self._levels, each))

    def _is_kept(self, chain: int) -> bool:
        return self._chains[chain].chain.required or self._chains[chain].reduction.pinned

    def _room(self, chosen: Sequence[Column]) -> Floats:
        return np.ones(self._width) - sum(each.use for each in chosen)

    def _in_time(self) -> bool:
        return time.perf_counter() < self._deadline
