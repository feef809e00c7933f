"""Tells whether a switch has changed, without reading its rules.

Rules are watched by the ONF's flow monitor for OpenFlow 1.3, which Open vSwitch has from 3.0. It
does not cover groups and meters, so their short lists are compared with the last ones.
"""

import struct

from ppdc_controller.steering.pipeline import Stage
from ppdc_controller.steering.rules import stage_of

_ONF = 0x4F4E4600
_FLOW_MONITOR, _PAUSED, _RESUMED = 1870, 1871, 1872
_EXPERIMENTER, _MULTIPART_REQUEST, _MULTIPART_REPLY = 4, 18, 19
_EXTENSION = struct.pack("!II", _ONF, _FLOW_MONITOR)
_PAUSES = {struct.pack("!II", _ONF, kind): kind == _PAUSED for kind in (_PAUSED, _RESUMED)}
_ADD_DELETE_MODIFY = 0b1110
_UPDATE = struct.Struct("!HH")  # length, event
_COOKIE = slice(16, 24)  # of an update
_DELETED, _OWN = 1, 3  # events; the controller's own changes are reported without details

# Any exit port, any table and an empty match.
_BODY = _EXTENSION + struct.pack("!IHHIB3xHH4x", 1, _ADD_DELETE_MODIFY, 4, 2**32 - 1, 255, 1, 4)
REQUEST = struct.pack("!BBH4xH6x", 4, _MULTIPART_REQUEST, 16 + len(_BODY), 0xFFFF) + _BODY
"""Send it once on a connection: Open vSwitch 3.1 answers a second one with garbage."""


class ChangeMonitor:
    def __init__(self) -> None:
        self.xid: int | None = None  # of the request
        self.changes = 0
        self._is_granted = self._is_paused = False
        self._lists: dict[bytes, int] = {}  # the hash of the last answer to each request

    @property
    def is_watching(self) -> bool:
        """A switch pauses its reports while too many of them are unread."""
        return self._is_granted and not self._is_paused

    def note_list(self, request: bytes, parts: list[bytes]) -> None:
        content = hash(tuple(part[8:] for part in parts))
        self.changes += content != self._lists.get(request)
        self._lists[request] = content

    def take(self, message: bytes) -> bool:
        """Whether the message was the flow monitor's."""
        if message[1] == _MULTIPART_REPLY:
            if message[8:10] != b"\xff\xff" or message[16:24] != _EXTENSION:
                return False
            self._is_granted |= int.from_bytes(message[4:8], "big") == self.xid
            self.changes += _is_news(message[24:])
            return True
        if message[1] == _EXPERIMENTER and message[8:16] in _PAUSES:
            self._is_paused = _PAUSES[message[8:16]]
            self.changes += 1
            return True
        return False


def _is_news(updates: bytes) -> bool:
    """Counters and other loose rules expire all the time, and none is ever put back."""
    at = 0
    while at + _UPDATE.size <= len(updates):
        length, event = _UPDATE.unpack_from(updates, at)
        if length < _UPDATE.size:
            return True
        if event != _OWN:
            cookie = int.from_bytes(updates[at : at + length][_COOKIE], "big")
            if event != _DELETED or stage_of(cookie) is not Stage.LOOSE:
                return True
        at += length
    return False
