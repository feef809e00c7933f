"""A switch's socket, with a short way in and out for the controller's own messages.

The framework reads each message in two calls, builds objects for it and queues it for another
thread, which costs several times as much as acting on it.
"""

from collections.abc import Callable
from typing import Any

import eventlet
from eventlet import greenio, hubs

_HEADER, _CHUNK = 8, 2**16


class SwitchSocket:
    """Stands in for the socket. `take` gets each message first, and gives True if it used it.

    `take` must not wait.
    """

    def __init__(self, link: Any) -> None:
        self.take: Callable[[bytes], bool] = lambda _: False
        self._link = link
        # TLS may hold bytes that the descriptor does not show, so it goes by the green calls.
        self._plain = link.fd if type(link) is greenio.GreenSocket else None
        self._unread, self._at = b"", 0
        self._passed_on = b""  # what the framework has yet to read of one message

    def __getattr__(self, name: str) -> Any:
        return getattr(self._link, name)

    def recv(self, size: int) -> bytes:
        if not (self._passed_on or self._sift()):
            if self._plain is not None:
                self._read_plain()
            else:
                while self._append(self._link.recv(_CHUNK)) and not self._sift():
                    eventlet.sleep(0)
        data, self._passed_on = self._passed_on[:size], self._passed_on[size:]
        return data

    def send_now(self, data: bytes) -> int:
        """Gives the number of bytes that could be sent without waiting."""
        try:
            return 0 if self._plain is None else int(self._plain.send(data))
        except OSError:  # the framework's sender meets the same error, and deals with it
            return 0

    def _read_plain(self) -> None:
        """Stays on the hub's list between reads, which saves two system calls and a timer."""
        assert self._plain is not None
        hub, thread = hubs.get_hub(), eventlet.getcurrent()
        listener = hub.add(hub.READ, self._plain.fileno(), thread.switch, thread.throw, None)
        try:
            while True:
                hub.switch()
                try:
                    data = self._plain.recv(_CHUNK)
                except BlockingIOError:
                    continue
                if not self._append(data) or self._sift():
                    return
        finally:
            hub.remove(listener)

    def _append(self, data: bytes) -> bool:
        self._unread, self._at = self._unread[self._at :] + data, 0
        return bool(data)

    def _sift(self) -> bool:
        """Offers whole messages to `take`. True once there is one for the framework."""
        unread, at = self._unread, self._at
        while len(unread) - at >= _HEADER:
            end = at + max(_HEADER, unread[at + 2] << 8 | unread[at + 3])
            if end > len(unread):
                return False
            message, at = unread[at:end], end
            self._at = end
            if not self.take(message):
                self._passed_on = message
                return True
        if at == len(unread):
            self._unread, self._at = b"", 0
        return False
