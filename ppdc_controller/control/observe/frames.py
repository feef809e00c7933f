"""The few frames that the controller reads and writes.

Only fixed-size headers are decoded: a host chooses every byte, and a full parser can be made to
loop.
"""

import hmac
import socket
import struct
from functools import lru_cache
from typing import NamedTuple

from ppdc_controller.steering.pipeline import ETH_ARP, ETH_IP, ETH_LLDP, ETH_MARKER
from ppdc_controller.steering.wiring import Host, Port

CONTROLLER_MAC = "02:70:70:64:63:00"
BROADCAST = "ff:ff:ff:ff:ff:ff"
NO_ADDRESS = "0.0.0.0"
TOKEN_BYTES = 16

_ARP = struct.Struct("!6sH6s4s6s4s")
_ARP_FOR_IPV4 = bytes.fromhex("000108000604")
_VLAN_1 = bytes.fromhex("81000001")
_MARKER_MAC = "02:70:70:64:63:01"
_REQUEST, _REPLY = 1, 2
# Chassis id, port id, time to live, the signature as a port description, end.
_LLDP = struct.Struct("!HB16sHB8sHHH32sH")


class Arp(NamedTuple):
    request: bool
    mac: str
    ip: str
    target: str


class Ipv4(NamedTuple):
    mac: str
    src: str
    dst: str


class Lldp(NamedTuple):
    origin: Port


class Marker(NamedTuple):
    token: bytes


def decode(frame: bytes, secret: bytes) -> Arp | Ipv4 | Lldp | Marker | None:
    """None for anything else, including LLDP that this controller did not sign."""
    kind = int.from_bytes(frame[12:14], "big")
    start = 18 if frame[12:16] == _VLAN_1 else 14
    if int.from_bytes(frame[start - 2 : start], "big") == ETH_MARKER:
        return Marker(frame[start : start + TOKEN_BYTES])
    if kind == ETH_IP and len(frame) >= 34 and frame[14] >> 4 == 4:
        return Ipv4(
            frame[6:12].hex(":"), socket.inet_ntoa(frame[26:30]), socket.inet_ntoa(frame[30:34])
        )
    if kind == ETH_ARP and len(frame) >= 14 + _ARP.size:
        header, operation, mac, ip, _, target = _ARP.unpack_from(frame, 14)
        if header == _ARP_FOR_IPV4 and operation in (_REQUEST, _REPLY) and mac == frame[6:12]:
            return Arp(
                operation == _REQUEST, mac.hex(":"), socket.inet_ntoa(ip), socket.inet_ntoa(target)
            )
    if kind == ETH_LLDP and len(frame) >= 14 + _LLDP.size:
        fields = _LLDP.unpack_from(frame, 14)
        try:
            origin = Port(int(fields[2], 16), int(fields[5], 16))
        except ValueError:
            return None
        if hmac.compare_digest(fields[9], _signature(origin, secret)):
            return Lldp(origin)
    return None


def is_host_address(ip: str) -> bool:
    return 0 < (first := int(ip.partition(".")[0])) < 224 and first != 127


def is_host_mac(mac: str) -> bool:
    return not int(mac[:2], 16) & 1 and mac not in (CONTROLLER_MAC, "00:00:00:00:00:00")


@lru_cache(maxsize=65536)
def lldp(origin: Port, secret: bytes) -> bytes:
    def tlv(kind: int, length: int) -> int:
        return kind << 9 | length

    local = 7
    return _ethernet("01:80:c2:00:00:0e", CONTROLLER_MAC, ETH_LLDP) + _LLDP.pack(
        *(tlv(1, 17), local, b"%016x" % origin.switch),
        *(tlv(2, 9), local, b"%08x" % origin.number),
        *(tlv(3, 2), 120),
        *(tlv(4, 32), _signature(origin, secret)),
        0,
    )


def marker(token: bytes, *, tagged: bool) -> bytes:
    """Links carry tagged frames and VNFs untagged ones. Which tag it is does not matter."""
    frame = _ethernet(_MARKER_MAC, CONTROLLER_MAC, ETH_MARKER) + token
    return (frame[:12] + _VLAN_1 * tagged + frame[12:]).ljust(60, b"\0")


def arp_probe(ip: str) -> bytes:
    """Asks who has `ip` with no sender address (RFC 5227), so no ARP cache learns from it."""
    return _arp(_REQUEST, CONTROLLER_MAC, NO_ADDRESS, BROADCAST, ip)


def arp_reply(owner: Host, question: Arp) -> bytes:
    return _arp(_REPLY, owner.mac, owner.ip, question.mac, question.ip)


def readdress(frame: bytes, mac: str) -> bytes:
    return _octets(mac) + frame[6:]


def _arp(operation: int, mac: str, ip: str, to_mac: str, to_ip: str) -> bytes:
    target = bytes(6) if operation == _REQUEST else _octets(to_mac)
    body = _ARP.pack(
        _ARP_FOR_IPV4,
        operation,
        _octets(mac),
        socket.inet_aton(ip),
        target,
        socket.inet_aton(to_ip),
    )
    return (_ethernet(to_mac, mac, ETH_ARP) + body).ljust(60, b"\0")


def _ethernet(dst: str, src: str, kind: int) -> bytes:
    return _octets(dst) + _octets(src) + kind.to_bytes(2, "big")


def _octets(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


@lru_cache(maxsize=65536)
def _signature(origin: Port, secret: bytes) -> bytes:
    return hmac.digest(secret, b"%x:%x" % origin, "sha256")[:16].hex().encode()
