"""Finds the largest packet that passes, in few tries where it is a common size."""

from collections.abc import Callable, Iterable

LEAST_MTU, MOST_MTU = 68, 9216  # IPv4's least, and the usual limit of jumbo frames


def largest(passes: Callable[[int], bool], known: int, guesses: Iterable[int] = ()) -> int:
    """`known` is taken to pass."""
    likely = [size + more for size in (*guesses, 1500, 9000, MOST_MTU) for more in (0, 1)]
    low, high = known, MOST_MTU + 1
    while high - low > 1:
        size = next((size for size in likely if low < size < high), (low + high) // 2)
        low, high = (size, high) if passes(size) else (low, size)
    return low
