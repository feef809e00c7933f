"""One chain of a joint plan: what its replicas cost, and how to place or add one."""

import math
import random
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.errors import InfeasibleError
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.pairs import Offer, Pairs, serve
from ppdc_controller.planner.bound import ideal_costs
from ppdc_controller.planner.exact import exact
from ppdc_controller.planner.instance import TOLERANCE
from ppdc_controller.planner.menu import Menu
from ppdc_controller.planner.problem import Problem
from ppdc_controller.planner.reduce import Reduction, access_of, barred, migration_of, origins_of

Tour = tuple[int, ...]
"""A replica's switches in chain order, as positions in its tenant's `switches`."""

Tours = dict[int, Tour]
"""By replica number."""

_REFINEMENTS = 2
_REMEMBERED = 4_000_000  # pairs times tours


class Tenant:
    def __init__(self, problem: Problem, chain: Chain, reduction: Reduction) -> None:
        self.chain, self._problem = chain, problem
        self.switches, self._whole = reduction.regions[0]
        self._has_one_region = len(reduction.regions) == 1
        self.existing = problem.replicas_of(chain)
        self.pinned = chain.name in problem.pinned and bool(self.existing)
        many = chain.replicas > 1
        self._pairs = Pairs(problem.demand, chain, self.switches) if many else None
        self._menu = Menu(self._pairs) if self._pairs and Menu.fits(self._pairs) else None
        self._offers: dict[Tour, Offer] = {}
        self._ideal: Floats | None = None
        self._fees: dict[int | None, Floats] = {}

    def current(self, number: int) -> Indices:
        return origins_of(self._problem, self.chain, number, self.switches)

    def fees(self, number: int) -> Floats:
        """[VNF, switch]: the migration cost for this replica, infinite where it may not go."""
        key = number if number in self.existing else None
        if key not in self._fees:
            fees = migration_of(self._problem, self.chain, number)
            self._fees[key] = (fees + barred(self._problem, self.chain, number))[:, self.switches]
        return self._fees[key]

    def cost(self, tours: Tours) -> float:
        fees = sum(self._fee(number, tour) for number, tour in tours.items())
        if self._pairs is None:
            return float(self._whole.cost(np.array([tours[0]]))[0])
        return fees + float(self._serve(tours)[1].sum())

    def bound(self, deadline: float) -> float:
        """What this chain would cost at least with the network to itself."""
        if not self._has_one_region:
            return 0.0
        if self._pairs is None:
            return exact(self._whole, deadline).bound
        return float(self._ideals().sum())

    def has_room(self, tours: Tours) -> bool:
        return not self.pinned and len(tours) < self.chain.replicas

    def relocate(self, tours: Tours, number: int, room: Indices, deadline: float) -> Tour | None:
        """The best tour for the pairs that this replica serves now."""
        if self._menu:
            return self._order(self._menu, tours, number, room)
        chosen = None
        if self._pairs is not None:
            chosen = self._serve(tours)[0] == sorted(tours).index(number)
        return self._solve(chosen, number, room, deadline, tours[number])

    def add(
        self, tours: Tours, number: int, room: Indices, deadline: float, chance: random.Random
    ) -> Tour | None:
        """A tour for one more replica: start near pairs that overpay, then follow its pairs."""
        pairs = self._pairs
        if pairs is None or not pairs.rates.any():
            return self._solve(None, number, room, deadline)
        if self._menu and tours and chance.random() < 0.5:
            return self._order(self._menu, tours, number, room)
        rates = pairs.rates.sum(axis=0)
        excess = (self._serve(tours)[1] - self._ideals()).clip(0) if tours else rates
        odds = (excess / excess.max()) ** 2 if excess.any() else rates
        seed = int(
            np.searchsorted(odds.cumsum(), chance.random() * odds.sum()).clip(max=len(odds) - 1)
        )
        ends = pairs.reach[:, pairs.client[seed]] + pairs.reach[:, pairs.server[seed]]
        near = pairs.reach[ends <= ends.min()].mean(axis=0)
        away = near[pairs.client] + near[pairs.server]
        away[seed] = -1
        order = away.argsort(kind="stable")
        share = chance.choice((0.25, 0.75, 0.75, 1.5)) * rates.sum() / self.chain.replicas
        chosen = np.zeros(len(pairs), dtype=bool)
        chosen[order[: np.searchsorted(rates[order].cumsum(), share) + 1]] = True
        tour = self._solve(chosen, number, room, deadline)
        for _ in range(_REFINEMENTS if tours and tour else 0):
            trial = {**tours, number: tour or ()}
            won = self._serve(trial)[0] == sorted(trial).index(number)
            if not won.any() or (won == chosen).all():
                break
            chosen, before = won, tour
            if (tour := self._solve(chosen, number, room, deadline, tour)) == before:
                break
        return tour

    def least_useful(self, tours: Tours) -> int:
        def without(number: int) -> float:
            return self.cost({n: tour for n, tour in tours.items() if n != number})

        return min(tours, key=without) if len(tours) > 1 else next(iter(tours))

    def vacancy(self, tours: Tours, chance: random.Random) -> int:
        """A number for one more replica: that of one which exists, or the lowest new one."""
        unused = [number for number in range(self.chain.replicas) if number not in tours]
        options = [number for number in unused if number in self.existing]
        if not self.pinned:
            options += [number for number in unused if number not in self.existing][:1]
        return chance.choice(options)

    def renumber(self, tours: Tours) -> Tours:
        """The same tours under the numbers that make them cheapest to reach."""
        if self.chain.replicas == 1 or self.pinned:
            return tours
        fresh = [n for n in range(self.chain.replicas) if n not in self.existing][: len(tours)]
        numbers, listed = [*self.existing, *fresh], [tours[n] for n in sorted(tours)]
        fees = np.array([[self._fee(number, tour) for number in numbers] for tour in listed])
        # On a tie, a tour keeps the number of the replica that is already there.
        shifted = [[(self.current(n) != tour).mean() for n in numbers] for tour in listed]
        nudge = (
            TOLERANCE
            * (fees.max() or 1)
            * (np.array(shifted) + np.arange(len(numbers)) / len(numbers) ** 2)
        )
        rows, columns = linear_sum_assignment(fees + nudge)
        renumbered = {
            numbers[column]: listed[row] for row, column in zip(rows, columns, strict=True)
        }
        return renumbered if self.cost(renumbered) <= self.cost(tours) * (1 + TOLERANCE) else tours

    def _ideals(self) -> Floats:
        if self._ideal is None:
            assert self._pairs is not None
            limits = barred(replace(self._problem, current={}), self.chain, 0)[:, self.switches]
            self._ideal = ideal_costs(self._pairs, limits, self._whole)
        return self._ideal

    def _fee(self, number: int, tour: Tour) -> float:
        return float(self.fees(number)[range(len(tour)), tour].sum())

    def _offer(self, tour: Tour) -> Offer:
        assert self._pairs is not None
        if tour not in self._offers:
            if len(self._offers) * len(self._pairs) > _REMEMBERED:
                self._offers.clear()
            self._offers[tour] = self._pairs.offer(tour)
        return self._offers[tour]

    def _serve(self, tours: Tours) -> tuple[Indices, Floats]:
        return serve([self._offer(tours[number]) for number in sorted(tours)])

    def _order(self, menu: Menu, tours: Tours, number: int, room: Indices) -> Tour | None:
        others = [self._offer(tours[n]) for n in sorted(tours) if n != number]
        position = sum(n < number for n in tours)
        return menu.best(others, position, self.fees(number), room[self.switches])

    def _solve(
        self,
        chosen: np.ndarray | None,
        number: int,
        room: Indices,
        deadline: float,
        present: Tour | None = None,
    ) -> Tour | None:
        instance = replace(
            self._whole,
            migration=np.where(room[self.switches] > 0, self.fees(number), math.inf),
            capacity=room[self.switches],
            current=np.array(present) if present else self.current(number),
        )
        if self._pairs is not None:
            load = self._pairs.load(np.ones(len(self._pairs), bool) if chosen is None else chosen)
            instance = replace(instance, access=access_of(load), legs=load.legs)
        try:
            tour: Tour = tuple(exact(instance, deadline).switches.tolist())
        except InfeasibleError:
            return None
        return tour
