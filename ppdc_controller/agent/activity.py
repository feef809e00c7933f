"""Whether a controller is in the middle of a change, which a stopping agent lets it end."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ppdc_controller.vnf.timeouts import stretched

_PAUSE_SECONDS = 0.5  # between two requests of one change


class Activity:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._requests, self._ended_at = 0, -math.inf

    @contextmanager
    def request(self) -> Iterator[None]:
        with self._lock:
            self._requests += 1
        try:
            yield
        finally:
            with self._lock:
                self._requests -= 1
                self._ended_at = time.monotonic()

    def is_recent(self) -> bool:
        with self._lock:
            idle = time.monotonic() - self._ended_at
            return bool(self._requests) or idle < stretched(_PAUSE_SECONDS)
