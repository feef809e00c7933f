"""nginx as the store: it keeps objects, chooses among their variants, and expires and evicts them.

A GET on its socket looks an object up. A HEAD makes it fetch the object from the proxy's socket
and keep it. The origin's head travels encoded in one field, so nginx cannot alter or misread it.
"""

import asyncio
import hashlib
import secrets
from base64 import b64decode, b64encode
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

from ppdc_controller.vnf_types.cache.proxy.channel import Channel
from ppdc_controller.vnf_types.cache.proxy.generations import Generations
from ppdc_controller.vnf_types.cache.proxy.messages import (
    REQUEST_LINE,
    STATUS_LINE,
    RequestHead,
    ResponseHead,
    take_head,
)
from ppdc_controller.vnf_types.cache.proxy.rules import HOP_BY_HOP, Freshness

NGINX_SOCKET, FEED_SOCKET = "nginx.sock", "feed.sock"
LARGEST_SHARE = 8  # an object takes at most this fraction of the storage
LARGE_AT_ONCE = 32  # while so many objects are arriving, only small ones are added
SMALL_SHARE, SMALL_AT_ONCE = 4096, 2048
_LONGEST_VARY = 128  # nginx's limit
_ANSWER_SECONDS = 10
# nginx would act on these fields of a request, so it is not shown them and cannot vary by them.
_WITHHELD = {*HOP_BY_HOP, "content-length", "if-none-match", "if-modified-since", "if-range"}


class StoredObject(NamedTuple):
    head: ResponseHead
    freshness: Freshness
    body: Channel


class Store:
    def __init__(self, storage: int, generations: Generations) -> None:
        self._storage, self._generations = storage, generations
        self._arriving: set[str] = set()
        self._tickets: dict[str, asyncio.Future[Channel | None]] = {}

    def key(self, request: RequestHead, server: str, resource: str) -> str:
        """The address is in it, so no server can store objects under another's name."""
        parts = server, request["host"], request.target, self._generations.of(resource)
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def invalidate(self, resource: str) -> None:
        self._generations.advance(resource)

    @asynccontextmanager
    async def look_up(self, key: str, request: RequestHead) -> AsyncIterator[StoredObject | None]:
        found = None
        async with _ask(f"GET /{key}", request) as nginx:
            with suppress(OSError):
                raw = await take_head(nginx, STATUS_LINE) if nginx else b""
                if nginx and raw and (record := ResponseHead(raw)["ppdc-object"]):
                    born, expires, head = record.split()
                    times = Freshness(float(born), float(expires))
                    found = StoredObject(ResponseHead(b64decode(head)), times, nginx)
            yield found

    async def keep(
        self,
        key: str,
        request: RequestHead,
        response: ResponseHead,
        freshness: Freshness,
        pieces: AsyncIterator[bytes],
    ) -> AsyncGenerator[bytes, None]:
        """Gives the body on, whatever becomes of storing it.

        The last piece waits until the object is stored, so the client's next request finds it.
        """
        left = response.length
        async with self._open_feed(key, request, response) as ends:
            if ends:
                await _feed(ends, _wrapped(response, freshness), last=not left)
            async for piece in pieces:
                left -= len(piece)
                if ends:
                    await _feed(ends, piece, last=not left)
                yield piece

    async def answer_fetch(self, nginx: Channel) -> None:
        """Hands nginx's call to the download that is waiting for it."""
        raw = await take_head(nginx, REQUEST_LINE)
        waiting = self._tickets.get(RequestHead(raw).target.partition("?")[2]) if raw else None
        if waiting and not waiting.done():
            waiting.set_result(nginx)
        else:
            nginx.close()

    def _has_room(self, key: str, size: int) -> bool:
        at_once = SMALL_AT_ONCE if size <= self._storage // SMALL_SHARE else LARGE_AT_ONCE
        fits = size <= self._storage // LARGEST_SHARE and len(self._arriving) < at_once
        return fits and key not in self._arriving

    @asynccontextmanager
    async def _open_feed(
        self, key: str, request: RequestHead, response: ResponseHead
    ) -> AsyncIterator[tuple[Channel, Channel] | None]:
        """The request to nginx and its call back, if it takes the object."""
        can_vary = len(_vary(response)) <= _LONGEST_VARY and not any(
            name in _WITHHELD or " " in name for name in response.members("vary")
        )
        if not (can_vary and self._has_room(key, response.length)):
            yield None
            return
        ticket, feed = secrets.token_hex(), None
        called = self._tickets[ticket] = asyncio.get_running_loop().create_future()
        self._arriving.add(key)
        try:
            async with _ask(f"HEAD /{key}?{ticket}", request) as nginx:
                if nginx:
                    # It answers without a call if another download has just stored the object.
                    answered = asyncio.ensure_future(_until_closed(nginx))
                    try:
                        await asyncio.wait(
                            (called, answered),
                            timeout=_ANSWER_SECONDS,
                            return_when=asyncio.FIRST_COMPLETED,
                        )
                    finally:
                        answered.cancel()
                        feed = called.result() if called.done() else None
                        called.cancel()
                yield (nginx, feed) if nginx and feed else None
        finally:
            del self._tickets[ticket]
            self._arriving.discard(key)
            if feed:
                feed.transport.abort()  # nginx discards an object that is not complete


@asynccontextmanager
async def _ask(what: str, request: RequestHead) -> AsyncIterator[Channel | None]:
    """The client's fields go along, for nginx to choose the variant by."""
    lines = [f"{what} HTTP/1.0"]
    lines += [
        f"{name}: {value}"
        for name, value in request.fields.items()
        if name not in _WITHHELD and name != "host"  # which is in the key
    ]
    nginx = None
    try:
        with suppress(OSError):
            loop = asyncio.get_running_loop()
            _, nginx = await loop.create_unix_connection(Channel, NGINX_SOCKET)
            await nginx.send("\r\n".join([*lines, "\r\n"]).encode("latin-1"))
        yield nginx
    finally:
        if nginx:
            nginx.transport.abort()


def _vary(response: ResponseHead) -> str:
    """On one line, as nginx before 1.23 heeds only the last."""
    return ",".join(dict.fromkeys(response.members("vary")))


def _wrapped(response: ResponseHead, freshness: Freshness) -> bytes:
    named = set(response.members("connection")) - {"content-length"}
    head = response.edited(drop={*HOP_BY_HOP, *named, "age", "x-cache"})
    lines = [
        "HTTP/1.0 200 OK",
        f"Content-Length: {response.length}",
        f"X-Accel-Expires: @{int(freshness.expires)}",
        f"Ppdc-Object: {freshness.born} {freshness.expires} {b64encode(head).decode()}",
    ]
    if vary := _vary(response):
        lines.append(f"Vary: {vary}")
    return "\r\n".join([*lines, "\r\n"]).encode("latin-1")


async def _feed(ends: tuple[Channel, Channel], data: bytes, last: bool) -> None:
    nginx, feed = ends
    with suppress(OSError, asyncio.TimeoutError):
        await feed.send(data)
        if last:
            await asyncio.wait_for(_until_closed(nginx), _ANSWER_SECONDS)


async def _until_closed(nginx: Channel) -> None:
    with suppress(OSError):
        while await nginx.has_more_than():
            nginx.take()
