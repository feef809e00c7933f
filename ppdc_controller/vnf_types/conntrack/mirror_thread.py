"""The thread that keeps two instances' connections in step until the move ends."""

import logging
import socket
import threading
from collections.abc import Callable
from contextlib import ExitStack

from ppdc_controller.model.errors import UnavailableError

log = logging.getLogger("ppdc")

Follow = Callable[[socket.socket, socket.socket], None]
"""Takes a socket that becomes readable when it is to stop, and one for sending frames."""


class MirrorThread:
    def __init__(self, follow: Follow, stack: ExitStack) -> None:
        """Takes over what is in `stack`, and closes it as soon as `follow` returns."""
        self._failure: OSError | None = None
        self._stop, stopped = socket.socketpair()
        stack.enter_context(stopped)
        arguments = follow, stopped, stack.pop_all()
        self._thread = threading.Thread(target=self._run, args=arguments, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.close()
        self._thread.join()
        if self._failure:
            raise UnavailableError(f"the connections were not kept in step: {self._failure}")

    def _run(self, follow: Follow, stopped: socket.socket, stack: ExitStack) -> None:
        with stack:
            try:
                with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
                    follow(stopped, wire)
            except OSError as error:
                log.error("connections are no longer kept in step: %s", error)
                self._failure = error
