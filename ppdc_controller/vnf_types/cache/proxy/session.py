"""One client's connection, and the one to its origin that goes with it.

Whatever cannot be followed as HTTP is relayed blindly from there on, and none of it is stored.
"""

import asyncio
import socket
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from email.utils import formatdate

from ppdc_controller.vnf_types.cache.proxy import rules
from ppdc_controller.vnf_types.cache.proxy.channel import Channel
from ppdc_controller.vnf_types.cache.proxy.messages import (
    REQUEST_LINE,
    STATUS_LINE,
    UNKNOWN,
    FramingError,
    RequestHead,
    ResponseHead,
    body,
    take_head,
)
from ppdc_controller.vnf_types.cache.proxy.store import Store, StoredObject

_IDLE_SECONDS, _CONNECT_SECONDS = 75, 60
_BIND_ADDRESS_NO_PORT = 24  # the port is chosen on connecting, so each pair of hosts has them all
_OF_THE_BODY = ("content-length", "content-type", "content-encoding", "content-language")


class OriginUnreachableError(Exception):
    pass


class ProxySession:
    def __init__(self, client: Channel, store: Store, finishing: asyncio.Event) -> None:
        self._client, self._store, self._finishing = client, store, finishing
        self._address, self._port = client.transport.get_extra_info("sockname")[:2]
        host = f"[{self._address}]" if ":" in self._address else self._address
        self._server = f"{host}:{self._port}"
        self._origin: Channel | None = None
        self._only_gets = True  # on the connection to the origin
        self._logged_in = self._challenged = self._idle = self._last_was_hit = False

    async def run(self) -> None:
        try:
            try:
                while await self._serve_request() and await self._another_request():
                    pass
            except FramingError:
                await self._tunnel()
            except OriginUnreachableError:
                await self._refuse("502 Bad Gateway")
        except (OSError, asyncio.CancelledError):  # one side has gone, and the other must know
            self._client.reset()
            if self._origin:
                self._origin.reset()
        finally:
            self._client.close()
            self._drop_origin()

    @property
    def should_close(self) -> bool:
        """The instance is finishing, and no login is half done."""
        return self._finishing.is_set() and not self._challenged

    def close_if_idle(self) -> None:
        if self._idle and not self._client.buffer:
            self._drop_origin()
            self._client.close()

    async def _another_request(self) -> bool:
        if self.should_close and not self._client.buffer:
            return False
        timer = asyncio.get_running_loop().call_later(_IDLE_SECONDS, self.close_if_idle)
        watch = asyncio.create_task(self._pass_on_idle_close())
        self._idle = True
        try:
            # Some clients end a body with a line break that its length leaves out.
            while await self._client.has_more_than() and self._client.buffer[0] in b"\r\n":
                self._client.take(1)
            return bool(self._client.buffer)
        finally:
            self._idle = False
            timer.cancel()
            watch.cancel()

    async def _pass_on_idle_close(self) -> None:
        """Not after a hit, as the origin's connection has then been idle for longer."""
        if self._origin and not self._last_was_hit:
            await _answers(self._origin)
            self.close_if_idle()

    async def _serve_request(self) -> bool:
        """Says whether the connection can carry another."""
        if not (raw := await take_head(self._client, REQUEST_LINE)):
            if self._client.buffer:
                await self._tunnel()
            return False
        request, key = RequestHead(raw), None
        self._last_was_hit = False
        self._logged_in |= rules.logs_connection_in(request)
        if rules.is_plain_get(request) and not self._logged_in:
            resource = rules.resource(request, self._server)
            key = self._store.key(request, self._server, resource)
            async with self._store.look_up(key, request) as found:
                if found and rules.is_fresh_enough(request, found.freshness, time.time()):
                    return await self._serve_stored(request, found)
            if "only-if-cached" in rules.directives(request):
                await self._refuse("504 Gateway Timeout")
                return False
            if found:  # the origin's answer supersedes it, even if that is a 304
                self._store.invalidate(resource)
                key = self._store.key(request, self._server, resource)
            # An origin may take an unread body for a request, and its answer must not be stored.
            if not self._only_gets:
                self._drop_origin()
        return await self._forward(request, key)

    async def _serve_stored(self, request: RequestHead, found: StoredObject) -> bool:
        self._last_was_hit = True
        head, born = found.head, found.freshness.born
        persists = request.persists and not self.should_close
        added = [
            f"Age: {max(0, int(time.time() - born))}",
            "X-Cache: HIT",
            f"Connection: {'keep-alive' if persists else 'close'}",
        ]
        if not head.has("date"):
            added.append(f"Date: {formatdate(born, usegmt=True)}")
        if rules.client_has_it(request, head):
            head.start = "HTTP/1.1 304 Not Modified\r"
            await self._client.send(head.edited(added, _OF_THE_BODY))
            return persists
        await self._client.send(head.edited(added))
        try:
            await _send_all(body(found.body, head.length), self._client)
        except FramingError:
            raise ConnectionResetError from None
        return persists

    async def _forward(self, request: RequestHead, key: str | None) -> bool:
        """With a key, the response may be stored."""
        if self._origin and (self._origin.ended or self._origin.buffer):
            self._drop_origin()
        may_repeat = bool(self._origin) and request.method in rules.SAFE_METHODS
        origin, asked = await self._connect(), time.time()
        self._only_gets &= key is not None
        upload = asyncio.create_task(self._upload(request, origin))
        watch = asyncio.create_task(self._pass_on_half_close(upload, origin))
        try:
            if may_repeat and not request.length and not await _answers(origin):
                self._drop_origin()  # it closed an idle connection just as that was used
                watch.cancel()
                return await self._forward(request, key)
            response = None
            try:
                response = await self._final_head(request, origin)
            finally:
                self._invalidate(request, response)
            if response:
                await self._relay_response(request, response, origin, key, asked)
            if response and response.length != UNKNOWN and await _sent_whole(upload, origin):
                return request.persists and response.persists
        finally:
            upload.cancel()
            watch.cancel()
        await self._tunnel()
        return False

    async def _upload(self, request: RequestHead, origin: Channel) -> bool:
        """Says whether the request's end was found."""
        with suppress(OSError):  # the origin may have answered before it left
            await origin.send(request.raw)
            with suppress(FramingError):
                await _send_all(body(self._client, request.length), origin)
                if request.length != UNKNOWN:
                    return True
            await _copy(self._client, origin)
        return False

    async def _pass_on_half_close(self, upload: "asyncio.Task[bool]", origin: Channel) -> None:
        with suppress(OSError):
            if await asyncio.shield(upload) and not await self._client.has_more_than():
                origin.half_close()

    async def _final_head(self, request: RequestHead, origin: Channel) -> ResponseHead | None:
        while raw := await take_head(origin, STATUS_LINE):
            response = ResponseHead(raw, request.method)
            if response.status >= 200 or response.status == 101:
                return response
            await self._client.send(raw)
        return None

    def _invalidate(self, request: RequestHead, response: ResponseHead | None) -> None:
        """A request that got no answer, or a server's error, may have changed something too."""
        if request.method in rules.SAFE_METHODS or (response and response.status // 100 == 4):
            return
        named = {response["location"], response["content-location"]} if response else set()
        resources = {rules.resource(request, self._server, each) for each in {"", *named}}
        own_host = rules.resource(request, self._server).partition(" ")[0]
        for resource in resources:
            if resource.partition(" ")[0] == own_host:
                self._store.invalidate(resource)

    async def _relay_response(
        self,
        request: RequestHead,
        response: ResponseHead,
        origin: Channel,
        key: str | None,
        asked: float,
    ) -> None:
        added, dropped = ["X-Cache: MISS"] if key else [], []
        self._challenged = self._logged_in and response.status in (401, 407)
        if self.should_close and response.length != UNKNOWN:
            added, dropped = [*added, "Connection: close"], ["connection"]
            response.persists = False
        await self._client.send(response.edited(added, dropped))
        pieces = body(origin, response.length)
        if key and (freshness := rules.freshness(response, asked, time.time())):
            pieces = self._store.keep(key, request, response, freshness, pieces)
        await _send_all(pieces, self._client)

    async def _tunnel(self) -> None:
        try:
            origin = await self._connect()
        except OriginUnreachableError:
            raise ConnectionResetError from None
        ways = (self._client, origin), (origin, self._client)
        copies = [asyncio.create_task(_copy(*way)) for way in ways]
        try:
            await asyncio.gather(*copies)
        finally:
            for each in copies:
                each.cancel()

    async def _connect(self) -> Channel:
        """Calls the origin from the client's address, unless there is a connection."""
        if self._origin:
            return self._origin
        loop = asyncio.get_running_loop()
        family = socket.AF_INET6 if ":" in self._address else socket.AF_INET
        link = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        try:
            link.setblocking(False)
            link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            link.setsockopt(socket.IPPROTO_IP, _BIND_ADDRESS_NO_PORT, 1)
            link.bind((self._client.transport.get_extra_info("peername")[0], 0))
            connecting = loop.sock_connect(link, (self._address, self._port))
            await asyncio.wait_for(connecting, _CONNECT_SECONDS)
        except BaseException as error:
            link.close()
            if isinstance(error, OSError | asyncio.TimeoutError):
                raise OriginUnreachableError from error
            raise
        _, self._origin = await loop.create_connection(Channel, sock=link)
        return self._origin

    def _drop_origin(self) -> None:
        if self._origin:
            self._origin.close()
        self._origin, self._only_gets = None, True

    async def _refuse(self, status: str) -> None:
        head = f"HTTP/1.1 {status}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
        await self._client.send(head.encode())


async def _send_all(pieces: AsyncGenerator[bytes, None], target: Channel) -> None:
    async with aclosing(pieces):
        async for piece in pieces:
            await target.send(piece)


async def _copy(source: Channel, target: Channel) -> None:
    while await source.has_more_than():
        await target.send(source.take())
    target.half_close()


async def _answers(origin: Channel) -> bool:
    with suppress(OSError):
        return await origin.has_more_than()
    return False


async def _sent_whole(upload: "asyncio.Task[bool]", origin: Channel) -> bool:
    """After an early answer the upload goes on, unless the origin has more to say or leaves."""
    if not upload.done():
        interrupted = asyncio.create_task(_answers(origin))
        try:
            await asyncio.wait((upload, interrupted), return_when=asyncio.FIRST_COMPLETED)
        finally:
            interrupted.cancel()
    return upload.done() and upload.result()
