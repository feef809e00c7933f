"""Keeps a planner that throws or overruns from taking the controller with it."""

import logging
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

from ppdc_controller.control import green
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.model.errors import InputError, UnavailableError

log = logging.getLogger("ppdc")

T = TypeVar("T")

_SLACK = 5.0
_MOST_ABANDONED = 2

_FAILING = AlarmKind("planner", "it tries again at the next review")


class PlannerError(UnavailableError):
    """The planner threw or overran, and its alarm is up."""


class Watchdog:
    def __init__(self) -> None:
        self._running = 0  # a thread cannot be stopped, only no longer waited for

    def run(self, time_limit: float, work: Callable[..., T], *args: Any) -> T:
        if self._running >= _MOST_ABANDONED:
            raise _failed("the planner is still busy with earlier problems that overran")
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
            raise _failed(f"the planner overran: no answer in {patience:g} s")
        if errors and not isinstance(errors[0], InputError | UnavailableError):
            log.debug("the planner's failure", exc_info=errors[0])
            frame = traceback.extract_tb(errors[0].__traceback__)[-1]
            raise _failed(f"the planner failed: {errors[0]!r} in {frame.name}, line {frame.lineno}")
        _FAILING.clear("", "the planner works again")
        if errors:
            raise errors[0]
        return results[0]


def _failed(why: str) -> PlannerError:
    _FAILING.set("", f"the VNFs stay where they are: {why}")
    return PlannerError(why)
