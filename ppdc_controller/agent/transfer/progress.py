"""Tells the caller of a long transfer that it advances, so that only a stalled one times out."""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS = 0.1  # between two reports


@contextmanager
def reporting_progress(link: socket.socket) -> Iterator[Callable[[], None]]:
    """Gives a function for any thread to call, which does nothing once the block has ended.

    A report is a space ahead of the answer. It restarts the timeout of the caller's socket, and
    every reader of JSON skips it.
    """
    lock, is_open, last = threading.Lock(), True, time.monotonic()

    def report() -> None:
        nonlocal is_open, last
        with lock:
            if is_open and time.monotonic() - last >= _SECONDS:
                last = time.monotonic()
                try:
                    link.sendall(b" ")
                except OSError:  # the caller has gone
                    is_open = False

    try:
        yield report
    finally:
        with lock:
            is_open = False
