"""Timeouts that grow on a slow machine, such as an emulated one."""

import time
from functools import cache

_USUAL_SECONDS = 0.002  # for the loop below; a current processor needs about half


@cache
def slowness() -> int:
    """How many times slower than usual this processor is, and at least 1.

    It is judged by processor time, so other work on the machine does not change it.
    """

    def trial() -> float:
        started = time.thread_time()
        sum(len(str(number)) for number in range(10_000))
        return time.thread_time() - started

    return max(1, round(min(trial() for _ in range(3)) / _USUAL_SECONDS))


def stretched(seconds: float) -> float:
    return seconds * slowness()


def ovs_timeout(seconds: int) -> str:
    """The option for Open vSwitch's tools."""
    return f"--timeout={stretched(seconds):.0f}"
