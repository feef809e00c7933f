"""When the search must stop."""

import math
import time

_CALL = 1e-4
_ENTRY = 5e-9


class Effort:
    """Counts work in nominal seconds, so that a search repeats unless the deadline cuts in."""

    def __init__(self, allowance: float = math.inf, deadline: float = math.inf) -> None:
        self.allowance, self.deadline = allowance, deadline
        self.spent = 0.0

    def spend(self, entries: float, steps: int = 1) -> None:
        """For steps that handle this many array entries in all."""
        self.spent += _CALL * steps + _ENTRY * entries

    def left(self) -> bool:
        return self.spent < self.allowance and time.perf_counter() < self.deadline
