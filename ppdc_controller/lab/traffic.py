"""Numbered UDP between two lab hosts: a known load that also shows loss and reordering."""

import os
import select
import socket
import struct
import threading
import time
from contextlib import suppress
from typing import NamedTuple

from ppdc_controller.agent.queues import SO_RCVBUFFORCE
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.vnf.timeouts import stretched

HEADERS = 14 + 20 + 8  # Ethernet, IPv4, UDP
FULL_FRAME = 1514
LABEL = struct.Struct("!8sQ")
"""The start of each payload: the stream's random mark and the packet's number."""
LAST_PACKET_WAIT = 2.0


class Tally(NamedTuple):
    sent: int
    lost: int
    duplicated: int
    reordered: int


def tally(sent: int, arrivals: list[int]) -> Tally:
    """Judge packet numbers, given in order of arrival."""
    seen: set[int] = set()
    highest, reordered = -1, 0
    for number in arrivals:
        reordered += number < highest and number not in seen
        highest = max(highest, number)
        seen.add(number)
    return Tally(sent, sent - len(seen), len(arrivals) - len(seen), reordered)


class Stream:
    """Sends `rate` bytes a second, in Ethernet frames of `size` bytes, until stopped.

    Its two sockets live inside the hosts; a thread of this process drives them. With `service`,
    packets are sent to that address, which must lead to `dst`.
    """

    def __init__(
        self,
        lab: EmulatedNetwork,
        src: str,
        dst: str,
        rate: float,
        size: int = FULL_FRAME,
        port: int = 0,
        *,
        service: str | None = None,
    ) -> None:
        if rate <= 0 or not HEADERS + LABEL.size <= size <= FULL_FRAME:
            raise ValueError(f"cannot send {rate} bytes a second in frames of {size} bytes")
        self.src, self.dst, self.rate = src, dst, rate
        self.mark = os.urandom(8)
        self.sent = 0
        self.arrivals: list[int] = []
        self._size = size
        self._sender, self._receiver = lab.open_socket(src), lab.open_socket(dst)
        self._sender.setblocking(False)
        self._receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 23)
        self._receiver.bind((lab.ip(dst), port))
        self._address = service or lab.ip(dst), self._receiver.getsockname()[1]
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __enter__(self) -> "Stream":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> Tally:
        """Stop sending, wait for packets still under way, and count. Safe to repeat."""
        self._stopping.set()
        self._thread.join()
        return tally(self.sent, self.arrivals)

    def _run(self) -> None:
        with self._sender, self._receiver:
            start = time.monotonic()
            while not self._stopping.is_set():
                payload = LABEL.pack(self.mark, self.sent).ljust(self._size - HEADERS, b"\0")
                with suppress(OSError):  # A packet that cannot leave its host counts as lost.
                    self._sender.sendto(payload, self._address)
                self.sent += 1
                self._receive_until(start + self.sent * self._size / self.rate)
            deadline = time.monotonic() + stretched(LAST_PACKET_WAIT)
            while True:
                self._receive_until(time.monotonic() + 0.05)
                if len(set(self.arrivals)) == self.sent or time.monotonic() > deadline:
                    return

    def _receive_until(self, deadline: float) -> None:
        poller = select.poll()
        poller.register(self._receiver, select.POLLIN)
        while poller.poll(max(0, deadline - time.monotonic()) * 1000):
            payload = self._receiver.recv(FULL_FRAME)
            if payload.startswith(self.mark):
                self.arrivals.append(LABEL.unpack_from(payload)[1])
