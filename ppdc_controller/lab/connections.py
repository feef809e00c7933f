"""TCP connections between two lab hosts, whose every byte is echoed and compared."""

import asyncio
import os
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.vnf.timeouts import stretched

_BRIEF_LIFE = 1.5  # a connection opened during a move outlives the move
_OPENING_AT_ONCE = 20


class Connections:
    """`count` connections that each send `size` bytes every `interval` seconds, until stopped.

    With `churn`, that many more are opened each second and closed soon after. A connection is
    broken if it is reset, alters a byte, or is silent for `timeout` seconds. Each makes a last
    exchange on leaving the block, so one that was idle is judged too.

    With `service`, connections are made to that address, and `dst` may be several hosts.
    """

    def __init__(
        self,
        lab: EmulatedNetwork,
        src: str,
        dst: str | Sequence[str],
        count: int = 1,
        *,
        size: int = 2000,
        interval: float = 0.1,
        churn: float = 0,
        timeout: float = 20,
        service: str | None = None,
    ) -> None:
        self._servers = [dst] if isinstance(dst, str) else dst
        self.src, self.dst = src, self._servers[0]
        self.opened = self.echoed = 0  # connections; bytes
        self.broken: list[str] = []
        self.longest_wait = 0.0
        self.accepted: list[tuple[str, str, int]] = []  # the server, and whom it saw at which port
        self._service = service
        self._lab, self._count, self._churn = lab, count, churn
        self._size, self._interval, self._timeout = size, interval, stretched(timeout)
        self._loop = asyncio.new_event_loop()
        self._stopping = asyncio.Event()
        self._turns = asyncio.Semaphore(_OPENING_AT_ONCE)
        self._echoes: dict[asyncio.StreamWriter, asyncio.Task[None] | None] = {}
        self._thread = threading.Thread(
            target=lambda: self._loop.run_until_complete(self._run()), daemon=True
        )

    def __enter__(self) -> "Connections":
        self._thread.start()
        try:
            wait_until(lambda: self.opened + len(self.broken) >= self._count, "TCP to connect", 60)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._stopping.set)
        self._thread.join()
        self._loop.close()

    async def _run(self) -> None:
        servers, port = [], 0
        for host in self._servers:
            listener = self._lab.open_socket(host, socket.SOCK_STREAM)
            listener.bind((self._lab.ip(host), port))
            address, port = listener.getsockname()[:2]
            servers.append(await asyncio.start_server(self._echo, sock=listener, backlog=1024))
        self._address = self._service or address, port
        talks = [asyncio.create_task(self._talk(float("inf"))) for _ in range(self._count)]
        while self._churn and not await self._stopped_within(1 / self._churn):
            talks.append(asyncio.create_task(self._talk(_BRIEF_LIFE)))
        await asyncio.gather(*talks)
        for server in servers:
            server.close()
        for writer in self._echoes:
            writer.transport.abort()
        await asyncio.gather(*filter(None, self._echoes.values()))

    async def _stopped_within(self, seconds: float) -> bool:
        with suppress(asyncio.TimeoutError):
            await asyncio.wait_for(self._stopping.wait(), seconds)
        return self._stopping.is_set()

    async def _echo(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._echoes[writer] = asyncio.current_task()
        if peer := writer.get_extra_info("peername"):  # unless it was reset already
            self.accepted.append((writer.get_extra_info("sockname")[0], *peer))
        with suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)
        writer.close()
        del self._echoes[writer]

    async def _talk(self, life: float) -> None:
        client, writer = self._lab.open_socket(self.src, socket.SOCK_STREAM), None
        client.setblocking(False)
        try:
            async with self._turns:
                connecting = self._loop.sock_connect(client, self._address)
                await asyncio.wait_for(connecting, self._timeout)
                reader, writer = await asyncio.open_connection(sock=client)
                await self._exchange(reader, writer)
            self.opened += 1
            until, last = time.monotonic() + life, False
            while not last:
                last = await self._stopped_within(self._interval) or time.monotonic() > until
                await self._exchange(reader, writer)
        except (OSError, EOFError, ValueError, asyncio.TimeoutError) as error:
            self.broken.append(f"{'data' if writer else 'connect'}: {str(error) or 'timed out'}")
        finally:
            (writer or client).close()

    async def _exchange(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        data, started = os.urandom(self._size), time.monotonic()
        writer.write(data)
        if await asyncio.wait_for(reader.readexactly(len(data)), self._timeout) != data:
            raise ValueError("the echo differs")
        self.echoed += len(data)
        self.longest_wait = max(self.longest_wait, time.monotonic() - started)
