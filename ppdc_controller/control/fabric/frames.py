"""The few frames that the controller reads and writes.

Only fixed-size headers are decoded: a host chooses every byte, and a full parser can be made to
loop.
"""

import hmac
import math
import socket
import struct
from functools import lru_cache
from typing import NamedTuple

from ppdc_controller.steering.fixed import BROADCAST, ECHO_CODE
from ppdc_controller.steering.pipeline import ETH_ARP, ETH_IP, ETH_IPV6, ETH_LLDP, ETH_MARKER
from ppdc_controller.steering.wiring import Port

CONTROLLER_MAC = "02:70:70:64:63:00"
CONTROLLER_IPV6 = "fe80::70:70ff:fe64:6300"
TOKEN_BYTES = 16
ARP = struct.Struct("!6sH6s4s6s4s")
ARP_FOR_IPV4 = bytes.fromhex("000108000604")
ICMP, UDP, ICMPV6 = 1, 17, 58
NEIGHBOUR_SOLICITATION, NEIGHBOUR_ADVERTISEMENT = 135, 136

_VLAN_1 = bytes.fromhex("81000001")
_MARKER_MAC = "02:70:70:64:63:01"
_NEAREST_BRIDGE = "01:80:c2:00:00:0e"  # LLDP's own address, which no bridge forwards
_FLOODED = "03:70:70:64:63:01"  # a group address, which every bridge does
_FLOODED_OCTETS = bytes.fromhex(_FLOODED.replace(":", ""))
# Routers, multicast routers, mDNS, LLMNR and DHCP agents.
_IDLE_GROUPS = "ff02::2", "ff02::16", "ff02::fb", "ff02::1:3", "ff02::1:2"
# Chassis id, port id, time to live, the signature as a port description.
_LLDP = struct.Struct("!HB16sHB8sHHH32s")
_STAMP = struct.Struct("!H16sH")  # the microsecond of sending as a system description, and the end
_PROBE = struct.Struct("!3x16s3x8s6x32s2x16s2x")  # the values in both


class Neighbour(NamedTuple):
    """ARP, or IPv6's neighbour discovery. The sender says that it has `ip`."""

    request: bool
    mac: str
    ip: str
    target: str
    to_controller: bool = False

    @property
    def is_idle_chatter(self) -> bool:
        return self.ip == "::" or not self.request


class Ip(NamedTuple):
    mac: str
    next_hop: str
    src: str
    dst: str
    protocol: int  # for IPv6, of the first header after its own
    identity: bytes  # IPv4's identification, or IPv6's flow label and length
    payload: bytes  # its start

    @property
    def signature(self) -> bytes:
        """What a router leaves unchanged, and a host that never saw the packet cannot guess."""
        return self.src.encode() + self.identity + self.payload[:2] + self.payload[4:6]

    @property
    def icmp(self) -> tuple[int, ...]:
        """The type and the code."""
        return tuple(self.payload[:2]) if self.protocol in (ICMP, ICMPV6) else ()

    @property
    def is_echo_for_controller(self) -> bool:
        return self.icmp == (129 if ":" in self.src else 0, ECHO_CODE)

    @property
    def is_dhcp_request(self) -> bool:
        return self._is_udp_to(67) and self.next_hop == BROADCAST

    @property
    def is_dhcp_reply(self) -> bool:
        return self._is_udp_to(68)

    @property
    def is_idle_chatter(self) -> bool:
        """What an IPv6 interface sends by itself."""
        return self.dst in _IDLE_GROUPS or self.dst.startswith("ff02::1:ff")

    def _is_udp_to(self, port: int) -> bool:
        return self.protocol == UDP and self.payload[2:4] == bytes([0, port]) and "." in self.src


class Lldp(NamedTuple):
    origin: Port
    sent: float = 0.0  # not signed, so believed only on a link, where no host can send
    flooded: bool = False  # so it may have crossed a bridge


class Marker(NamedTuple):
    token: bytes


def decode(frame: bytes, secret: bytes) -> Neighbour | Ip | Lldp | Marker | None:
    """None for anything else, including LLDP that this controller did not sign."""
    kind = int.from_bytes(frame[12:14], "big")
    if kind == ETH_LLDP:
        return _decode_lldp(frame, secret)
    start = 18 if frame[12:16] == _VLAN_1 else 14
    if int.from_bytes(frame[start - 2 : start], "big") == ETH_MARKER:
        return Marker(frame[start : start + TOKEN_BYTES])
    to, mac = frame[:6].hex(":"), frame[6:12].hex(":")
    if kind == ETH_IP and len(frame) >= 34 and frame[14] >> 4 == 4:
        src, dst = socket.inet_ntoa(frame[26:30]), socket.inet_ntoa(frame[30:34])
        is_later_fragment = int.from_bytes(frame[20:22], "big") & 0x1FFF
        payload = b"" if is_later_fragment else frame[14 + 4 * (frame[14] & 15) :][:64]
        return Ip(mac, to, src, dst, frame[23], frame[18:20], payload)
    if kind == ETH_IPV6 and len(frame) >= 54 and frame[14] >> 4 == 6:
        src, dst = _ipv6(frame[22:38]), _ipv6(frame[38:54])
        packet = Ip(mac, to, src, dst, frame[20], frame[16:20], frame[54:118])
        if packet.icmp == (NEIGHBOUR_SOLICITATION, 0) and len(frame) >= 78:
            return Neighbour(True, mac, src, _ipv6(frame[62:78]))
        if packet.icmp == (NEIGHBOUR_ADVERTISEMENT, 0) and len(frame) >= 78:
            return Neighbour(False, mac, _ipv6(frame[62:78]), dst, to == CONTROLLER_MAC)
        return packet
    if kind == ETH_ARP and len(frame) >= 14 + ARP.size:
        header, operation, sender, ip, _, target = ARP.unpack_from(frame, 14)
        if header == ARP_FOR_IPV4 and operation in (1, 2) and sender == frame[6:12]:
            addresses = socket.inet_ntoa(ip), socket.inet_ntoa(target)
            return Neighbour(operation == 1, mac, *addresses, to == CONTROLLER_MAC)
    return None


def _decode_lldp(frame: bytes, secret: bytes) -> Lldp | None:
    if len(frame) < 14 + _PROBE.size:
        return None
    dpid, number, signature, stamp = _PROBE.unpack_from(frame, 14)
    try:
        origin, sent = Port(int(dpid, 16), int(number, 16)), int(stamp, 16) / 1e6
    except ValueError:
        return None
    if hmac.compare_digest(signature, _signature(origin, secret)):
        return Lldp(origin, sent, frame[:6] == _FLOODED_OCTETS)
    return None


def speaker(packet: Neighbour | Ip | Lldp | None) -> str | None:
    """The sender's MAC address, unless any interface that is up would send this."""
    if isinstance(packet, Neighbour):
        return None if packet.ip == "::" else packet.mac
    return packet.mac if isinstance(packet, Ip) and not packet.is_idle_chatter else None


def is_host_address(ip: str) -> bool:
    if ":" in ip:
        return 0x100 <= int(ip.partition(":")[0] or "0", 16) < 0xFF00 and ip != CONTROLLER_IPV6
    return 0 < (first := int(ip.partition(".")[0])) < 224 and first != 127


def is_host_mac(mac: str) -> bool:
    return not int(mac[:2], 16) & 1 and mac not in (CONTROLLER_MAC, "00:00:00:00:00:00")


def lldp(origin: Port, secret: bytes, sent: float = 0.0, *, flooded: bool = False) -> bytes:
    frame = _signed(origin, secret) + _STAMP.pack(6 << 9 | 16, b"%016x" % math.ceil(sent * 1e6), 0)
    return readdress(frame, _FLOODED) if flooded else frame


@lru_cache(maxsize=65536)
def _signed(origin: Port, secret: bytes) -> bytes:
    def tlv(kind: int, length: int) -> int:
        return kind << 9 | length

    local = 7
    return ethernet(_NEAREST_BRIDGE, CONTROLLER_MAC, ETH_LLDP) + _LLDP.pack(
        *(tlv(1, 17), local, b"%016x" % origin.switch),
        *(tlv(2, 9), local, b"%08x" % origin.number),
        *(tlv(3, 2), 120),
        *(tlv(4, 32), _signature(origin, secret)),
    )


def marker(token: bytes, *, tagged: bool) -> bytes:
    """Links carry tagged frames and VNFs untagged ones. Which tag it is does not matter."""
    frame = ethernet(_FLOODED if tagged else _MARKER_MAC, CONTROLLER_MAC, ETH_MARKER) + token
    return (frame[:12] + _VLAN_1 * tagged + frame[12:]).ljust(60, b"\0")


def readdress(frame: bytes, mac: str) -> bytes:
    return octets(mac) + frame[6:]


def _ipv6(packed: bytes) -> str:
    return socket.inet_ntop(socket.AF_INET6, packed)


def ethernet(dst: str, src: str, kind: int) -> bytes:
    return octets(dst) + octets(src) + kind.to_bytes(2, "big")


def octets(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


@lru_cache(maxsize=65536)
def _signature(origin: Port, secret: bytes) -> bytes:
    return hmac.digest(secret, b"%x:%x" % origin, "sha256")[:16].hex().encode()
