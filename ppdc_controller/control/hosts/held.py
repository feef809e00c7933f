"""Packets and questions that wait for a host to be found or for its rules."""

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

_SECONDS, _MOST = 3.0, 4096


class _Waiting(NamedTuple):
    until: float
    attempt: Callable[[], bool]
    give_up: Callable[[], None]


class Held:
    def __init__(self) -> None:
        self._waiting: deque[_Waiting] = deque()

    def when_possible(self, attempt: Callable[[], bool], give_up: Callable[[], None]) -> None:
        """`attempt` is repeated, at each `retry`, until it gives True or the time is up."""
        if not attempt():
            self._waiting.append(_Waiting(time.monotonic() + _SECONDS, attempt, give_up))
            if len(self._waiting) > _MOST:
                self._waiting.popleft().give_up()

    def retry(self) -> None:
        self._waiting = deque(each for each in self._waiting if not each.attempt())

    def expire(self, now: float) -> None:
        while self._waiting and self._waiting[0].until < now:
            self._waiting.popleft().give_up()
