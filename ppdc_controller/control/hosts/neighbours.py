"""The frames with which the controller asks after hosts and answers for them, in both families."""

import socket
import struct

from ppdc_controller.control.fabric.frames import (
    ARP,
    ARP_FOR_IPV4,
    CONTROLLER_IPV6,
    CONTROLLER_MAC,
    ICMP,
    ICMPV6,
    NEIGHBOUR_ADVERTISEMENT,
    NEIGHBOUR_SOLICITATION,
    Ip,
    Neighbour,
    ethernet,
    octets,
)
from ppdc_controller.steering.fixed import BROADCAST, ECHO_CODE, LARGE_ECHO_DSCP
from ppdc_controller.steering.pipeline import ETH_ARP, ETH_IP, ETH_IPV6
from ppdc_controller.steering.wiring import Host

_ALL_NODES = "33:33:00:00:00:01", "ff02::1"
_ROUTER, _SOLICITED, _OVERRIDE = 0x80, 0x40, 0x20
_EXPERIMENT = 253  # an IP protocol that no host speaks


def probe(ip: str) -> bytes:
    """Asks who has `ip`. The ARP form has no sender address (RFC 5227), so nobody caches it."""
    if ":" not in ip:
        return _arp(1, CONTROLLER_MAC, "0.0.0.0", BROADCAST, ip)
    tail = _packed(ip)[-3:]
    group = socket.inet_ntop(socket.AF_INET6, _packed("ff02::1:ff00:0")[:-3] + tail)
    body = bytes(4) + _packed(ip) + b"\1\1" + octets(CONTROLLER_MAC)
    ends = CONTROLLER_MAC, f"33:33:ff:{tail.hex(':')}", CONTROLLER_IPV6, group
    return _icmp(*ends, NEIGHBOUR_SOLICITATION, 0, body)


def question(ip: str, asker: Host) -> bytes:
    """An ARP request as if from a host. Reverse-path filters apply to it, unlike to a probe."""
    return _arp(1, asker.mac, asker.ip, BROADCAST, ip)


def answer(ip: str, mac: str, question: Neighbour, *, is_router: bool = False) -> bytes:
    if ":" not in ip:
        return _arp(2, mac, ip, question.mac, question.ip)
    if question.ip == "::":
        return _advertise(ip, mac, *_ALL_NODES, is_router * _ROUTER)
    return _advertise(ip, mac, question.mac, question.ip, is_router * _ROUTER | _SOLICITED)


def announcement(host: Host, *, is_router: bool) -> bytes:
    """Corrects the caches that hold this address, and adds it to none."""
    if ":" in host.ip:
        return _advertise(host.ip, host.mac, *_ALL_NODES, is_router * _ROUTER)
    return _arp(1, host.mac, host.ip, BROADCAST, host.ip)


def echo(host: Host, peer: str, token: bytes) -> bytes:
    """A ping as if from `peer`. The reply keeps the code, by which switches report it."""
    kind = 128 if ":" in peer else 8
    return _icmp(CONTROLLER_MAC, host.mac, peer, host.ip, kind, ECHO_CODE, bytes(12) + token)


def large_echo(host: Host, peer: str, token: bytes, size: int) -> bytes:
    """An IPv4 `echo` of this many bytes. The reply keeps the DSCP, in every fragment."""
    head, body = bytes([8, ECHO_CODE]), token.rjust(size - 24, b"\0")
    data = head + _checksum(head + body + bytes(size % 2)) + body
    return _ip(CONTROLLER_MAC, host.mac, peer, host.ip, ICMP, data, 255, LARGE_ECHO_DSCP)


def echo_reply(through: Host, dst: str, token: bytes) -> bytes:
    """For a router to forward. Switches report it wherever it comes back, so no host sees it."""
    kind = 129 if ":" in dst else 0
    return _icmp(CONTROLLER_MAC, through.mac, through.ip, dst, kind, ECHO_CODE, bytes(12) + token)


def expiring(packet: Ip) -> bytes:
    """An empty packet on the same way, which makes a router there send "time exceeded"."""
    return _ip(CONTROLLER_MAC, packet.next_hop, packet.src, packet.dst, _EXPERIMENT, bytes(26), 1)


def _advertise(ip: str, mac: str, to_mac: str, to_ip: str, flags: int) -> bytes:
    body = bytes([flags | _OVERRIDE, 0, 0, 0]) + _packed(ip) + b"\2\1" + octets(mac)
    return _icmp(mac, to_mac, ip, to_ip, NEIGHBOUR_ADVERTISEMENT, 0, body)


def _arp(operation: int, mac: str, ip: str, to_mac: str, to_ip: str) -> bytes:
    target = bytes(6) if operation == 1 else octets(to_mac)
    body = ARP.pack(ARP_FOR_IPV4, operation, octets(mac), _packed(ip), target, _packed(to_ip))
    return (ethernet(to_mac, mac, ETH_ARP) + body).ljust(60, b"\0")


def _icmp(mac: str, to_mac: str, src: str, dst: str, kind: int, code: int, body: bytes) -> bytes:
    head, pseudo, protocol = bytes([kind, code]), b"", ICMP
    if ":" in src:
        protocol = ICMPV6
        pseudo = _packed(src) + _packed(dst) + struct.pack("!II", 4 + len(body), protocol)
    return _ip(mac, to_mac, src, dst, protocol, head + _checksum(pseudo + head + body) + body, 255)


def _ip(
    mac: str, to_mac: str, src: str, dst: str, protocol: int, data: bytes, ttl: int, dscp: int = 0
) -> bytes:
    ends = _packed(src) + _packed(dst)
    if ":" in src:
        head = struct.pack("!IHBB", 6 << 28, len(data), protocol, ttl)
        return ethernet(to_mac, mac, ETH_IPV6) + head + ends + data
    head = struct.pack("!BBH4xBB", 0x45, dscp << 2, 20 + len(data), ttl, protocol)
    return ethernet(to_mac, mac, ETH_IP) + head + _checksum(head + ends) + ends + data


def _checksum(data: bytes) -> bytes:
    """The Internet checksum, of an even number of bytes."""
    return (-int.from_bytes(data, "big") % 0xFFFF).to_bytes(2, "big")


def _packed(ip: str) -> bytes:
    return socket.inet_pton(socket.AF_INET6 if ":" in ip else socket.AF_INET, ip)
