"""Figures beside their targets."""

import sys
import time


class Report:
    def __init__(self):
        self.missed = 0

    def row(self, case, figure, target=None, met=True):
        self.missed += not met
        verdict = "" if target is None else f"  [{'met' if met else 'MISSED'}: {target}]"
        print(f"{case}: {figure}{verdict}", flush=True)

    def exit(self):
        sys.exit(1 if self.missed else 0)


def timed(work, repeat=1):
    """The result of `work()`, and the shortest of `repeat` timings."""
    best = float("inf")
    for _ in range(repeat):
        started = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - started)
    return result, best
