"""A model of OpenFlow 1.3 switches and the cables between them, to ask where a packet goes.

It knows the shape of a rule but nothing of what the pipeline means by it. Whatever a real switch
would refuse, or leave undefined, fails an assertion.
"""

import ipaddress
from collections import defaultdict
from functools import cache
from typing import NamedTuple

from ppdc_controller.steering.rules import Group, Installed, Key, Rule

OFPP_IN_PORT = 0xFFFFFFF8
OFPVID_PRESENT = 0x1000
_CLASSIFY = 1
_TRANSPORTS = {6: "tcp", 17: "udp", 132: "sctp"}


class Packet(NamedTuple):
    eth_src: str
    eth_dst: str
    src: str
    dst: str
    vlan_vid: int = 0
    ip_proto: int = 1
    ports: tuple[int, int] = (0, 0)
    fragment: bool = False
    later: bool = False  # of a fragment: whether it is not the first
    icmp_type: int | None = None  # None: an echo request

    @property
    def version(self):
        return 6 if ":" in self.src else 4


class Outcome(NamedTuple):
    """One way through a switch: the copies sent, and each (rule, packet as it matched)."""

    sent: tuple[tuple[int, Packet], ...] = ()
    hits: tuple[tuple[Rule, Packet], ...] = ()


@cache
def _number(value):
    if not isinstance(value, str):
        return value
    if len(value) == 17 and value.count(":") == 5 and "::" not in value:
        return int(value.replace(":", ""), 16)
    return int(ipaddress.ip_address(value))


def _matches(rule, fields):
    for name, wanted in rule.match:
        if name not in fields:
            return False
        if isinstance(wanted, tuple):
            value, mask = map(_number, wanted)
            if _number(fields[name]) & mask != value:
                return False
        elif fields[name] != wanted:
            return False
    return True


def _groups_of(rule):
    return {action[1].id for action in rule.actions if action[0] == "group"}


class Switch:
    def __init__(self, dpid):
        self.dpid = dpid
        self.tables = defaultdict(dict)
        self.groups = {}
        # While chains change, an old and a new rule of the classifier may tie, and either may win.
        self.tie_break = None
        self.masks_tags = True

    def rules(self):
        return {key: rule for table in self.tables.values() for key, rule in table.items()}

    def installed(self):
        cookies = {key: rule.cookie for key, rule in self.rules().items()}
        return Installed(cookies, set(self.groups), self.masks_tags)

    def apply(self, change):
        if isinstance(change, Rule):
            assert _groups_of(change) <= self.groups.keys(), f"no such group: {change}"
            assert change.goto is None or change.goto > change.table, f"goto backward: {change}"
            tag = dict(change.match).get("vlan_vid")
            is_masked = isinstance(tag, tuple) and tag[1] != OFPVID_PRESENT
            assert self.masks_tags or not is_masked, f"cannot mask: {change}"
            self.tables[change.table][change.key] = change
        elif isinstance(change, Group):
            assert change.id not in self.groups, f"group exists: {change}"
            self.groups[change.id] = change.buckets(self.dpid)
        elif isinstance(change, Key):
            self.tables[change.table].pop(change, None)
        else:
            del self.groups[change]
            for key, rule in self.rules().items():
                if change in _groups_of(rule):
                    del self.tables[key.table][key]

    def process(self, in_port, packet, metadata=0):
        """Every outcome, one for each choice of bucket. Copies to the controller are left out."""
        choices, hits = [()], []
        table = 0
        while table is not None and (rule := self.lookup(table, in_port, metadata, packet)):
            hits.append((rule, packet))
            for kind, *arguments in rule.actions:
                if kind in ("output", "group"):
                    ports = arguments if kind == "output" else set(self.groups[arguments[0].id])
                    copies = [self._output(port, in_port, packet) for port in ports]
                    choices = [sent + copy for sent in choices for copy in copies]
                elif kind != "controller":
                    packet = self._rewrite(packet, rule, kind, *arguments)
            metadata = metadata if rule.metadata is None else rule.metadata
            table = rule.goto
        return [Outcome(sent, tuple(hits)) for sent in choices]

    def lookup(self, table, in_port, metadata, packet):
        fields = {**packet._asdict(), "in_port": in_port, "metadata": metadata}
        version = packet.version
        fields |= {f"ipv{version}_src": packet.src, f"ipv{version}_dst": packet.dst}
        fields["eth_type"] = {4: 0x0800, 6: 0x86DD}[version]
        if version == 6 and packet.fragment and packet.later:
            fields["ip_proto"] = 44  # the fragment header; the protocol is in the first fragment
        elif packet.ip_proto == 1:
            protocol, echo = {4: (1, 8), 6: (58, 128)}[version]
            kind = 0 if packet.fragment else packet.icmp_type or echo
            fields |= {"ip_proto": protocol, f"icmpv{version}_type": kind}
        elif transport := _TRANSPORTS.get(packet.ip_proto):
            ports = (0, 0) if packet.fragment else packet.ports
            fields[f"{transport}_src"], fields[f"{transport}_dst"] = ports
        found = [rule for rule in self.tables[table].values() if _matches(rule, fields)]
        if table == _CLASSIFY and self.tie_break and found:
            top = max(rule.priority for rule in found)
            return self.tie_break((r for r in found if r.priority == top), key=lambda r: r.cookie)
        effects = {(rule.priority, rule.actions, rule.goto, rule.metadata) for rule in found}
        assert len({rule.priority for rule in found}) == len(effects), f"rules overlap: {found}"
        return max(found, key=lambda rule: rule.priority, default=None)

    @staticmethod
    def _output(port, in_port, packet):
        if port == in_port:
            return ()
        return ((in_port if port == OFPP_IN_PORT else port, packet),)

    @staticmethod
    def _rewrite(packet, rule, kind, field=None, value=None):
        if kind == "push":
            assert not packet.vlan_vid, f"a second tag would not fit the MTU: {rule}"
            return packet._replace(vlan_vid=OFPVID_PRESENT)
        if kind == "pop":
            assert dict(rule.match).get("vlan_vid"), f"a pop needs a match on the tag: {rule}"
            return packet._replace(vlan_vid=0)
        assert kind == "set", f"unknown action: {rule}"
        if field == "vlan_vid":
            assert packet.vlan_vid and 1 <= value - OFPVID_PRESENT <= 4094, f"bad tag: {rule}"
        return packet._replace(**{field: value})


class Network:
    def __init__(self, dpids, links):
        self.switches = {dpid: Switch(dpid) for dpid in dpids}
        self.cables = {}
        for a, b, weight in links:
            self.cables[a], self.cables[b] = (b, weight), (a, weight)

    def installed(self):
        return {dpid: switch.installed() for dpid, switch in self.switches.items()}
