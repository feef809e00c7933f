"""A second try for TCP packets that reach a firewall before their connection's state does.

During a flip a SYN may pass one instance and its answer reach the other microseconds later.
Without this, TCP would wait a second or three to send the answer again.
"""

import errno
import socket
from contextlib import suppress

from ppdc_controller.agent.function import Function, Scope
from ppdc_controller.agent.netlink import ACK, Netlink, attribute, fields, request
from ppdc_controller.agent.sandbox import FIRST_INDEX

# A log group has one listener, so each carry takes its own. An unheard group costs nothing.
_GROUPS = range(16)
RULES = "\n".join(f"log group {group} queue-threshold 1" for group in _GROUPS)

_PACKET, _CONFIGURE = 0x400, 0x401
_BIND = attribute(1, b"\x01")
_PORT, _PAYLOAD, _ETHERNET = 6, 9, 16
_TURN = 100
_MEMORY = 10_000


class Retry:
    def __init__(self, firewall: Function, scope: Scope, log: Netlink) -> None:
        self.log, self._outside, self._scope = log, firewall.outside, scope
        self._tried: set[int] = set()
        for group in _GROUPS:
            log.send(request(_CONFIGURE, socket.AF_UNSPEC, _BIND, ACK, group))
            if not next(log.read()).error:
                break
        log.setblocking(False)

    def refused(self) -> list[tuple[bytes, str]]:
        """Frames that were dropped for the first time, and the interface that leads back in."""
        frames = []
        try:
            for _ in range(_TURN):
                for message in self.log.read():
                    if message.kind == _PACKET and (frame := self._frame(fields(message.body))):
                        frames.append(frame)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.ENOBUFS):
                raise
        return frames

    def _frame(self, record: dict[int, bytes]) -> tuple[bytes, str] | None:
        if not record.keys() >= {_PORT, _PAYLOAD, _ETHERNET}:
            return None
        packet = record[_PAYLOAD]
        if hash(packet) in self._tried or not self._scope.covers(packet[12:16], packet[16:20]):
            return None
        if len(self._tried) >= _MEMORY:
            self._tried.clear()
        self._tried.add(hash(packet))
        port = int.from_bytes(record[_PORT], "big") - FIRST_INDEX
        return record[_ETHERNET] + packet, self._outside[port]


def resend(wire: socket.socket, frames: list[tuple[bytes, str]]) -> None:
    """The frames meet the firewall's rules again, like any others."""
    for frame, interface in frames:
        with suppress(OSError):
            wire.sendto(frame, (interface, 0x0800))
