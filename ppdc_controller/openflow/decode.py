"""Reads the busy messages, packet-ins and statistics, straight from their bytes.

Ryu builds objects for every field and instruction, which at 50,000 flows takes longer than the
time between polls.
"""

import contextlib
import socket
import struct
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any

from ppdc_controller.control.fabric.switch import Entry, FlowKey, PacketIn, PortCounters
from ppdc_controller.openflow import encode
from ppdc_controller.openflow.framework import ofproto, parser
from ppdc_controller.openflow.screen import screen
from ppdc_controller.steering import fixed
from ppdc_controller.steering.rules import Key, match

_ENTRY = struct.Struct("!H38xQ2xH")  # length, byte count, length of the match
_RULE = struct.Struct("!HB9xH10xQ18xH")  # length, table, priority, cookie, length of the match
_METER, _BAND = struct.Struct("!HHI"), struct.Struct("!H2xI8x")
_GROUP = struct.Struct("!HBxI")  # length, type, id
_BUCKET = struct.Struct("!H14xH2xI8x")  # length, and the type and port of its one action
_PORT = struct.Struct("!I4xQ8xQQ72x")  # number, packets in, bytes in, bytes out
_COUNTER = fixed.counter(0, "0.0.0.0", "")
_COUNTS = _COUNTER.table, _COUNTER.cookie, encode.instructions(_COUNTER, metered=False)
_ENDS: list[list[tuple[int, Callable[[bytes], str]]]] = [
    [
        (getattr(ofproto, f"OXM_OF_IPV4_{end}"), socket.inet_ntoa),
        (getattr(ofproto, f"OXM_OF_IPV6_{end}"), partial(socket.inet_ntop, socket.AF_INET6)),
        (getattr(ofproto, f"OXM_OF_ETH_{end}"), lambda mac: mac.hex(":")),
    ]
    for end in ("SRC", "DST")
]
_BASIC = 0x8000  # the class of standard match fields
_PACKET_IN = struct.Struct("!8xIHBBQ2xH")
_MATCH_AT = _PACKET_IN.size - 4


class OFPPacketIn(parser.OFPPacketIn):  # type: ignore[misc]
    """Parses its match only if another app asks. Ryu finds the event by this class's name."""

    @property
    def match(self) -> Any:
        return parser.OFPMatch.parser(self.buf, _MATCH_AT)

    @match.setter
    def match(self, _: Any) -> None:
        pass


def install() -> None:
    """Installs the fast parsers. Replies to xids in a datapath's `ppdc_raw_xids` stay unparsed."""
    parse = parser._MSG_PARSERS[ofproto.OFPT_MULTIPART_REPLY]

    def multipart(datapath: Any, version: int, kind: int, size: int, xid: int, buf: Any) -> Any:
        if xid not in getattr(datapath, "ppdc_raw_xids", ()):
            return parse(datapath, version, kind, size, xid, buf)
        message = parser.OFPFlowStatsReply(datapath)
        message.set_headers(version, kind, size, xid)
        message.set_buf(bytes(buf))
        message.body, message.flags = [], int.from_bytes(buf[10:12], "big")
        return message

    def arrival(datapath: Any, version: int, kind: int, size: int, xid: int, buf: Any) -> Any:
        *fields, match_length = _PACKET_IN.unpack_from(buf)
        frame = bytes(buf[_MATCH_AT + (match_length + 7) // 8 * 8 + 2 :])
        message = OFPPacketIn(datapath, *fields, data=frame[: fields[1]])
        message.set_headers(version, kind, size, xid)
        message.set_buf(bytes(buf))
        return message

    parser._MSG_PARSERS[ofproto.OFPT_MULTIPART_REPLY] = multipart
    parser._MSG_PARSERS[ofproto.OFPT_PACKET_IN] = arrival
    screen(parser.ofproto_parser)


def packet_in(message: bytes) -> PacketIn | None:
    """None if it is too short."""
    if len(message) < _PACKET_IN.size:
        return None
    _, size, _, table, cookie, match_length = _PACKET_IN.unpack_from(message)
    port, metadata = _arrival(message[_PACKET_IN.size : _MATCH_AT + match_length])
    start = _MATCH_AT + (match_length + 7) // 8 * 8 + 2
    return PacketIn(table, port, metadata, cookie, size, message[start : start + size])


@lru_cache(maxsize=1024)
def _arrival(oxm: bytes) -> tuple[int, int]:
    fields = _fields(oxm)
    port, metadata = fields.get(ofproto.OXM_OF_IN_PORT), fields.get(ofproto.OXM_OF_METADATA)
    return int.from_bytes(port or b"", "big"), int.from_bytes(metadata or b"", "big")


def port_counters(reply: bytes) -> dict[int, PortCounters]:
    entries = _PORT.iter_unpack(reply[ofproto.OFP_MULTIPART_REPLY_SIZE :])
    return {port: PortCounters(sent, packets, taken) for port, packets, taken, sent in entries}


def packet_count(reply: bytes) -> int:
    """Of an answer to `encode.totals`."""
    return int(struct.unpack_from("!Q", reply, ofproto.OFP_MULTIPART_REPLY_SIZE)[0])


def generation(reply: bytes) -> int:
    return int(struct.unpack_from("!16xQ", reply)[0])


def rules(reply: bytes) -> list[Entry]:
    """All but the flows' counters."""
    found = []
    offset = ofproto.OFP_MULTIPART_REPLY_SIZE
    while offset < len(reply):
        length, table, priority, cookie, match_length = _RULE.unpack_from(reply, offset)
        start = offset + _RULE.size - 4
        end = start + (match_length + 7) // 8 * 8
        offset += length
        if not start < end <= offset <= len(reply):
            raise ValueError("a rule has an impossible length")
        instructions = reply[end:offset]
        if (table, cookie, instructions) != _COUNTS:
            found.append((_key(table, priority, reply[start:end]), cookie, instructions))
    return found


@lru_cache(maxsize=2**16)
def _key(table: int, priority: int, encoded: bytes) -> Key:
    """The framework cannot be trusted to encode extensions again as it found them."""
    headers = _fields(encoded[4 : int.from_bytes(encoded[2:4], "big")])
    if all(header >> 16 == _BASIC for header in headers):
        with contextlib.suppress(Exception):  # the parser raises anything
            return Key(table, priority, match(**dict(parser.OFPMatch.parser(encoded, 0).items())))
    return Key(table, priority, match(raw=encoded))


def groups(reply: bytes) -> dict[int, frozenset[int]]:
    found = {}
    offset = ofproto.OFP_MULTIPART_REPLY_SIZE
    while offset < len(reply):
        length, kind, number = _GROUP.unpack_from(reply, offset)
        start, offset = offset + _GROUP.size, offset + length
        if not start <= offset <= len(reply):
            raise ValueError("a group has an impossible length")
        found[number] = _outputs(reply[start:offset] if kind == ofproto.OFPGT_SELECT else b"")
    return found


def meter_rates(reply: bytes) -> Iterator[tuple[int, int | None]]:
    """Each meter's id and rate; None unless it drops by one limit on packets a second."""
    offset = ofproto.OFP_MULTIPART_REPLY_SIZE
    while offset < len(reply):
        length, flags, number = _METER.unpack_from(reply, offset)
        start, offset = offset + _METER.size, offset + length
        if not start <= offset <= len(reply):
            raise ValueError("a meter has an impossible length")
        kind, rate = _BAND.unpack_from(reply, start) if offset - start == _BAND.size else (0, 0)
        yield number, rate if kind == ofproto.OFPMBT_DROP and flags & ofproto.OFPMF_PKTPS else None


def _outputs(encoded: bytes) -> frozenset[int]:
    """The buckets' ports, or none if a bucket does anything but output."""
    buckets = set() if len(encoded) % _BUCKET.size else set(_BUCKET.iter_unpack(encoded))
    is_plain = all(each[:2] == (_BUCKET.size, ofproto.OFPAT_OUTPUT) for each in buckets)
    return frozenset(port for _, _, port in buckets if is_plain)


def readings(reply: bytes) -> dict[FlowKey, int]:
    found = {}
    offset = ofproto.OFP_MULTIPART_REPLY_SIZE
    while offset + _ENTRY.size <= len(reply):
        length, byte_count, match_length = _ENTRY.unpack_from(reply, offset)
        start = offset + _ENTRY.size
        if flow := _flow(reply[start : start + match_length - 4]):
            found[flow] = byte_count
        offset += max(length, _ENTRY.size)
    return found


@lru_cache(maxsize=2**18)
def _flow(encoded: bytes) -> FlowKey | None:
    fields = _fields(encoded)
    src, dst = (
        next((_address(text, fields[header]) for header, text in forms if header in fields), "")
        for forms in _ENDS
    )
    metadata = int.from_bytes(fields.get(ofproto.OXM_OF_METADATA, b""), "big")
    return (metadata, src, dst) if src else None


@lru_cache(maxsize=2**16)
def _address(text: Callable[[bytes], str], encoded: bytes) -> str:
    """One string for all of a host's flows, which also shortens the planner's jobs."""
    return text(encoded)


def _fields(oxm: bytes) -> dict[int, bytes]:
    """By OXM header, which includes the length."""
    fields = {}
    while len(oxm) >= 4 and len(oxm) >= (end := 4 + oxm[3]):
        fields[int.from_bytes(oxm[:4], "big")] = oxm[4:end]
        oxm = oxm[end:]
    return fields
