"""The rules that do not depend on where the VNFs are."""

from functools import lru_cache

from ppdc_controller.steering.pipeline import (
    COUNTER_IDLE_SECONDS,
    ETH_ARP,
    ETH_IP,
    ETH_LLDP,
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


BASE = (
    _untagged(Priority.DISCOVERY, ETH_LLDP, Meter.DISCOVERY),
    _untagged(Priority.LOW, ETH_ARP),
    _untagged(Priority.LOW, ETH_IP),
    Rule(Table.ADMIT, Priority.HIGH, match(vlan_vid=UNTAGGED, eth_type=ETH_IP, eth_dst=_MULTICAST)),
    Rule(Table.STOP, Priority.MISS, goto=Table.FORWARD),
    Rule(Table.ROUTE, Priority.MISS, actions=_PUNT, meter=Meter.HOSTS),
    *(Rule(table, Priority.MISS) for table in Table if table not in (Table.STOP, Table.ROUTE)),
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
def new_flows(lane: int) -> Rule:
    """Reports a flow that has no counter yet, without holding its packet up."""
    report = (("controller", HEADERS_ONLY),)
    return Rule(Table.COUNT, Priority.LOW, match(metadata=lane), report, Table.ENTER)


def counter(lane: int, src: str, dst: str) -> Rule:
    """With no `dst`, it counts together all of the source's flows that have no counter."""
    fields = {"metadata": lane, "eth_type": ETH_IP, "ipv4_src": src}
    return Rule(
        Table.COUNT,
        Priority.HIGH if dst else Priority.NORMAL,
        match(**fields, ipv4_dst=dst) if dst else match(**fields),
        goto=Table.ENTER,
        idle_timeout=COUNTER_IDLE_SECONDS,
        stage=Stage.LOOSE,
    )
