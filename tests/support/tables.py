"""Fills an instance's table of connections by netlink, which takes no packets and little time."""

import socket
import struct

from ppdc_controller.agent.netlink import CREATE, Netlink, attribute, request
from ppdc_controller.agent.system import namespace_of
from ppdc_controller.vnf_types.conntrack.translations import translation
from tests.support.agent_rig import B
from tests.support.translators import PUBLIC, SERVICE

_ESTABLISHED = attribute(4, attribute(1, attribute(1, b"\x03"), nested=True), nested=True)
_ASSURED_FOR_AN_HOUR = attribute(3, struct.pack("!I", 14)) + attribute(7, struct.pack("!I", 3600))


def _tuple(src, dst, src_port, dst_port):
    ends = attribute(1, socket.inet_aton(src)) + attribute(2, socket.inet_aton(dst))
    ports = attribute(1, bytes([socket.IPPROTO_TCP]))
    ports += attribute(2, struct.pack("!H", src_port)) + attribute(3, struct.pack("!H", dst_port))
    return attribute(1, ends, nested=True) + attribute(2, ports, nested=True)


def _connection(kind, number):
    client, port, service = f"10.8.{number % 200}.1", 1024 + number % 50_000, 80 + number // 50_000
    original = _tuple(client, SERVICE if kind == "balancer" else B, port, service)
    reply = _tuple(B, PUBLIC if kind == "nat" else client, service, port)
    way_back = (
        attribute(2, reply, nested=True) if kind == "firewall" else translation(original, reply)
    )
    body = attribute(1, original, nested=True) + way_back + _ASSURED_FOR_AN_HOUR + _ESTABLISHED
    return request(0x100, socket.AF_INET, body, CREATE)


def fill(agent, instance, count):
    """With established TCP connections, translated as its type would."""
    entry = agent.entry(instance)
    with namespace_of(entry["pid"]), Netlink() as link:
        link.change([_connection(entry["type"], number) for number in range(count)])


def entries(agent, instance):
    return int(agent.inside(instance, "conntrack", "-C"))
