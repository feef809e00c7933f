"""Reads the packet that an ICMP error quotes. A host chooses every byte of it."""

import socket
import struct

from ppdc_controller.steering.icmp_errors import Header

_ETHERNET, _ICMP = 14, 8  # the lengths of these headers
_WITH_PORTS = 6, 17, 132
_FRAGMENT, _AUTHENTICATION = 44, 51
_EXTENSIONS = 0, 43, _FRAGMENT, _AUTHENTICATION, 60
_MOST_EXTENSIONS = 8


def quoted(frame: bytes) -> Header | None:
    """None unless the quote shows its connection and the error goes to that packet's source."""
    try:
        error, message = _split(frame[_ETHERNET:])
        packet, payload = _split(message[_ICMP:])
        if packet.protocol in _WITH_PORTS:
            packet = Header(*packet[:3], *struct.unpack_from("!HH", payload))
    except (ValueError, IndexError, struct.error):
        return None
    return packet if packet.src == error.dst else None


def _split(packet: bytes) -> tuple[Header, bytes]:
    """The IP header and the payload. Raises ValueError for a fragment that is not the first."""
    if packet[0] >> 4 == 4:
        length, offset, protocol, *ends = struct.unpack_from("!2xH2xHxB2x4s4s", packet)
        start = 4 * (packet[0] & 15)
        if start < 20 or offset & 0x1FFF:
            raise ValueError
        src, dst = map(socket.inet_ntoa, ends)
        return Header(src, dst, protocol), packet[start : length or None]
    if packet[0] >> 4 != 6:
        raise ValueError
    length, protocol, *ends = struct.unpack_from("!4xHBx16s16s", packet)
    src, dst = (socket.inet_ntop(socket.AF_INET6, end) for end in ends)
    rest = packet[40:][: length or None]
    for _ in range(_MOST_EXTENSIONS):
        if protocol not in _EXTENSIONS:
            return Header(src, dst, protocol), rest
        following, size, offset = struct.unpack_from("!BBH", rest)
        if protocol == _FRAGMENT and offset >> 3:
            raise ValueError
        size = {_FRAGMENT: 8, _AUTHENTICATION: 4 * size + 8}.get(protocol, 8 * size + 8)
        protocol, rest = following, rest[size:]
    raise ValueError
