"""When the search must stop."""

import time

_CALL = 1e-4
_ENTRY = 5e-9


class Effort:
    """Counts work in nominal seconds, so that a search repeats unless the deadline cuts in."""

    def __init__(self, allowance: float, deadline: float) -> None:
        self.allowance, self._deadline = allowance, deadline
        self.spent = 0.0

    def spend(self, entries: float) -> None:
        """For one step that handles this many array entries."""
        self.spent += _CALL + _ENTRY * entries

    def left(self) -> bool:
        return self.spent < self.allowance and time.perf_counter() < self._deadline
