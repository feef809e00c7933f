"""A second try for packets that reach an instance before their connection's state does.

During a flip a SYN may pass one instance and its answer reach the other microseconds later.
Without this, TCP would wait a second or three to send the answer again.
"""

import errno
import socket

from ppdc_controller.agent.netlink import ACK, Netlink, attribute, fields, request
from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.agent.runtime.sandbox import FIRST_INDEX
from ppdc_controller.agent.transfer.half import PairFilter
from ppdc_controller.vnf_types.conntrack.rules import RETRY_GROUPS

_PACKET, _CONFIGURE = 0x400, 0x401
_BIND = attribute(1, b"\x01")
_INTERFACE, _BRIDGE_PORT, _PAYLOAD, _ETHERNET = 4, 6, 9, 16
_MAX_READS = 100
_MAX_TRIED = 10_000


class Retry:
    def __init__(self, vnf: RunningVnf, traffic: PairFilter, log: Netlink) -> None:
        self.log, self._outside, self._traffic = log, vnf.outside, traffic
        self._tried: set[int] = set()
        for group in RETRY_GROUPS:
            log.send(request(_CONFIGURE, socket.AF_UNSPEC, _BIND, ACK, group))
            if not next(log.read()).error:
                break
        log.setblocking(False)

    def refused(self) -> list[tuple[bytes, str]]:
        """Frames that were dropped for the first time, and the interface that leads back in."""
        frames = []
        try:
            for _ in range(_MAX_READS):
                for message in self.log.read():
                    if message.kind == _PACKET and (frame := self._frame(fields(message.body))):
                        frames.append(frame)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.ENOBUFS):
                raise
        return frames

    def _frame(self, record: dict[int, bytes]) -> tuple[bytes, str] | None:
        if not record.keys() >= {_INTERFACE, _PAYLOAD, _ETHERNET}:
            return None
        packet = record[_PAYLOAD]
        is_ipv6 = packet[0] >> 4 == 6
        ends = (packet[8:24], packet[24:40]) if is_ipv6 else (packet[12:16], packet[16:20])
        if hash(packet) in self._tried or not self._traffic.covers(*ends):
            return None
        if len(self._tried) >= _MAX_TRIED:
            self._tried.clear()
        self._tried.add(hash(packet))
        port = int.from_bytes(record.get(_BRIDGE_PORT, record[_INTERFACE]), "big") - FIRST_INDEX
        if port not in (0, 1):  # an interface that a program has made
            return None
        return record[_ETHERNET] + packet, self._outside[port]
