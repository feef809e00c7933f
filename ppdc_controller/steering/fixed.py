"""The rules that do not depend on where the VNFs are."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

from ppdc_controller.steering.icmp_errors import error_rules
from ppdc_controller.steering.pipeline import (
    COUNTER_IDLE_SECONDS,
    ETH_ARP,
    ETH_IP,
    ETH_IPV6,
    ETH_LLDP,
    ETH_MARKER,
    HEADERS_ONLY,
    IN_PORT,
    LONGEST_PACKET,
    TAGGED,
    UNTAGGED,
    WHOLE_PACKET,
    Meter,
    Priority,
    Stage,
    Table,
)
from ppdc_controller.steering.rules import Rule, address_fields, match

BROADCAST = "ff:ff:ff:ff:ff:ff"
ECHO_CODE = 0x70  # of the controller's pings; ordinary ones have 0
LARGE_ECHO_DSCP = 59  # one of those for local use
REPORT = "controller", HEADERS_ONLY
_MULTICAST = ("01:00:00:00:00:00", "01:00:00:00:00:00")
_UNICAST = ("00:00:00:00:00:00", "01:00:00:00:00:00")
_PUNT = (("controller", WHOLE_PACKET),)


def punt(priority: int, meter: Meter = Meter.HOSTS, **fields: Any) -> Rule:
    """Sends untagged frames to the controller."""
    return Rule(Table.ADMIT, priority, match(vlan_vid=UNTAGGED, **fields), _PUNT, meter=meter)


def intercept(stage: Stage = Stage.PASSIVE, **fields: Any) -> Rule:
    """Takes these frames from known hosts too. Its cookie tells the controller so."""
    whole = (("controller", LONGEST_PACKET),)
    return replace(punt(Priority.CONTROL, **fields), actions=whole, stage=stage)


MARKER = Rule(Table.STOP, Priority.HIGH, match(eth_type=ETH_MARKER), _PUNT)
"""Only a tagged frame gets this far, so no host can send a marker."""

MARKER_OVERRIDES = tuple(
    Rule(Table.STOP, Priority.LINK, MARKER.match, (("controller", size),), stage=Stage.LOOSE)
    for size in (HEADERS_ONLY, HEADERS_ONLY + 1)
)
"""They do what MARKER does. A packet-in's cookie tells which of the three a marker met."""

_MISSES: dict[Table, dict[str, Any]] = {
    Table.COUNT: {"goto": Table.ENTER},
    Table.STOP: {"goto": Table.FORWARD},
    Table.ROUTE: {"actions": _PUNT, "meter": Meter.HOSTS},
    Table.DELIVER: {"actions": _PUNT, "meter": Meter.HOSTS},
}

BASE = (
    punt(Priority.DISCOVERY, Meter.DISCOVERY, eth_type=ETH_LLDP),
    punt(Priority.LOW, eth_type=ETH_ARP),
    punt(Priority.LOW, eth_type=ETH_IP),
    Rule(Table.ADMIT, Priority.HIGH, match(vlan_vid=UNTAGGED, eth_type=ETH_IP, eth_dst=_MULTICAST)),
    MARKER,
    *(Rule(table, Priority.MISS, **_MISSES.get(table, {})) for table in Table),
)
"""On every switch from the moment it connects: enough to discover the network, and to drop."""


ARP_REFRESH = Rule(
    Table.ADMIT,
    Priority.NORMAL,
    match(vlan_vid=UNTAGGED, eth_type=ETH_ARP, eth_dst=_UNICAST, arp_op=1),
    (
        ("move", "eth_src", "arp_tha", 48),
        ("move", "eth_dst", "arp_sha", 48),
        ("move", "arp_sha", "eth_src", 48),
        ("move", "arp_tha", "eth_dst", 48),
        ("move", "arp_tpa", "reg0", 32),
        ("move", "arp_spa", "arp_tpa", 32),
        ("move", "reg0", "arp_spa", 32),
        ("set", "arp_op", 2),
        ("output", IN_PORT),
    ),
    stage=Stage.LOOSE,
)
"""The switch itself tells a host that its ARP entry still holds, so flows outlast the controller.

The controller corrects entries when an address moves. Only Open vSwitch can move fields.
"""

_ECHO_REPLIES = (
    {"eth_type": ETH_IP, "ip_proto": 1, "icmpv4_type": 0, "icmpv4_code": ECHO_CODE},
    {"eth_type": ETH_IPV6, "ip_proto": 58, "icmpv6_type": 129, "icmpv6_code": ECHO_CODE},
)
OPTIONAL = ARP_REFRESH, *(intercept(Stage.LOOSE, **f) for f in _ECHO_REPLIES)
"""A switch that refuses one of these does without."""

LARGE_ECHO_REPLIES = replace(
    intercept(Stage.LOOSE, eth_type=ETH_IP, ip_proto=1, ip_dscp=LARGE_ECHO_DSCP), hard_timeout=3
)
"""Written while a host's MTU is measured. Fragments show no ICMP code, and would enter a chain."""

_DROPPED = {
    "broadcast": (Priority.BROADCAST, match(vlan_vid=UNTAGGED, eth_type=ETH_IP, eth_dst=BROADCAST)),
    "multicast": (
        Priority.MULTICAST,
        match(vlan_vid=UNTAGGED, eth_type=ETH_IP, eth_dst=_MULTICAST),
    ),
    "ipv6_multicast": (
        Priority.MULTICAST,
        match(vlan_vid=UNTAGGED, eth_type=ETH_IPV6, eth_dst=_MULTICAST),
    ),
    "ipv6": (Priority.UNCARRIED, match(vlan_vid=UNTAGGED, eth_type=ETH_IPV6)),
    "vlan": (Priority.UNCARRIED, match(vlan_vid=(TAGGED, TAGGED))),
    "protocol": (Priority.LAST, ()),
}
DROP_REPORTS = {
    reason: Rule(
        *(Table.ADMIT, *where, (("controller", length),)), meter=Meter.DROPS, stage=Stage.LOOSE
    )
    for length, (reason, where) in enumerate(_DROPPED.items(), start=128)
}
"""For switches with meters. Each counts one kind of drop; the length gives it its own cookie."""


@lru_cache(maxsize=4096)
def fabric_port(number: int) -> tuple[Rule, Rule]:
    """Tagged packets may enter, and LLDP passes no meter that a host could exhaust."""
    tagged = match(in_port=number, vlan_vid=(TAGGED, TAGGED))
    lldp = match(in_port=number, vlan_vid=UNTAGGED, eth_type=ETH_LLDP)
    return (
        Rule(Table.ADMIT, Priority.NORMAL, tagged, goto=Table.STOP),
        Rule(Table.ADMIT, Priority.LINK, lldp, _PUNT),
    )


FLOOD = "group_bit", 1
"""Makes a bridge flood the frame. A chain may take one sender's frames over a link both ways, so a
bridge would learn that sender on the wrong side, and drop the replies."""


@lru_cache(maxsize=4096)
def end_flood(number: int) -> Rule:
    """Undoes FLOOD. Hosts' multicast is never tagged, so the bit means nothing else."""
    fields = match(in_port=number, vlan_vid=(TAGGED, TAGGED), eth_dst=_MULTICAST)
    return Rule(Table.ADMIT, Priority.HIGH, fields, (("group_bit", 0),), Table.STOP)


@lru_cache(maxsize=4096)
def vnf_marker(port: int) -> Rule:
    fields = match(in_port=port, vlan_vid=UNTAGGED, eth_type=ETH_MARKER)
    return Rule(Table.ADMIT, Priority.VNF, fields, _PUNT)


@lru_cache(maxsize=4096)
def tap_port(port: int) -> Rule:
    """Whatever a sensor sends is dropped, before it could reach the controller."""
    return Rule(Table.ADMIT, Priority.LINK, match(in_port=port))


@lru_cache(maxsize=16)
def new_flows(seconds: int) -> Rule:
    """Reports a flow that has no counter yet, without holding its packet up.

    Reports slow a switch down, so the rule expires unless a controller is there to renew it.
    """
    timeout: dict[str, Any] = {"hard_timeout": seconds, "stage": Stage.LOOSE}
    return Rule(Table.COUNT, Priority.LOW, (), (REPORT,), Table.ENTER, **timeout)


def counter(metadata: int, src: str, dst: str) -> Rule:
    """An end is a MAC address where it is a router, so outside addresses share one counter.

    With no `dst`, it counts together all of the source's flows that have no counter.
    """
    fields = address_fields("src", src) | (address_fields("dst", dst) if dst else {})
    return Rule(
        Table.COUNT,
        Priority.HIGH if dst else Priority.NORMAL,
        match(metadata=metadata, **fields),
        goto=Table.ENTER,
        idle_timeout=COUNTER_IDLE_SECONDS,
        stage=Stage.LOOSE,
    )


LOOSE = {
    (rule.key, rule.cookie): rule
    for rule in (
        *(*OPTIONAL, *DROP_REPORTS.values(), *MARKER_OVERRIDES),
        *(LARGE_ECHO_REPLIES, new_flows(seconds=5), *error_rules((4, 6), seconds=5)),
    )
}
"""The rules that a switch may hold besides the compiled ones and the counters."""
