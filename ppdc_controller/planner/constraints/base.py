"""The one shape of all constraints: limits, and how much of each a replica uses."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.rack_pairs import RackPairs, Share
from ppdc_controller.planner.effort import Effort
from ppdc_controller.planner.problem import PlacementProblem

ROUNDING = 1e-9
"""Utilisations that differ by less than this fraction are equal."""


class ServedPairs:
    """The pairs that one replica serves, as a mask. Constraints keep their tables in `memo`."""

    def __init__(self, pairs: RackPairs, chosen: np.ndarray) -> None:
        self.pairs, self.chain, self.chosen = pairs, pairs.chain, chosen
        self.memo: dict[str, Any] = {}

    @cached_property
    def share(self) -> Share:
        return self.pairs.share(self.chosen)

    @cached_property
    def intake(self) -> Floats:
        """The bytes a second that each VNF takes in, both directions together."""
        total: Floats = intake(self.share.legs).sum(axis=0)
        return total


Serving = tuple[ServedPairs, Sequence[int]]
"""A replica: its pairs and its switches."""


def intake(legs: Floats) -> Floats:
    """[direction, VNF] from [direction, leg]."""
    return np.array([legs[0, :-1], legs[1, 1:]])


class Constraint(ABC):
    """Limits of one kind. Each is kept while its utilisation is at most `ceiling`.

    The four abstract methods are enough. The others only make the search faster.
    """

    key: ClassVar[str]  # in the configuration
    shared: ClassVar[bool]  # all replicas add to the same limits; otherwise each has its own
    hard: ClassVar[bool] = True  # a plan that breaks it is wrong, not just congested
    ceiling = 1.0
    binds = True  # false if no plan could change its utilisation, so that it is only reported
    quick = True  # false if `use` is too slow to be asked about partial paths

    def __init__(self, problem: PlacementProblem, effort: Effort) -> None:
        self.problem, self.effort = problem, effort

    @staticmethod
    @abstractmethod
    def applies(problem: PlacementProblem) -> bool: ...

    @abstractmethod
    def size(self, chain: Chain) -> int:
        """The number of limits: those of the network if they are shared, else of one replica."""

    @abstractmethod
    def use(self, served: ServedPairs, paths: Indices) -> Floats:
        """[row of `paths`, limit]: the utilisation that a replica on those switches causes.

        Rows may hold only the chain's first VNFs. The answer is then the use so far, or a guess
        at the least that the whole chain would come to.
        """

    @abstractmethod
    def name(self, limit: int, replica: Serving) -> str:
        """For people. `replica` is the limit's owner, or any replica if it is shared."""

    def explain(self, limit: int, replica: Serving, use: float) -> str:
        """A broken limit, in a sentence."""
        return f"{self.name(limit, replica)} is at {use:.0%} of its {self.key}"

    def total(self, replicas: Sequence[Serving]) -> Floats:
        """The utilisation that these replicas, one or more, cause together."""
        each = [self.use(served, np.array([path]))[0] for served, path in replicas]
        total: Floats = np.sum(each, axis=0)
        return total

    def by_pair(self, pairs: RackPairs, path: Sequence[int], chosen: Indices) -> Floats:
        """[chosen pair, limit]: what each adds to the use of a replica on `path`."""
        masks = (np.arange(len(pairs)) == pair for pair in (-1, *chosen))
        use = np.array([self.total([(ServedPairs(pairs, mask), path)]) for mask in masks])
        added: Floats = use[1:] - use[0]
        return added

    def tolls(self, pairs: RackPairs, path: Sequence[int], prices: Floats) -> Floats:
        """For every pair, what it would add to a replica on `path`, at these prices by limit."""
        return self.by_pair(pairs, path, np.arange(len(pairs))) @ prices

    def by_switch(self, served: ServedPairs) -> tuple[Indices, Floats] | None:
        """A limit that a VNF on a switch uses wherever the others are, and by how much.

        The limits are by switch, and the amounts [VNF, switch].
        """
        return None

    def guesses(
        self, served: ServedPairs, options: list[Indices], costs: Floats, others: Floats
    ) -> list[list[int]]:
        """Paths worth trying, given each VNF's switches, their costs, and the others' use."""
        return []
