"""Reads which of a balancer's backends are dead, and which still have connections."""

import socket
import struct
from collections.abc import Iterable

from ppdc_controller.agent.netlink import Netlink, attribute, attributes, fields
from ppdc_controller.model.match import PROTOCOLS
from ppdc_controller.vnf_types.conntrack.translations import addresses

_GET_ELEMENTS, _GET_CONNECTIONS = 0x0A0D, 0x101
_ORIGINAL, _REPLY, _PROTOCOL_STATE, _TCP, _TCP_STATE = 1, 2, 4, 1, 1
_TIME_WAIT, _RESET = 7, 8
_DEAD_SET = attribute(1, b"balance\0") + attribute(2, b"dead\0")
_DEAD_KEY = struct.Struct("!4sB3xH2x")
_MOST_SERVICES = 8  # of a backend, since a port scan marks every closed port
_NAMES = {number: name for name, number in PROTOCOLS.items()}


def dead_backends(link: Netlink) -> dict[str, list[str]]:
    """The services, such as tcp/80, for which a balancer now leaves each backend out."""
    keys = [
        _DEAD_KEY.unpack(fields(fields(element)[1])[1])
        for message in link.dump(_GET_ELEMENTS, socket.AF_INET, _DEAD_SET)
        for _, element in attributes(fields(message).get(3, b""))
    ]
    found: dict[str, list[str]] = {}
    for address, protocol, port in sorted(keys):
        services = found.setdefault(socket.inet_ntoa(address), [])
        if len(services) < _MOST_SERVICES:
            services.append(f"{_NAMES.get(protocol, protocol)}/{port}")
    return found


def open_connections(link: Netlink, backends: Iterable[str]) -> dict[str, int]:
    """Those that the balancer gave to each. A UDP flow is open until its entry expires."""
    counts = dict.fromkeys(backends, 0)
    for entry in map(fields, link.dump(_GET_CONNECTIONS, socket.AF_INET)):
        called, answering = addresses(entry[_ORIGINAL])[1], addresses(entry[_REPLY])[0]
        if called != answering and (backend := socket.inet_ntoa(answering)) in counts:
            tcp = fields(entry.get(_PROTOCOL_STATE, b"")).get(_TCP)
            counts[backend] += not tcp or fields(tcp)[_TCP_STATE][0] not in (_TIME_WAIT, _RESET)
    return counts
