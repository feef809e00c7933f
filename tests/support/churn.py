"""Short TCP connections at a high, steady rate, from one thread that is client and servers."""

import asyncio
import socket
import threading
import time
from collections import Counter
from contextlib import ExitStack

from ppdc_controller.lab.system import wait_until
from ppdc_controller.vnf.timeouts import stretched

MOST_OPEN = 300
_LIFE = 0.1  # long enough for some to span a flip
_STAY, _CLOSE = b"s", b"c"


class Churn:
    """Each connection has a byte echoed twice. Client and server take turns to close first.

    The rate drops when `MOST_OPEN` are open, so compare `rate` with what was asked for.
    """

    def __init__(self, lab, client, servers, address, rate, timeout=10):
        self.served, self.failed, self.longest, self.rate = 0, Counter(), 0.0, 0.0
        self._lab, self._client, self._servers, self._address = lab, client, servers, address
        self._pause, self._timeout = 1 / rate, stretched(timeout)
        self._stopping = False
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()), daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping = True
        self._thread.join()

    def serves(self, count):
        goal = self.served + count
        wait_until(lambda: self.served >= goal, f"{count} more connections", 60)

    async def _run(self):
        self._loop, port, calls = asyncio.get_running_loop(), 0, set()
        with ExitStack() as stack:
            for host in self._servers:
                listener = self._lab.open_socket(host, socket.SOCK_STREAM)
                listener.bind((self._lab.ip(host), port))
                port = listener.getsockname()[1]
                server = await self._loop.create_server(_Echo, sock=listener, backlog=MOST_OPEN)
                stack.callback(server.close)
            count, started = 0, time.monotonic()
            due = started
            while not self._stopping:
                now = time.monotonic()
                due = max(due, now - _LIFE)  # a long stall is not made up for in one burst
                while due <= now and len(calls) < MOST_OPEN:
                    count, due = count + 1, due + self._pause
                    call = asyncio.create_task(self._judge(port, _CLOSE if count % 2 else _STAY))
                    calls.add(call)
                    call.add_done_callback(calls.discard)
                await asyncio.sleep(self._pause)
            self.rate = count / (time.monotonic() - started)
            await asyncio.gather(*calls)

    async def _judge(self, port, last):
        started = time.monotonic()
        try:
            await asyncio.wait_for(self._call(port, last), self._timeout)
        except (OSError, EOFError, asyncio.TimeoutError) as error:
            self.failed[type(error).__name__] += 1
        else:
            self.served += 1
            self.longest = max(self.longest, time.monotonic() - started - _LIFE)

    async def _call(self, port, last):
        with self._lab.open_socket(self._client, socket.SOCK_STREAM) as client:
            client.setblocking(False)
            await self._loop.sock_connect(client, (self._address, port))
            await self._expect(client, _STAY)
            await asyncio.sleep(_LIFE)
            await self._expect(client, last)
            if last == _CLOSE:
                await self._loop.sock_recv(client, 1)

    async def _expect(self, client, byte):
        client.send(byte)
        if await self._loop.sock_recv(client, 1) != byte:
            raise EOFError


class _Echo(asyncio.Protocol):
    def connection_made(self, transport):
        self._transport = transport

    def data_received(self, data):
        self._transport.write(data)
        if data == _CLOSE:
            self._transport.close()
