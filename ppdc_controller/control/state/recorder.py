"""Puts together the parts of the saved state, and writes them to a store."""

import logging
from collections.abc import Callable

from ppdc_controller.control import green
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.state.last_seen import LastSeen
from ppdc_controller.control.state.saved import Saved, SavedDeployment, SavedIntent
from ppdc_controller.model.errors import UnavailableError

_NOT_STORED = AlarmKind("state_file", "make room on its disk", level=logging.ERROR)


Save = Callable[[Saved], None]
"""Writes all of it, or raises UnavailableError and writes none."""


class Recorder:
    def __init__(self, save: Save | None, saved: Saved, last_seen: LastSeen) -> None:
        self._save, self._saved, self._last_seen = save, saved, last_seen
        self._lock = green.Lock()

    def record(self, *parts: SavedDeployment | SavedIntent) -> None:
        """Returns once these parts, and the network as it is now, are stored."""
        with self._lock:
            self._last_seen.note_fabric()
            if self._save is None:
                return
            for part in (*parts, self._last_seen.saved()):
                self._saved = self._saved.model_copy(update=dict(part))
            try:
                self._save(self._saved)
                _NOT_STORED.clear("", "the state is stored again")
            except UnavailableError as error:
                _NOT_STORED.set("", str(error))
