"""Keeps a planner that throws or overruns from taking the controller with it."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from ppdc_controller.control import green
from ppdc_controller.model.errors import InputError, UnavailableError

log = logging.getLogger("ppdc")

T = TypeVar("T")

_SLACK = 5.0
_MOST_ABANDONED = 2


class Watchdog:
    def __init__(self) -> None:
        self._running = 0  # a thread cannot be stopped, only no longer waited for

    def run(self, time_limit: float, work: Callable[..., T], *args: Any) -> T:
        if self._running >= _MOST_ABANDONED:
            raise UnavailableError("the planner is still busy with earlier problems that overran")
        done = green.Event()
        results: list[T] = []
        errors: list[Exception] = []

        def plan() -> None:
            try:
                results.append(green.off_loop(work, *args))
            except Exception as error:
                errors.append(error)
            self._running -= 1
            done.set()

        self._running += 1
        green.spawn(plan)
        if not done.wait(patience := 2 * time_limit + _SLACK):
            raise UnavailableError(f"the planner overran: no answer in {patience:g} s")
        if results:
            return results[0]
        if isinstance(errors[0], InputError | UnavailableError):
            raise errors[0]
        log.debug("the planner's failure", exc_info=errors[0])
        raise UnavailableError(f"the planner failed: {errors[0]!r}")
