"""Finds, among thousands of matches, those that share a packet with another."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import accumulate
from operator import or_

from ppdc_controller.model.match import Box, Match


class BoxIndex:
    """A set of its boxes is an integer, with a bit for each position. None is no packet."""

    def __init__(self, boxes: Iterable[Box | None]) -> None:
        given = {position: box for position, box in enumerate(boxes) if box}
        self._axes = [
            _Axis(zip(given, axis, strict=True)) for axis in zip(*given.values(), strict=True)
        ]

    def meeting(self, box: Box | None) -> int:
        """Those that share a packet with it."""
        if not (box and self._axes):
            return 0
        found = -1
        for axis, (low, high) in zip(self._axes, box, strict=True):
            found &= axis.meeting(low, high)
        return found


def box_of(match: Match, family: int = 4) -> Box | None:
    return match.ranges(family) if match.applies_to(family) else None


class _Axis:
    def __init__(self, ranges: Iterable[tuple[int, tuple[int, int]]]) -> None:
        starts: dict[int, int] = defaultdict(int)
        ends: dict[int, int] = defaultdict(int)
        for position, (low, high) in ranges:
            starts[low] |= 1 << position
            ends[high] |= 1 << position
        self._starts, self._ends = sorted(starts), sorted(ends)
        self._begun = list(accumulate(map(starts.get, self._starts), or_, initial=0))
        self._over = list(accumulate(map(ends.get, self._ends), or_, initial=0))

    def meeting(self, low: int, high: int) -> int:
        """Those that begin by `high`, less those among them that are over before `low`."""
        begun: int = self._begun[bisect_right(self._starts, high)]
        return begun ^ self._over[bisect_left(self._ends, low)]


def positions(members: int) -> Iterator[int]:
    """Those of a set's bits, from the lowest."""
    digits, at = f"{members:b}"[::-1], -1
    while (at := digits.find("1", at + 1)) >= 0:
        yield at


def union(sets: Iterable[int]) -> int:
    return reduce(or_, sets, 0)
