"""Just enough netfilter netlink to pass the kernel's records on without decoding them."""

import ctypes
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
_LONGEST = 2**16 + 512
_HEADER = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")
_LIBC_LOCKED = ctypes.PyDLL(None, use_errno=True)  # its calls keep the interpreter's lock
_ATTACH_FILTER = 26
# Classic BPF: load the header's sender, and keep the message only if that is 0.
_NO_SENDER = (0x20, 0, 0, 12), (0x15, 0, 1, 0), (0x06, 0, 0, 2**32 - 1), (0x06, 0, 0, 0)


class Message(NamedTuple):
    kind: int
    flags: int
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
    """`attributes` as a dictionary, spelt out because a move spends most of its time here."""
    found, at, end, unpack = {}, 0, len(data), _ATTRIBUTE.unpack_from
    while at < end:
        length, kind = unpack(data, at)
        found[kind & 0x3FFF] = data[at + 4 : at + length]
        at += (length + 3) & ~3
    return found


def request(kind: int, family: int, body: bytes = b"", flags: int = 0, resource: int = 0) -> bytes:
    header = _HEADER.pack(20 + len(body), kind, _REQUEST | flags, 0, 0)
    return header + struct.pack("!BxH", family, resource) + body


def kind_of(made: bytes) -> int:
    return int(_HEADER.unpack_from(made)[1])


def parse(made: bytes) -> tuple[int, int, dict[int, bytes]]:
    """The flags, family and attributes of a request."""
    return _HEADER.unpack_from(made)[2], made[16], fields(made[20:])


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
        self._room = ctypes.create_string_buffer(_LONGEST)
        self.settimeout(0 if groups else stretched(5))
        try:
            self.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2**23)
        except PermissionError:  # root of a user namespace
            self.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**23)
        if groups:
            self._ignore_echoes()
        self.bind((0, groups))

    def _ignore_echoes(self) -> None:
        """Only packets' events are wanted. Those of a large copy would overrun the socket."""
        code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *op) for op in _NO_SENDER))
        program = struct.pack("HP", len(_NO_SENDER), ctypes.addressof(code))
        self.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, program)

    def read(self) -> Iterator[Message]:
        """The messages of one datagram."""
        data, at = self._datagram(), 0
        while at < len(data):
            length, kind, flags, _, _ = _HEADER.unpack_from(data, at)
            start = 16 if kind in (_ERROR, _DONE) else 20
            yield Message(kind, flags, data[at + start : at + length])
            at += (length + 3) & ~3

    def _datagram(self) -> bytes:
        """`recv` would let a thread that copies a table run for 5 ms before each event."""
        room = ctypes.c_size_t(_LONGEST)
        size = _LIBC_LOCKED.recv(self.fileno(), self._room, room, int(socket.MSG_DONTWAIT))
        if size >= 0:
            return bytes(memoryview(self._room)[:size])
        if (code := ctypes.get_errno()) != errno.EAGAIN:
            raise OSError(code, os.strerror(code))
        return self.recv(_LONGEST)

    def get(self, kind: int, family: int = socket.AF_UNSPEC, body: bytes = b"") -> dict[int, bytes]:
        self.send(request(kind, family, body))
        message = next(self.read())
        _check(message)
        return fields(message.body)

    def dump(self, kind: int, family: int, body: bytes = b"") -> list[bytes]:
        return [record for page in self.pages(kind, family, body) for record in page]

    def pages(self, kind: int, family: int, body: bytes = b"") -> Iterator[list[bytes]]:
        """A dump, of which the kernel prepares one page ahead. It occupies the socket."""
        self.send(request(kind, family, body, _DUMP))
        while True:
            page: list[bytes] = []
            for message in self.read():
                _check(message)
                if message.kind == _DONE:
                    yield page
                    return
                page.append(message.body)
            yield page

    def find(self, requests: Sequence[bytes]) -> Iterator[bytes]:
        """The records that these ask for, as far as they exist."""
        for first in range(0, len(requests), _BATCH):
            self.send(b"".join(batch := requests[first : first + _BATCH]))
            for _ in batch:
                _check(message := next(self.read()), errno.ENOENT)
                if not message.error:
                    yield message.body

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
