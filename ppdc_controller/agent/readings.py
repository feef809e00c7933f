"""What the kernel counts for an instance. Each `Netlink` here was opened in its namespace."""

import socket
from collections import Counter
from pathlib import Path

from ppdc_controller.agent.netlink import Netlink, attributes, fields
from ppdc_controller.vnf.protocol import Conntrack

_GET_RULES, _GET_GENERATION = 0x0A07, 0x0A10
_GET_CONNTRACK_CPUS, _GET_CONNTRACK = 0x104, 0x105
_EXPRESSIONS, _COMMENT = 4, 7  # of a rule
_DROPPED = 10  # of a processor's conntrack statistics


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


def rule_expressions(link: Netlink) -> set[str]:
    """The kinds of expression that the rules use, such as `ct`."""
    rules = map(fields, link.dump(_GET_RULES, socket.AF_UNSPEC))
    used = (each for rule in rules for _, each in attributes(rule.get(_EXPRESSIONS, b"")))
    return {fields(each)[1].rstrip(b"\0").decode() for each in used}


def interface_counts() -> dict[str, tuple[int, int, int, int]]:
    """Bytes and packets received, then sent, by each interface of this thread's namespace."""
    found = {}
    for line in Path("/proc/thread-self/net/dev").read_text(errors="replace").splitlines()[2:]:
        name, _, rest = line.rpartition(":")
        counts = [int(each) for each in rest.split()]
        found[name.strip()] = counts[0], counts[1], counts[8], counts[9]
    return found
