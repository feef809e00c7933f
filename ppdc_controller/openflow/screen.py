"""Keeps a malformed OpenFlow message from the framework's parser.

That parser steps through a list by each entry's own length, so one entry of length zero holds the
event loop until memory runs out.
"""

import contextlib
import socket
from collections.abc import Iterator
from typing import Any

from ppdc_controller.control.alarms import RECURRING, AlarmKind

_OPENFLOW_1_3 = 4
_HELLO, _ERROR, _MULTIPART_REPLY, _QUEUES = 0, 1, 19, 23
_FROM_SWITCHES = frozenset((0, 1, 2, 3, 4, 6, 8, 10, 11, 12, 19, 21, 23, 25, 27))
_FLOWS, _GROUP_STATS, _GROUPS, _METER_STATS, _METERS, _TABLES = 1, 6, 7, 9, 10, 12
_HELLO_FAILED = 0
_WITH_ACTIONS = 3, 4  # instructions
# For each level of a reply's lists: where the list starts, and where an entry states its length.
_LISTS = {
    _GROUP_STATS: ((16, 0),),
    _GROUPS: ((16, 0), (8, 0), (16, 2)),
    _METER_STATS: ((16, 4),),
    _METERS: ((16, 0), (8, 2)),
    _TABLES: ((16, 0),),
}

_MALFORMED = AlarmKind("malformed_openflow", "check what connects from there", lasts=RECURRING)


def screen(module: Any) -> None:
    """Makes the framework's `ofproto_parser` hang up on a switch that sends such a message."""
    parsers = module._MSG_PARSERS

    def parse(datapath: Any, version: int, kind: int, size: int, xid: int, buf: bytes) -> Any:
        raw = getattr(datapath, "ppdc_raw_xids", ())
        try:
            # Lists of rules are long, and the framework's parser never sees them.
            if (version, kind) != (_OPENFLOW_1_3, _MULTIPART_REPLY) or xid not in raw:
                _check(version, kind, buf)
            return parsers[version](datapath, version, kind, size, xid, buf)
        except Exception:  # the parsers raise anything
            hang_up(datapath, f"type {kind}")
            return None

    module.msg = parse


def hang_up(datapath: Any, what: str) -> None:
    address = datapath.address[0]
    _MALFORMED.set(
        address, f"the switch at {address} sent a malformed OpenFlow message ({what}); hanging up"
    )
    with contextlib.suppress(OSError, ValueError):
        datapath.socket.shutdown(socket.SHUT_RDWR)


def _check(version: int, kind: int, message: bytes) -> None:
    if kind not in (_FROM_SWITCHES if version == _OPENFLOW_1_3 else (_HELLO, _ERROR)):
        raise ValueError("not a message for this controller")
    if kind == _HELLO and version >= _OPENFLOW_1_3:
        _walk(message, (8, 2))
    elif kind == _ERROR and _short(message, 8) == _HELLO_FAILED:
        message[12:].decode("ascii")  # as the framework will, outside any guard
    elif kind == _QUEUES:
        _walk(message, (16, 8), (16, 2))
    elif kind == _MULTIPART_REPLY and _short(message, 8) != _FLOWS:
        _walk(message, *_LISTS.get(_short(message, 8), ()))
    elif kind == _MULTIPART_REPLY:
        for flow in _entries(message, 16, 0):
            for instruction in _entries(flow, 48 + (_short(flow, 50) + 7) // 8 * 8, 2):
                if _short(instruction, 0) in _WITH_ACTIONS:
                    _walk(instruction, (8, 2))


def _walk(data: bytes, *levels: tuple[int, int]) -> None:
    for entry in _entries(data, *levels[0]) if levels else ():
        _walk(entry, *levels[1:])


def _entries(data: bytes, start: int, length_at: int) -> Iterator[bytes]:
    while start < len(data):
        length = _short(data, start + length_at)
        if not 4 <= length <= len(data) - start:
            raise ValueError("an entry has an impossible length")
        yield data[start : start + length]
        start += length


def _short(data: bytes, at: int) -> int:
    return int.from_bytes(data[at : at + 2], "big")
