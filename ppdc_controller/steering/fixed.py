"""The rules that do not depend on where the VNFs are."""

from functools import lru_cache
from typing import Any

from ppdc_controller.steering.pipeline import (
    COUNTER_IDLE_SECONDS,
    ETH_ARP,
    ETH_IP,
    ETH_LLDP,
    ETH_MARKER,
    HEADERS_ONLY,
    IN_PORT,
    TAGGED,
    UNTAGGED,
    WHOLE_PACKET,
    Meter,
    Priority,
    Stage,
    Table,
)
from ppdc_controller.steering.rules import Rule, match
from ppdc_controller.steering.wiring import Host

_MULTICAST = ("01:00:00:00:00:00", "01:00:00:00:00:00")
_UNICAST = ("00:00:00:00:00:00", "01:00:00:00:00:00")
_PUNT = (("controller", WHOLE_PACKET),)


def _untagged(priority: int, eth_type: int, meter: Meter = Meter.HOSTS) -> Rule:
    fields = match(vlan_vid=UNTAGGED, eth_type=eth_type)
    return Rule(Table.ADMIT, priority, fields, _PUNT, meter=meter)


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
}

BASE = (
    _untagged(Priority.DISCOVERY, ETH_LLDP, Meter.DISCOVERY),
    _untagged(Priority.LOW, ETH_ARP),
    _untagged(Priority.LOW, ETH_IP),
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

That is safe even if the entry is stale, as packets are delivered by IP address. Moving fields is
an extension of Open vSwitch; other switches refuse the rule and do without.
"""


@lru_cache(maxsize=4096)
def fabric_port(number: int) -> tuple[Rule, Rule]:
    """Tagged packets may enter, and LLDP passes no meter that a host could exhaust."""
    tagged = match(in_port=number, vlan_vid=(TAGGED, TAGGED))
    lldp = match(in_port=number, vlan_vid=UNTAGGED, eth_type=ETH_LLDP)
    return (
        Rule(Table.ADMIT, Priority.NORMAL, tagged, goto=Table.STOP),
        Rule(Table.ADMIT, Priority.LINK, lldp, _PUNT),
    )


@lru_cache(maxsize=65536)
def admit(host: Host, classifier: int) -> Rule:
    """Lets a host in, and picks the version of the classifier that its packets meet."""
    fields = match(
        in_port=host.port.number,
        vlan_vid=UNTAGGED,
        eth_src=host.mac,
        eth_type=ETH_IP,
        ipv4_src=host.ip,
    )
    return Rule(
        Table.ADMIT,
        Priority.NORMAL,
        fields,
        goto=Table.CLASSIFY,
        metadata=classifier,
        stage=Stage.ENTRY,
    )


@lru_cache(maxsize=65536)
def deliver(host: Host) -> Rule:
    # The sender may hold a MAC address that the host no longer has.
    actions = ("set", "eth_dst", host.mac), ("output", host.port.number)
    return Rule(Table.DELIVER, Priority.NORMAL, match(eth_type=ETH_IP, ipv4_dst=host.ip), actions)


@lru_cache(maxsize=4096)
def vnf_marker(port: int) -> Rule:
    fields = match(in_port=port, vlan_vid=UNTAGGED, eth_type=ETH_MARKER)
    return Rule(Table.ADMIT, Priority.VNF, fields, _PUNT)


@lru_cache(maxsize=16)
def new_flows(seconds: int) -> Rule:
    """Reports a flow that has no counter yet, without holding its packet up.

    Reports slow a switch down, so the rule expires unless a controller is there to renew it.
    """
    report = (("controller", HEADERS_ONLY),)
    return Rule(
        Table.COUNT, Priority.LOW, (), report, Table.ENTER, hard_timeout=seconds, stage=Stage.LOOSE
    )


def counter(metadata: int, src: str, dst: str) -> Rule:
    """With no `dst`, it counts together all of the source's flows that have no counter."""
    fields = {"metadata": metadata, "eth_type": ETH_IP, "ipv4_src": src}
    return Rule(
        Table.COUNT,
        Priority.HIGH if dst else Priority.NORMAL,
        match(**fields, ipv4_dst=dst) if dst else match(**fields),
        goto=Table.ENTER,
        idle_timeout=COUNTER_IDLE_SECONDS,
        stage=Stage.LOOSE,
    )


LOOSE = {
    (rule.key, rule.cookie): rule for rule in (ARP_REFRESH, *MARKER_OVERRIDES, new_flows(seconds=5))
}
"""The rules that a switch may hold besides the compiled ones and the counters."""
