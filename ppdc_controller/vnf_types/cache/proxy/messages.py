"""Finds where HTTP/1 messages begin and end (RFC 9112), and leaves their bytes as they are."""

import re
from collections.abc import AsyncGenerator, Collection

from ppdc_controller.vnf_types.cache.proxy.channel import Channel

CHUNKED, UNKNOWN = -1, -2  # in place of a body's length
_TOKEN = r"[-!#$%&'*+.^_`|~0-9A-Za-z]+"
REQUEST_LINE = re.compile(rf"({_TOKEN}) ([^ \r\n]+) HTTP/1\.([01])\r?\n".encode())
STATUS_LINE = re.compile(rb"HTTP/1\.([01]) ([0-9]{3})(?: [^\r\n]*)?\r?\n")
_FIRST_WORD = re.compile(rb"[-A-Za-z_]*(?:[ /]|\Z)")
_FIELD = re.compile(rf"({_TOKEN}):([^\r\0]*)\r?")
_BLANK_LINE = re.compile(rb"\n\r?\n")
_CHUNK_SIZE = re.compile(rb"([0-9A-Fa-f]{1,16})[ \t]*(?:;[^\r\n]*)?\r\n")


class FramingError(Exception):
    """A body is cut short or malformed. The bytes that show it have not been taken."""


class Head:
    """`fields` has names in lower case, and the values of repeated lines joined by commas."""

    def __init__(self, raw: bytes) -> None:
        self.raw = raw
        self.start, *self._lines = raw.decode("latin-1").split("\n")[:-2]
        self.fields: dict[str, str] = {}
        self._regular = True
        for line in self._lines:
            if field := _FIELD.fullmatch(line):
                name, value = field[1].lower(), field[2].strip(" \t")
                self.fields[name] = f"{self[name]}, {value}" if name in self.fields else value
            else:
                self._regular = False

    def __getitem__(self, name: str) -> str:
        return self.fields.get(name, "")

    def has(self, *names: str) -> bool:
        return not self.fields.keys().isdisjoint(names)

    def members(self, name: str) -> list[str]:
        return [each for part in self[name].lower().split(",") if (each := part.strip(" \t"))]

    def edited(self, add: Collection[str] = (), drop: Collection[str] = ()) -> bytes:
        if not (add or drop):
            return self.raw
        kept = [line for line in self._lines if line.partition(":")[0].lower() not in drop]
        lines = [self.start, *kept, *(f"{line}\r" for line in add), "\r\n"]
        return "\n".join(lines).encode("latin-1")

    def _persists(self, version: str) -> bool:
        options = self.members("connection")
        return "close" not in options and (version == "HTTP/1.1" or "keep-alive" in options)

    def _length(self, default: int) -> int:
        """UNKNOWN wherever the receiver might disagree."""
        if not self._regular:
            return UNKNOWN
        if self.has("transfer-encoding"):
            chunked = self.members("transfer-encoding")[-1:] == ["chunked"]
            return CHUNKED if chunked and not self.has("content-length") else UNKNOWN
        if not self.has("content-length"):
            return default
        stated = self["content-length"]
        return int(stated) if re.fullmatch("[0-9]{1,18}", stated) else UNKNOWN


class RequestHead(Head):
    def __init__(self, raw: bytes) -> None:
        super().__init__(raw)
        self.method, self.target, version = self.start.rstrip("\r").split(" ")
        self.persists, self.length = self._persists(version), self._length(0)


class ResponseHead(Head):
    def __init__(self, raw: bytes, method: str = "GET") -> None:
        super().__init__(raw)
        self.status = int(self.start[9:12])
        self.persists, self.length = self._persists(self.start[:8]), self._length(UNKNOWN)
        if self.status == 101 or (method == "CONNECT" and self.status // 100 == 2):
            self.length = UNKNOWN
        elif method == "HEAD" or self.status < 200 or self.status in (204, 304):
            self.length = 0


async def take_head(source: Channel, first_line: re.Pattern[bytes]) -> bytes:
    """Empty, with nothing taken, as soon as the input is seen to be something else."""
    seen = 0
    while await source.has_more_than(seen):
        data = source.buffer
        if not (first_line if b"\n" in data else _FIRST_WORD).match(data):
            break
        if end := _BLANK_LINE.search(data, max(0, seen - 2)):
            return source.take(end.end())
        seen = len(data)
    return b""


async def body(source: Channel, length: int) -> AsyncGenerator[bytes, None]:
    """Its bytes as they arrive, with those that frame the chunks."""
    if length == CHUNKED:
        while True:
            if not (line := _CHUNK_SIZE.fullmatch(await _next_line(source))):
                raise FramingError
            if not (size := int(line[1], 16)):
                break
            async for piece in body(source, line.end() + size + len(b"\r\n")):
                yield piece
        while (trailer := await _next_line(source)).strip():
            yield source.take(len(trailer))
        yield source.take(len(trailer))
    while length > 0:
        if not await source.has_more_than():
            raise FramingError
        piece = source.take(length)
        length -= len(piece)
        yield piece


async def _next_line(source: Channel) -> bytes:
    while (end := source.buffer.find(b"\n")) < 0:
        if not await source.has_more_than(len(source.buffer)):
            raise FramingError
    return bytes(source.buffer[: end + 1])
