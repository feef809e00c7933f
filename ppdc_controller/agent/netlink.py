"""Just enough netfilter netlink to pass the kernel's records on without decoding them."""

import errno
import os
import socket
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ppdc_controller.agent.queues import SO_RCVBUFFORCE
from ppdc_controller.vnf.timeouts import stretched

ACK, EXCLUSIVE, CREATE = 0x4, 0x200, 0x400
_REQUEST, _DUMP = 0x1, 0x300
_ERROR, _DONE = 2, 3
_NETLINK_NETFILTER = 12
_BATCH = 200
_HEADER = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")


class Message(NamedTuple):
    kind: int
    flags: int
    sender: int
    body: bytes

    @property
    def error(self) -> int:
        return -struct.unpack_from("=i", self.body)[0] if self.kind in (_ERROR, _DONE) else 0


def attribute(kind: int, value: bytes, *, nested: bool = False) -> bytes:
    return _ATTRIBUTE.pack(4 + len(value), kind | nested << 15) + value + bytes(-len(value) % 4)


def attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, at)
        yield kind & 0x3FFF, data[at + 4 : at + length]
        at += (length + 3) & ~3


def fields(data: bytes) -> dict[int, bytes]:
    return dict(attributes(data))


def request(kind: int, family: int, body: bytes = b"", flags: int = 0, resource: int = 0) -> bytes:
    header = _HEADER.pack(20 + len(body), kind, _REQUEST | flags, 0, 0)
    return header + struct.pack("!BxH", family, resource) + body


def split(requests: bytes, kinds: Sequence[int]) -> list[bytes]:
    """Requests that were joined, which must all be of these kinds."""
    found, at = [], 0
    while at < len(requests):
        length, kind, *_ = _HEADER.unpack_from(requests[at : at + 16].ljust(16, b"\0"))
        if kind not in kinds or length % 4 or not 20 <= length <= len(requests) - at:
            raise OSError(errno.EBADMSG, "not a request for the table of connections")
        found.append(requests[at : at + length])
        at += length
    return found


class Netlink(socket.socket):
    """Belongs to the namespace in which it was opened, and keeps that namespace alive."""

    def __init__(self, groups: int = 0) -> None:
        super().__init__(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER)
        self.settimeout(0 if groups else stretched(5))
        try:
            self.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2**23)
        except PermissionError:  # root of a user namespace
            self.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**23)
        self.bind((0, groups))

    def read(self) -> Iterator[Message]:
        """The messages of one datagram."""
        data, at = self.recv(2**16 + 512), 0
        while at < len(data):
            length, kind, flags, _, sender = _HEADER.unpack_from(data, at)
            start = 16 if kind in (_ERROR, _DONE) else 20
            yield Message(kind, flags, sender, data[at + start : at + length])
            at += (length + 3) & ~3

    def get(self, kind: int) -> dict[int, bytes]:
        self.send(request(kind, socket.AF_UNSPEC))
        message = next(self.read())
        _check(message)
        return fields(message.body)

    def dump(self, kind: int, family: int, body: bytes = b"") -> list[bytes]:
        self.send(request(kind, family, body, _DUMP))
        found: list[bytes] = []
        while True:
            for message in self.read():
                _check(message)
                if message.kind == _DONE:
                    return found
                found.append(message.body)

    def change(self, requests: Sequence[bytes]) -> int:
        """Gives the bytes that took effect. Losing a race with a packet is no error."""
        size = sum(map(len, requests))
        for first in range(0, len(requests), _BATCH):
            # The kernel answers failures only; a no-op that asks for an answer marks the end.
            self.send(b"".join(requests[first : first + _BATCH]) + request(1, 0, flags=ACK))
            while (message := next(self.read())).error:
                _check(message, errno.EEXIST, errno.ENOENT, errno.EBUSY, errno.ETIME)
                size -= _HEADER.unpack_from(message.body, 4)[0]
        return size


def _check(message: Message, *harmless: int) -> None:
    if (code := message.error) and code not in harmless:
        raise OSError(code, f"netfilter: {os.strerror(code)}")
