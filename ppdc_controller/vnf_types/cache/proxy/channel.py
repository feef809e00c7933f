"""One end of a connection, whose input can be examined before it is taken."""

import asyncio
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import cast

BUFFER = 2**18  # reading pauses beyond this, so no longer head or line can be examined


class Channel(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, on_connect: Callable[["Channel"], object] | None = None) -> None:
        self.buffer = bytearray()
        self.ended = False  # nothing more will arrive
        self.on_loss: Callable[[], object] | None = None
        self._on_connect, self._failed = on_connect, False
        self._arrival, self._room = asyncio.Event(), asyncio.Event()
        self._room.set()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        if self._on_connect:
            self._on_connect(self)

    def data_received(self, data: bytes) -> None:
        self.buffer += data
        self._arrival.set()
        if len(self.buffer) >= BUFFER:
            self.transport.pause_reading()

    def eof_received(self) -> bool:
        self.ended = True
        self._arrival.set()
        return True  # the other direction stays open

    def connection_lost(self, exc: Exception | None) -> None:
        self._failed = exc is not None and not self.ended
        self.eof_received()
        self._room.set()
        if self.on_loss:
            self.on_loss()

    def pause_writing(self) -> None:
        self._room.clear()

    def resume_writing(self) -> None:
        self._room.set()

    async def has_more_than(self, size: int = 0) -> bool:
        """Waits for that much input. False if the input ends first, or could never fit."""
        while len(self.buffer) <= size < BUFFER and not self.ended:
            self._arrival.clear()
            await self._arrival.wait()
        if self._failed and not self.buffer:
            raise ConnectionResetError
        return len(self.buffer) > size

    def take(self, most: int = 2 * BUFFER) -> bytes:
        data = bytes(self.buffer[:most])
        del self.buffer[:most]
        if len(self.buffer) < BUFFER:
            self.transport.resume_reading()
        return data

    async def send(self, data: bytes) -> None:
        if self.transport.is_closing():
            raise ConnectionResetError
        self.transport.write(data)
        await self._room.wait()

    def half_close(self) -> None:
        with suppress(OSError):
            self.transport.write_eof()

    def close(self) -> None:
        """What has been sent is still delivered."""
        self.transport.close()

    def reset(self) -> None:
        with suppress(OSError):
            linger = struct.pack("ii", 1, 0)
            self.transport.get_extra_info("socket").setsockopt(
                socket.SOL_SOCKET, socket.SO_LINGER, linger
            )
        self.transport.abort()
