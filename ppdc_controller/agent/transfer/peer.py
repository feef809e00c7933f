"""The connection between the two halves of a state transfer."""

import json
import math
import os
import select
import socket
import ssl
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import IO, Any

from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.vnf.protocol import VERSION
from ppdc_controller.vnf.timeouts import stretched
from ppdc_controller.vnf.transport import dial, why

_HEADER = struct.Struct("!BI")
_CHUNK = 2**18
_MAX_BYTES = 2**28  # of a message, and of all that waits to be sent
_BACKLOG = 2**22  # beyond which a mirror holds its changes back
_DIAL_SECONDS, _WAIT_SECONDS = 3, 8  # a program's hook may take 4
_SILENT_SECONDS = 5
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class Kind(IntEnum):
    ERROR = 0
    JSON = 1
    DATA = 2
    END = 3
    CLIENT = 4  # the rest are a conntrack mirror's
    SYNC = 5
    SYNCED = 6
    PORTS = 7  # the half of a NAT's that a move has to share
    LEAVING = 8


def require_same_user(link: socket.socket) -> None:
    """State is given to programs that run as root, so the socket's group may not supply it."""
    if link.family == socket.AF_UNIX:
        _, user, _ = struct.unpack("3i", link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        if user != os.geteuid():
            raise InputError("only another agent may exchange state with this one")


class Peer:
    """`post`, `flush` and `arrived` never wait, so two halves that both write cannot deadlock."""

    def __init__(self, link: socket.socket, *, is_local: bool = False) -> None:
        """`is_local` says that this agent runs the other half too."""
        self.link, self._is_local = link, is_local
        self._in, self._out = bytearray(), bytearray()
        self.moved = 0  # bytes, either way
        self.on_progress: Callable[[], None] | None = None
        link.setblocking(False)
        if link.family != socket.AF_UNIX:  # a machine that vanishes must end a mirror
            link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for option in (socket.TCP_NODELAY, socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL):
                link.setsockopt(socket.IPPROTO_TCP, option, 1)
            silent = int(1000 * stretched(_SILENT_SECONDS))
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, silent)

    @classmethod
    def connect(cls, address: str, tls: ssl.SSLContext | None, join: dict[str, Any]) -> "Peer":
        try:
            link = dial(address, tls, stretched(_DIAL_SECONDS))
            try:
                require_same_user(link)
                link.sendall(
                    json.dumps({"version": VERSION, "op": "join", **join}).encode() + b"\n"
                )
                with link.makefile("rb", buffering=0) as incoming:  # messages follow the line
                    if error := json.loads(incoming.readline(4096)).get("error"):
                        raise UnavailableError(f"the agent at {address} refused: {error}")
                return cls(link)
            except BaseException:
                link.close()
                raise
        except OSError as error:
            raise UnavailableError(f"one agent cannot reach {address}: {why(error)}") from None
        except (ValueError, AttributeError):
            raise UnavailableError(f"the agent at {address} hung up or made no sense") from None

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """A failure in the block is told to the other agent, and ends the connection."""
        try:
            yield
        except Exception as error:
            with suppress(OSError), self.link:
                self.post(Kind.ERROR, str(error).encode(errors="replace"))
                self.flush()
            raise

    def patience(self, seconds: float) -> float:
        """How long to wait for the other half. One in this agent can be slow, but not lost."""
        return math.inf if self._is_local else stretched(seconds)

    @property
    def is_behind(self) -> bool:
        return bool(self._out)

    @property
    def is_congested(self) -> bool:
        return len(self._out) > _BACKLOG

    def post(self, kind: Kind, body: bytes = b"") -> None:
        if len(self._out) + len(body) > _MAX_BYTES:
            raise ConnectionError("the other agent does not keep up")
        self._out += _HEADER.pack(kind, len(body)) + body

    def flush(self) -> None:
        with suppress(*_WOULD_BLOCK):
            while self._out:
                sent = self.link.send(self._out[:_CHUNK])
                del self._out[:sent]
                self._advance(sent)

    def arrived(self) -> tuple[int, bytes] | None:
        """The next message, if all of it is here."""
        while True:
            if len(self._in) >= _HEADER.size:
                kind, length = _HEADER.unpack_from(self._in)
                if length > _MAX_BYTES:
                    raise ConnectionError("the other agent's message is too long")
                if len(self._in) >= (end := _HEADER.size + length):
                    body = bytes(self._in[_HEADER.size : end])
                    del self._in[:end]
                    if kind == Kind.ERROR:
                        raise ConnectionError(f"the other agent: {body.decode(errors='replace')}")
                    return kind, body
            try:
                data = self.link.recv(_CHUNK)
            except _WOULD_BLOCK:
                return None
            if not data:
                raise ConnectionError("the other agent hung up")
            self._in += data
            self._advance(len(data))

    def send(self, kind: Kind, body: bytes = b"") -> None:
        self.post(kind, body)
        try:
            self.flush()
            while self._out:
                self._wait(select.POLLOUT)
                self.flush()
        except (ConnectionError, ssl.SSLError):
            while self.arrived():  # raises the other's own words, if it left any
                pass
            raise

    def receive(self) -> tuple[int, bytes]:
        while not (message := self.arrived()):
            self._wait(select.POLLIN)
        return message

    def tell(self, value: Any) -> None:
        self.send(Kind.JSON, json.dumps(value).encode())

    def hear(self) -> Any:
        return json.loads(self.receive()[1])

    def send_file(self, file: IO[bytes]) -> None:
        while chunk := file.read(_CHUNK):
            self.send(Kind.DATA, chunk)
        self.send(Kind.END)

    def receive_file(self, file: IO[bytes]) -> int:
        size = 0
        while (message := self.receive())[0] != Kind.END:
            size += file.write(message[1])
        file.flush()
        return size

    def _advance(self, size: int) -> None:
        self.moved += size
        if self.on_progress:
            self.on_progress()

    def _wait(self, event: int) -> None:
        poll = select.poll()
        poll.register(self.link, event)
        if not poll.poll(None if self._is_local else 1000 * stretched(_WAIT_SECONDS)):
            raise TimeoutError("the other agent fell silent")
