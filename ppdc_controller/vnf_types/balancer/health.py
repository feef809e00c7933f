"""Reads which backends a balancer's rules have found dead."""

import socket
import struct

from ppdc_controller.agent.netlink import Netlink, attribute, attributes, fields
from ppdc_controller.model.match import PROTOCOLS

_GET_ELEMENTS = 0x0A0D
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
