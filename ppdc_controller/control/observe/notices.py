"""Warnings that go to the log and also stay in the status for a while."""

import time
from collections.abc import Hashable

from ppdc_controller.control.throttle import Warnings

_SECONDS = 30.0  # a refused switch tries again sooner, so its notice stays for as long as it does
_MOST = 100


class Notices:
    def __init__(self) -> None:
        self._posted: dict[Hashable, tuple[str, float]] = {}
        self._warn = Warnings()

    def post(self, subject: Hashable, message: str) -> None:
        """Replaces any earlier notice on this subject."""
        self._warn("%s", message)
        self.withdraw(subject)
        if len(self._posted) >= _MOST:
            self.withdraw(next(iter(self._posted)))
        self._posted[subject] = message, time.monotonic() + _SECONDS

    def withdraw(self, subject: Hashable) -> None:
        self._posted.pop(subject, None)

    def current(self) -> list[str]:
        now = time.monotonic()
        return [message for message, until in self._posted.values() if until > now]


notices = Notices()
"""One for the process: a switch can be refused before the controller has heard of it."""
