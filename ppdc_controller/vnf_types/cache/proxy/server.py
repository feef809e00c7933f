"""The proxy's process. It starts nginx, gives up root, and ends when nginx does."""

import asyncio
import json
import os
import resource
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Any

from ppdc_controller.vnf_types.cache.proxy.channel import Channel
from ppdc_controller.vnf_types.cache.proxy.generations import Generations
from ppdc_controller.vnf_types.cache.proxy.session import ProxySession
from ppdc_controller.vnf_types.cache.proxy.store import FEED_SOCKET, Store

SETTINGS = "proxy.json"
ACCEPT, FINISH = signal.SIGUSR1, signal.SIGUSR2
_BACKLOG = 4096
_OPEN_FILES = 2**16


class ProxyServer:
    def __init__(self, store: Store) -> None:
        self._store, self._finishing = store, asyncio.Event()
        self._sessions: set[ProxySession] = set()
        self._tasks: set[asyncio.Task[None]] = set()  # the loop holds them only weakly

    async def listen(self, addresses: list[str], ports: list[int]) -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(ACCEPT, self._finishing.clear)
        loop.add_signal_handler(FINISH, self._finish)
        for port in ports:
            for address in addresses:
                family = socket.AF_INET6 if ":" in address else socket.AF_INET
                listener = socket.create_server((address, port), family=family)
                # Accepted connections inherit these.
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                await loop.create_server(
                    lambda: Channel(self._accept), sock=listener, backlog=_BACKLOG
                )
        await loop.create_unix_server(
            lambda: Channel(lambda nginx: self._spawn(self._store.answer_fetch(nginx))),
            FEED_SOCKET,
            backlog=_BACKLOG,
        )
        Path(FEED_SOCKET).chmod(0o666)

    def _accept(self, client: Channel) -> None:
        session = ProxySession(client, self._store, self._finishing)
        self._sessions.add(session)
        task = self._spawn(session.run())
        task.add_done_callback(lambda _: self._sessions.discard(session))
        client.on_loss = task.cancel

    def _spawn(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    def _finish(self) -> None:
        self._finishing.set()
        for session in self._sessions:
            if session.should_close:
                session.close_if_idle()


async def _serve(settings: dict[str, Any]) -> None:
    server = ProxyServer(Store(settings["storage"], Generations(Path())))
    await server.listen(settings["addresses"], settings["ports"])
    ended = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGCHLD, ended.set)
    nginx = subprocess.Popen(settings["nginx"])
    time.strptime("1", "%d")  # imports a module, which may be out of reach without root
    if settings["uid"]:
        os.setgroups([])
        os.setgid(settings["gid"])
        os.setuid(settings["uid"])
    while nginx.poll() is None:
        await ended.wait()
        ended.clear()


def main() -> None:
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    if most < _OPEN_FILES:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (_OPEN_FILES, _OPEN_FILES))
    asyncio.run(_serve(json.loads(Path(SETTINGS).read_text())))
    sys.exit(1)
