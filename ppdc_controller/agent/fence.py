"""Refuses a deposed leader: a cluster gives each of its leaders a higher generation."""

import threading
from pathlib import Path

from ppdc_controller.agent.system import replace_file
from ppdc_controller.model.errors import UnavailableError


class Fence:
    def __init__(self, file: Path) -> None:
        self._file, self._lock = file, threading.Lock()
        self._highest = int(file.read_text()) if file.exists() else 0

    def admit(self, generation: int, *, changes: bool) -> None:
        with self._lock:
            if generation > self._highest:
                self._highest = generation
                replace_file(self._file, str(generation))
            elif generation < self._highest and changes:
                raise UnavailableError(
                    f"generation {generation} no longer leads: this agent has seen {self._highest}"
                    f" (to forget that, stop the agent and remove {self._file})"
                )
