"""IP packets, and ICMP errors about them, byte by byte."""

import struct
from ipaddress import ip_address


def _checksum(data):
    total = sum(struct.unpack(f"!{(len(data) + 1) // 2}H", data + bytes(len(data) % 2)))
    return struct.pack("!H", -total % 0xFFFF)


def ip(src, dst, protocol, payload):
    ends = ip_address(src).packed + ip_address(dst).packed
    if ":" in src:
        return struct.pack("!IHBB", 6 << 28, len(payload), protocol, 64) + ends + payload
    start = struct.pack("!BxH4xBB", 0x45, 20 + len(payload), 64, protocol)
    return start + _checksum(start + ends) + ends + payload


def packet(src, dst, protocol, src_port, dst_port):
    return ip(src, dst, protocol, struct.pack("!HHH2x", src_port, dst_port, 8))


def error_about(quote, src, dst=None):
    """Port unreachable, by default to the quote's source. Only for IPv4 is the checksum right."""
    if ":" in src:
        return ip(src, dst or str(ip_address(quote[8:24])), 58, b"\x01\x04" + bytes(6) + quote)
    message = b"\x03\x03" + _checksum(b"\x03\x03" + quote) + bytes(4) + quote
    return ip(src, dst or str(ip_address(quote[12:16])), 1, message)
