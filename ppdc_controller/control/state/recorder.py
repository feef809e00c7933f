"""Puts together the parts of the saved state, and writes them to a store."""

import contextlib
import logging
from collections.abc import Callable

from ppdc_controller.control import green
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.state.last_seen import LastSeen
from ppdc_controller.control.state.saved import Saved, SavedDeployment, SavedIntent
from ppdc_controller.model.errors import UnavailableError

_NOT_STORED = AlarmKind(
    "state_file", "changes are refused until you make room on its disk", level=logging.ERROR
)


Save = Callable[[Saved], None]
"""Writes all of it, or raises UnavailableError and writes none."""


class NotStoredError(UnavailableError):
    """The change was not made, since it would not outlast a restart."""


class Recorder:
    def __init__(self, save: Save | None, saved: Saved, last_seen: LastSeen) -> None:
        self._save, self._saved, self._last_seen = save, saved, last_seen
        self._lock = green.Lock()
        self.is_failing = False

    def record(self, *parts: SavedDeployment | SavedIntent) -> None:
        """Stores a change that has already happened. If that fails, the next write includes it."""
        with self._lock, contextlib.suppress(NotStoredError):  # the alarm is up
            self._saved = self._with(*parts)
            self._write(self._saved)

    def commit(self, *parts: SavedDeployment | SavedIntent) -> None:
        """Stores a change that may take effect only once stored. A failure discards it."""
        with self._lock:
            self._write(self._with(*parts))

    def _with(self, *parts: SavedDeployment | SavedIntent) -> Saved:
        """With the network as it is now, too."""
        self._last_seen.note_fabric()
        saved = self._saved
        for part in (*parts, self._last_seen.saved()) if self._save else ():
            saved = saved.model_copy(update=dict(part))
        return saved

    def _write(self, saved: Saved) -> None:
        if self._save is None:
            return
        try:
            self._save(saved)
        except UnavailableError as error:
            self.is_failing = True
            _NOT_STORED.set("", str(error))
            raise NotStoredError(f"nothing was changed: {error}") from None
        self._saved, self.is_failing = saved, False
        _NOT_STORED.clear("", "the state is stored again")
