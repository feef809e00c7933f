"""Sends a workload's frames between hosts, and notes which arrive and how fast."""

import asyncio
import socket
import struct
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Coroutine
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, NamedTuple

from ppdc_controller.agent.queues import SO_RCVBUFFORCE
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.replay.headers import FlowHeader
from ppdc_controller.lab.traffic import FULL_FRAME, HEADERS

TRANSFER_FRAMES = 20
_PAYLOADS = {"udp": FULL_FRAME - HEADERS, "tcp": FULL_FRAME - 66}  # with TCP's timestamps
_LABEL = struct.Struct(
    "!BIId"
)  # the kind, the conversation's number, the step, and when it was sent
# A PING or a LAST is a frame of the workload that is answered, by a label alone.
_DATA, _PING, _LAST, _HELLO, _PONG, _DONE = range(6)
_ANSWERS = {_PING: _PONG, _LAST: _DONE}
_MOST_QUEUED = 1 << 20  # bytes that wait for one TCP connection; further frames are lost

_Send = Callable[[bytes], object]


class Conversation(NamedTuple):
    """A client's UDP or TCP exchange with a server, under the lab's names."""

    client: str
    server: str
    header: FlowHeader


class Player:
    """Enter it within a running event loop. The counts and the times are by step."""

    def __init__(self, network: EmulatedNetwork) -> None:
        self.sent: Counter[int] = Counter()
        self.arrived: Counter[int] = Counter()
        self.round_trips: dict[int, list[float]] = defaultdict(list)
        self.transfers: dict[int, float] = {}
        self._network, self._sockets = network, ExitStack()
        self._numbers: dict[Conversation, int] = {}
        self._senders: dict[
            tuple[int, bool], _Send
        ] = {}  # by conversation, and whether for replies
        self._bound: dict[tuple[str, str, int], socket.socket] = {}
        self._connections: dict[int, asyncio.Task[None]] = {}
        self._servers: dict[int, socket.socket] = {}  # of the UDP conversations
        self._waiting: dict[tuple[int, bool], list[bytes]] = defaultdict(list)
        self._tasks: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> "Player":
        return self

    async def __aexit__(self, *_: object) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._sockets.close()

    def send(self, talk: Conversation, reply: bool, step: int, timed: bool) -> None:
        """One full frame. A `timed` one also measures the round trip."""
        number = self._numbers.setdefault(talk, len(self._numbers) + 1)
        if talk.header.protocol == "tcp":
            if number not in self._connections or self._connections[number].done():
                self._connections[number] = self._spawn(self._keep(talk, number))
        elif (number, reply) not in self._senders:
            self._open_udp(talk, number, reply)
        self.sent[step] += 1
        frame = _frame(_PING if timed else _DATA, number, step, talk.header.protocol)
        if sender := self._senders.get((number, reply)):
            with suppress(OSError):  # A frame that cannot leave its host counts as lost.
                sender(frame)
        elif len(waiting := self._waiting[number, reply]) * FULL_FRAME < _MOST_QUEUED:
            waiting.append(frame)

    def transfer(self, talk: Conversation, step: int) -> None:
        """Time a new TCP connection, from its SYN to the answer to its last frame."""
        self.sent[step] += TRANSFER_FRAMES
        kinds = [_DATA] * (TRANSFER_FRAMES - 1) + [_LAST]
        self._spawn(self._connect(talk, b"".join(_frame(k, 0, step, "tcp") for k in kinds)))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _receive(self, data: bytes, answer: _Send, at_server: bool) -> int:
        kind, number, step, sent_at = _LABEL.unpack_from(data)
        if at_server and number:  # to the address that the server sees, which a NAT may have set
            self._ready(number, True, answer)
        if kind == _PONG:
            self.round_trips[step].append(time.monotonic() - sent_at)
        elif kind == _DONE:
            self.transfers[step] = time.monotonic() - sent_at
        elif kind != _HELLO:
            self.arrived[step] += 1
        if kind in _ANSWERS:
            with suppress(OSError):
                answer(_LABEL.pack(_ANSWERS[kind], 0, step, sent_at))
        return int(kind)

    def _ready(self, number: int, reply: bool, sender: _Send) -> None:
        self._senders[number, reply] = sender
        for frame in self._waiting.pop((number, reply), ()):
            with suppress(OSError):
                sender(frame)

    def _socket(self, host: str, protocol: str, port: int) -> socket.socket:
        kind = socket.SOCK_STREAM if protocol == "tcp" else socket.SOCK_DGRAM
        opened = self._network.open_socket(host, kind)
        opened.setblocking(False)
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, protocol == "tcp")
        opened.bind((self._network.ip(host), port))
        return opened

    def _udp_socket(self, host: str, port: int) -> socket.socket:
        if (key := (host, "udp", port)) not in self._bound:
            opened = self._bound[key] = self._sockets.enter_context(self._socket(*key))
            opened.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 23)
            loop = asyncio.get_running_loop()
            loop.add_reader(opened, self._read_udp, opened)
            self._sockets.callback(loop.remove_reader, opened)
        return self._bound[key]

    def _read_udp(self, opened: socket.socket) -> None:
        with suppress(OSError, struct.error):
            data, peer = opened.recvfrom(FULL_FRAME)
            number = _LABEL.unpack_from(data)[1]
            at_server = self._servers.get(number) is opened
            self._receive(data, partial(_send_to, opened, peer), at_server)

    def _open_udp(self, talk: Conversation, number: int, reply: bool) -> None:
        server = self._servers[number] = self._udp_socket(talk.server, talk.header.dst_port)
        client = self._udp_socket(talk.client, talk.header.src_port)
        self._ready(number, False, partial(_send_to, client, server.getsockname()))
        if reply:  # a stateful VNF passes no reply before a request
            with suppress(OSError):
                self._senders[number, False](_LABEL.pack(_HELLO, number, 0, 0))

    async def _keep(self, talk: Conversation, number: int) -> None:
        try:
            await self._connect(talk, _LABEL.pack(_HELLO, number, 0, 0), number)
        finally:
            for reply in (False, True):
                self._senders.pop((number, reply), None)

    async def _connect(self, talk: Conversation, first: bytes, number: int = 0) -> None:
        key = talk.server, "tcp", talk.header.dst_port
        if key not in self._bound:
            self._bound[key] = self._sockets.enter_context(self._socket(*key))
            self._bound[key].listen(1024)
            self._spawn(self._accept(self._bound[key]))
        with (
            suppress(OSError),
            self._socket(talk.client, "tcp", talk.header.src_port) as client,
        ):
            await asyncio.get_running_loop().sock_connect(client, self._bound[key].getsockname())
            await self._exchange(client, first, number)

    async def _accept(self, listener: socket.socket) -> None:
        while True:
            accepted, _ = await asyncio.get_running_loop().sock_accept(listener)
            self._spawn(self._exchange(accepted))

    async def _exchange(
        self, connection: socket.socket, first: bytes = b"", number: int = 0
    ) -> None:
        """The client has something to say `first`."""
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        reader, writer = await asyncio.open_connection(sock=connection)

        def send(data: bytes) -> None:
            if not writer.is_closing() and writer.transport.get_write_buffer_size() < _MOST_QUEUED:
                writer.write(data)

        try:
            send(first)
            if number:
                self._ready(number, False, send)
            with suppress(OSError, EOFError):
                while True:
                    label = await reader.readexactly(_LABEL.size)
                    if label[0] < _HELLO:
                        await reader.readexactly(_PAYLOADS["tcp"] - _LABEL.size)
                    if self._receive(label, send, not first) == _DONE:
                        return
        finally:
            writer.transport.abort()


def _frame(kind: int, number: int, step: int, protocol: str) -> bytes:
    return _LABEL.pack(kind, number, step, time.monotonic()).ljust(_PAYLOADS[protocol], b"\0")


def _send_to(opened: socket.socket, peer: Any, data: bytes) -> None:
    opened.sendto(data, peer)
