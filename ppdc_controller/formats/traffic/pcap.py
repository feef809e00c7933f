"""The packets of a pcap or pcapng file, one at a time.

dpkt describes the headers. Its own readers give no packet's original length, and take every
interface for the first, so the records are walked here.
"""

import gzip
import struct
import zlib
from collections.abc import Iterator
from io import BufferedIOBase, BufferedReader
from typing import NamedTuple

from dpkt import UnpackError, pcap, pcapng

from ppdc_controller.model.errors import InputError

Packet = tuple[int | None, int, int, bytes]
"""Its time in nanoseconds if it has one, its original length, its link type and what was kept."""

SECOND = 10**9
MAX_PACKET = 2**20
MAX_BLOCK = 2**24

_GZIP = b"\x1f\x8b"
_SECTION = pcapng.PCAPNG_BT_SHB.to_bytes(4, "big")
_BYTE_ORDERS = {struct.pack(f"{order}I", pcapng.BYTE_ORDER_MAGIC): order for order in "<>"}


class _Interface(NamedTuple):
    link: int
    ticks: int  # a second
    offset: int  # nanoseconds


def is_capture(file: BufferedReader) -> bool:
    """Nothing is consumed, as the file may be a pipe."""
    head = file.peek()
    if head.startswith(_GZIP):
        try:
            head = zlib.decompressobj(wbits=31).decompress(head, 12)
        except zlib.error:
            return False
    if head.startswith(_SECTION):  # which alone could be blank lines
        return head[8:12] in _BYTE_ORDERS
    return int.from_bytes(head[:4], "big") in pcap.MAGIC_TO_PKT_HDR


def packets(file: BufferedReader) -> Iterator[Packet]:
    """Raises EOFError at an end that is cut off, and InputError at any other damage."""
    stream = gzip.GzipFile(fileobj=file) if file.peek().startswith(_GZIP) else file
    try:
        magic = _exactly(stream, 4)
        yield from (_pcapng if magic == _SECTION else _pcap)(stream, magic)
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"the gzip data is not valid ({error})") from None
    except (struct.error, UnpackError, UnicodeError):
        raise InputError("a block's fields are not valid") from None


def _exactly(stream: BufferedIOBase, size: int) -> bytes:
    if len(data := stream.read(size)) < size:
        raise EOFError
    return data


def _pcap(stream: BufferedIOBase, start: bytes) -> Iterator[Packet]:
    magic = int.from_bytes(start, "big")
    record = struct.Struct(pcap.MAGIC_TO_PKT_HDR[magic].__hdr_fmt__)
    form = pcap.LEFileHdr if record.format.startswith("<") else pcap.FileHdr
    header = form(start + _exactly(stream, form.__hdr_len__ - len(start)))
    link = header.linktype & 0xFFFF  # the upper bits describe the frames' checksum
    tick = 1 if magic in (pcap.TCPDUMP_MAGIC_NANO, pcap.PMUDPCT_MAGIC_NANO) else 1000
    while head := stream.read(record.size):
        if len(head) < record.size:
            raise EOFError
        seconds, fraction, kept, length = record.unpack(head)[:4]
        if not kept and seconds in pcap.MAGIC_TO_PKT_HDR:
            raise InputError("another capture starts here; join captures with mergecap")
        if kept > MAX_PACKET:
            raise InputError(f"a packet claims {kept:,} bytes")
        yield seconds * SECOND + fraction * tick, max(length, kept), link, _exactly(stream, kept)


def _blocks(stream: BufferedIOBase, start: bytes) -> Iterator[tuple[str, int, bytes]]:
    """Each block's byte order, type and bytes."""
    head, order = start + stream.read(8), ""
    while head:
        if len(head) < 12:
            raise EOFError
        if head.startswith(_SECTION) and not (order := _BYTE_ORDERS.get(head[8:], "")):
            raise InputError("a section has no byte order")
        kind, size = struct.unpack_from(order + "II", head)
        if size % 4 or not 12 <= size <= MAX_BLOCK:
            raise InputError(f"a block claims {size:,} bytes")
        block = head + _exactly(stream, size - 12)
        if block[-4:] != head[4:8]:
            raise InputError("a block's two lengths differ")
        yield order, kind, block
        head = stream.read(12)


def _pcapng(stream: BufferedIOBase, start: bytes) -> Iterator[Packet]:
    interfaces: list[_Interface] = []
    for order, kind, block in _blocks(stream, start):
        if kind == pcapng.PCAPNG_BT_SHB:
            interfaces = []
        elif kind == pcapng.PCAPNG_BT_IDB:
            interfaces.append(_interface(block, order))
        elif kind == pcapng.PCAPNG_BT_SPB:
            (length,) = struct.unpack_from(order + "I", block, 8)
            yield None, length, _numbered(interfaces, 0).link, block[12:-4][:length]
        elif kind in (pcapng.PCAPNG_BT_EPB, pcapng.PCAPNG_BT_PB):
            fields = order + ("5I" if kind == pcapng.PCAPNG_BT_EPB else "H2x4I")
            number, high, low, kept, length = struct.unpack_from(fields, block, 8)
            if kept > len(block) - 32:
                raise InputError(f"a packet claims {kept:,} bytes")
            link, ticks, offset = _numbered(interfaces, number)
            time = (high << 32 | low) * SECOND // ticks + offset
            yield time, max(length, kept), link, block[28 : 28 + kept]


def _numbered(interfaces: list[_Interface], number: int) -> _Interface:
    if number >= len(interfaces):
        raise InputError(f"a packet is from interface {number}, which its section lacks")
    return interfaces[number]


def _interface(block: bytes, order: str) -> _Interface:
    form = pcapng.InterfaceDescriptionBlockLE if order == "<" else pcapng.InterfaceDescriptionBlock
    described = form(block)
    options = {option.code: option.data for option in described.opts}
    (power,) = struct.unpack_from("B", options.get(pcapng.PCAPNG_OPT_IF_TSRESOL, b"\6"))
    (offset,) = struct.unpack(order + "q", options.get(pcapng.PCAPNG_OPT_IF_TSOFFSET, bytes(8)))
    ticks = (2 if power & 0x80 else 10) ** (power & 0x7F)
    return _Interface(described.linktype, ticks, offset * SECOND)
