"""A branch and bound that learns why a branch failed."""

import contextlib
import math
import time

import numpy as np

from ppdc_controller.model.fabric import Floats
from ppdc_controller.planner.algorithms.exact.bound import tails
from ppdc_controller.planner.arrays import NOWHERE, TOLERANCE, ChainArrays, match_switches

_ROUNDS = (1 / 8, 1 / 4, 1 / 2, 1)  # of the first gap
_LESSONS = 64  # kept for each VNF and switch
_FIRST_CHILDREN = 24
_MORE = -1

_Child = tuple[float, float, int]
"""A bound on the rest of the chain through this switch, the cost of the step there, the switch."""

_Lesson = tuple[int, float]
"""While the switches in this bit set are taken, the rest of the chain costs at least this."""


class _StopError(Exception):
    pass


class DepthFirst:
    """Holds the `best` placement known, its `cost`, and a `bound` on the cheapest.

    The search places VNFs in order and prunes with `tails`, which lets a walk use a switch
    twice. When a branch fails, it records which taken switches were to blame. That is usually
    one or two, so the lesson prunes all the look-alike branches that a fat-tree's symmetry
    brings.
    """

    def __init__(self, arrays: ChainArrays, deadline: float) -> None:
        self.arrays, self.deadline = arrays, deadline
        self.visits_left = math.inf
        self.unary = arrays.unary
        self.tails = tails(self.unary, arrays.legs, arrays.distance, arrays.capacity)
        # A switch has `width` bits in a bit set, and bit i says that it holds more than i VNFs.
        room = arrays.capacity.clip(1, len(self.unary))
        self.width = int(room.max())
        self.full = (np.arange(len(room)) * self.width + room - 1).tolist()
        self.path = [NOWHERE] * len(self.unary)
        self.best = list(self.path)
        self.cost = self.ceiling = math.inf
        self.children: list[dict[int, list[_Child]]] = [{} for _ in self.path]
        self.lessons: list[dict[int, list[_Lesson]]] = [{} for _ in self.path]
        for start in (arrays.current, np.array(self.dive())):  # the first wins a tie
            if arrays.feasible(start):
                self.offer(start.tolist())
        if math.isinf(self.cost):
            self.offer(match_switches(self.unary, arrays.capacity).tolist())
        self.bound = root = float(self.tails.best[0].min())
        # Low ceilings first: they find good placements early and raise the bound as they fail.
        self.ceilings = [root + share * (self.cost - root) for share in _ROUNDS]

    @property
    def finished(self) -> bool:
        return self.bound >= self.cost * (1 - TOLERANCE) or time.perf_counter() > self.deadline

    def run(self, visits: float) -> None:
        """Searches for at most so many visits. The lessons let a later call catch up quickly."""
        self.visits_left = visits
        with contextlib.suppress(_StopError):
            for ceiling in self.ceilings:
                # Slightly lower, so that costs equal to it are all pruned despite rounding.
                self.ceiling = min(ceiling, self.cost) * (1 - TOLERANCE)
                if self.ceiling > self.bound:
                    self.bound = self.visit(0, NOWHERE, 0, 0.0)[1]
            self.bound = self.cost

    def offer(self, path: list[int]) -> None:
        cost = float(self.arrays.cost(np.array([path]))[0])
        if cost < self.cost * (1 - TOLERANCE):
            self.best, self.cost = list(path), cost
            self.ceiling = min(self.ceiling, cost * (1 - TOLERANCE))

    def dive(self) -> list[int]:
        path: list[int] = []
        for vnf in range(len(self.path)):
            bounds = self._options(vnf, path[-1] if path else NOWHERE)[0]
            bounds[[s for s in path if path.count(s) >= self.arrays.capacity[s]]] = np.inf
            path.append(int(bounds.argmin()))
        return path

    def visit(self, vnf: int, here: int, taken: int, spent: float) -> _Lesson:
        """Tries every way to place `vnf` and those after it that could get under the ceiling."""
        self.visits_left -= 1
        if self.visits_left < 0 or time.perf_counter() > self.deadline:
            raise _StopError
        lessons = self.lessons[vnf]
        children = self.children[vnf].get(here) or self._list_more(vnf, here)
        value, blame, blocked = math.inf, 0, []
        for child in children:
            bound, step, switch = child
            if spent + bound >= self.ceiling:
                value = min(value, bound)
                break
            if switch == _MORE:
                if child is children[-1]:
                    self._list_more(vnf, here)
                continue
            if taken >> self.full[switch] & 1:
                blocked.append(child)
                continue
            self.path[vnf] = switch
            if vnf + 1 == len(self.path):
                self.offer(self.path)
                value = bound
                break
            lesson = _recall(lessons.get(switch), taken, self.ceiling - spent - step)
            if lesson is None:
                one = 1 << switch * self.width
                own = (one << self.width) - one
                why, rest = self.visit(
                    vnf + 1, switch, taken | (taken & own) << 1 | one, spent + step
                )
                lesson = why & ~own | (why & own) >> 1 & own, rest  # without this VNF itself
                lessons[switch] = _learn(lessons.get(switch, []), lesson)
            blame |= lesson[0]
            value = min(value, step + lesson[1])
        # A full switch enters the lesson only if using it could have lowered the cost.
        for bound, step, switch in blocked:
            if bound < value and not blame >> self.full[switch] & 1:
                if lesson := _recall(lessons.get(switch), blame, self.ceiling - spent - step):
                    value = min(value, step + lesson[1])
                else:
                    blame |= 1 << self.full[switch]
        return blame, value

    def _options(self, vnf: int, here: int) -> tuple[Floats, Floats]:
        best, second, successor = self.tails
        if here == NOWHERE:
            return best[0].copy(), self.unary[0]
        hop = self.arrays.legs[vnf - 1] * self.arrays.distance[here]
        rest = best[vnf]
        if self.arrays.capacity[here] <= 1:
            hop[here] = np.inf
            rest = np.where(successor[vnf] == here, second[vnf], rest)
        return hop + rest, hop + self.unary[vnf]

    def _list_more(self, vnf: int, here: int) -> list[_Child]:
        """Children are listed cheapest first and in batches, as most are never looked at."""
        children = self.children[vnf].setdefault(here, [])
        start = sum(switch != _MORE for _, _, switch in children)
        stop = 4 * start or _FIRST_CHILDREN
        bounds, steps = self._options(vnf, here)
        order = bounds.argsort(kind="stable")
        batch = order[start:stop]
        children += zip(bounds[batch].tolist(), steps[batch].tolist(), batch.tolist(), strict=True)
        if stop < len(order):
            children.append((float(bounds[order[stop]]), 0.0, _MORE))
        return children


def _recall(lessons: list[_Lesson] | None, taken: int, enough: float) -> _Lesson | None:
    for lesson in lessons or ():
        if lesson[1] >= enough and lesson[0] & taken == lesson[0]:
            return lesson
    return None


def _learn(lessons: list[_Lesson], new: _Lesson) -> list[_Lesson]:
    """Keeps the most general first, and drops those that the new one implies."""
    blame, value = new
    kept = [(why, rest) for why, rest in lessons if rest > value or why & blame != blame]
    return sorted([new, *kept], key=lambda lesson: lesson[0].bit_count())[:_LESSONS]
