"""What the kernel counts for an instance. Each `Netlink` here was opened in its namespace."""

import socket
import struct
from collections import Counter
from pathlib import Path

from ppdc_controller.agent.netlink import Netlink, attribute, attributes, fields
from ppdc_controller.model.match import PROTOCOLS
from ppdc_controller.vnf.protocol import Conntrack

_GET_RULES, _GET_ELEMENTS, _GET_GENERATION = 0x0A07, 0x0A0D, 0x0A10
_GET_CONNTRACK_CPUS, _GET_CONNTRACK = 0x104, 0x105
_EXPRESSIONS, _COMMENT = 4, 7  # of a rule
_DROPPED = 10  # of a processor's conntrack statistics
_DEAD_SET = attribute(1, b"balance\0") + attribute(2, b"dead\0")
_DEAD_KEY = struct.Struct("!4sB3xH2x")
_MOST_SERVICES = 8  # of a backend, since a port scan marks every closed port
_NAMES = {number: name for name, number in PROTOCOLS.items()}


def _number(data: bytes) -> int:
    return int.from_bytes(data, "big")


def ruleset_generation(link: Netlink) -> int:
    return _number(link.get(_GET_GENERATION)[1])


def conntrack(link: Netlink) -> Conntrack:
    found = link.get(_GET_CONNTRACK)
    return Conntrack(entries=_number(found[1]), limit=_number(found.get(2, b"")))


def conntrack_drops(link: Netlink) -> int:
    """Packets that were dropped for want of room in the table."""
    processors = link.dump(_GET_CONNTRACK_CPUS, socket.AF_UNSPEC)
    return sum(_number(fields(each).get(_DROPPED, b"")) for each in processors)


def rule_packets(link: Netlink) -> dict[str, int]:
    """The counts of the rules that have a counter and a comment, summed by comment."""
    packets: Counter[str] = Counter()
    for rule in map(fields, link.dump(_GET_RULES, socket.AF_UNSPEC)):
        if not (note := rule.get(_COMMENT)):
            continue
        comment = note[2 : 1 + note[1]].decode(errors="replace")  # after its type and length
        for expression in (fields(each) for _, each in attributes(rule[_EXPRESSIONS])):
            if expression[1] == b"counter\0":
                packets[comment] += _number(fields(expression[2])[2])
    return dict(packets)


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


def interface_counts() -> dict[str, tuple[int, int, int, int]]:
    """Bytes and packets received, then sent, by each interface of this thread's namespace."""
    found = {}
    for line in Path("/proc/thread-self/net/dev").read_text(errors="replace").splitlines()[2:]:
        name, _, rest = line.rpartition(":")
        counts = [int(each) for each in rest.split()]
        found[name.strip()] = counts[0], counts[1], counts[8], counts[9]
    return found
