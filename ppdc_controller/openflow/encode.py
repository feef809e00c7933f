"""Rules, groups and frames as OpenFlow 1.3 messages."""

from collections.abc import Sequence
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

from ppdc_controller.openflow.framework import ofproto, parser
from ppdc_controller.steering.pipeline import IN_PORT
from ppdc_controller.steering.rules import Action, Cookie, Group, Key, Rule
from ppdc_controller.steering.update import Change, Restore

DATAPATH = SimpleNamespace(ofproto=ofproto, ofproto_parser=parser)
"""Stands in for a switch: the bytes are the same for all, so one encoding serves many."""

_ETH_VLAN = 0x8100
_ANY_EXIT = {"out_port": ofproto.OFPP_ANY, "out_group": ofproto.OFPG_ANY}
_GROUP_BIT = 40  # of a MAC address, from its end
_MATCH_AT = 48  # in a flow-mod


def serialize(message: Any) -> bytes:
    message.serialize()
    return bytes(message.buf)


def change(item: Change, dpid: int, metered: bool) -> bytes:
    if isinstance(item, Rule):
        # A flow's counter is written once, and would push the lasting rules out of the cache.
        return (_write.__wrapped__ if item.idle_timeout else _write)(item, metered)
    if isinstance(item, Key):
        return _delete(item)
    if isinstance(item, Cookie):
        everywhere = Key(ofproto.OFPTT_ALL, 0, ())
        return _flow_mod(
            everywhere, ofproto.OFPFC_DELETE, cookie=item.value, cookie_mask=2**64 - 1, **_ANY_EXIT
        )
    if isinstance(item, Group):
        return _group_mod(ofproto.OFPGC_ADD, item, dpid)
    if isinstance(item, Restore):
        return _group_mod(ofproto.OFPGC_MODIFY, item.group, dpid)
    return serialize(parser.OFPGroupMod(DATAPATH, ofproto.OFPGC_DELETE, group_id=item))


def instructions(rule: Rule, metered: bool) -> bytes:
    message = _write(rule, metered)
    match_length = int.from_bytes(message[_MATCH_AT + 2 : _MATCH_AT + 4], "big")
    return message[_MATCH_AT + (match_length + 7) // 8 * 8 :]


def totals(table: int, cookie: int, mask: int) -> bytes:
    anywhere = ofproto.OFPP_ANY, ofproto.OFPG_ANY
    return serialize(
        parser.OFPAggregateStatsRequest(
            DATAPATH, 0, table, *anywhere, cookie, mask, parser.OFPMatch()
        )
    )


def meter(command: int, number: int, rate: int) -> bytes:
    flags = ofproto.OFPMF_PKTPS | ofproto.OFPMF_BURST
    band = parser.OFPMeterBandDrop(rate, 2 * rate)
    return serialize(parser.OFPMeterMod(DATAPATH, command, flags, number, [band]))


def packet_out(
    frame: bytes, ports: Sequence[int], in_port: int = ofproto.OFPP_CONTROLLER, metadata: int = 0
) -> bytes:
    head = _packet_out_head(tuple(ports), in_port, metadata)
    return _sized((head + frame)[:0xFFFF])


@lru_cache(maxsize=4096)
def _packet_out_head(ports: tuple[int, ...], in_port: int, metadata: int) -> bytes:
    actions = [parser.OFPActionSetField(metadata=metadata)] if metadata else []
    actions += [parser.OFPActionOutput(port) for port in ports]
    return serialize(parser.OFPPacketOut(DATAPATH, ofproto.OFP_NO_BUFFER, in_port, actions, b""))


@lru_cache(maxsize=16384)
def _write(rule: Rule, metered: bool) -> bytes:
    instructions = []
    if rule.meter and metered:
        instructions.append(parser.OFPInstructionMeter(rule.meter))
    if rule.actions:
        actions = [_action(action) for action in rule.actions]
        instructions.append(parser.OFPInstructionActions(ofproto.OFPIT_APPLY_ACTIONS, actions))
    if rule.metadata is not None:
        instructions.append(parser.OFPInstructionWriteMetadata(rule.metadata, 2**64 - 1))
    if rule.goto is not None:
        instructions.append(parser.OFPInstructionGotoTable(rule.goto))
    return _flow_mod(
        rule.key,
        ofproto.OFPFC_ADD,
        cookie=rule.cookie,
        idle_timeout=rule.idle_timeout,
        hard_timeout=rule.hard_timeout,
        instructions=instructions,
    )


@lru_cache(maxsize=4096)
def _delete(key: Key) -> bytes:
    return _flow_mod(key, ofproto.OFPFC_DELETE_STRICT, **_ANY_EXIT)


def _flow_mod(key: Key, command: int, **rest: Any) -> bytes:
    fields = dict(key.match)
    raw = fields.pop("raw", None)
    rest |= {"table_id": key.table, "priority": key.priority, "match": parser.OFPMatch(**fields)}
    message = serialize(parser.OFPFlowMod(DATAPATH, command=command, **rest))
    return _sized(message[:_MATCH_AT] + raw) if raw else message


def _sized(message: bytes) -> bytes:
    return message[:2] + len(message).to_bytes(2, "big") + message[4:]


def _group_mod(command: int, group: Group, dpid: int) -> bytes:
    # A watched port that goes down leaves the group at once, before the controller hears of it.
    buckets = [
        parser.OFPBucket(
            weight=1,
            watch_port=ofproto.OFPP_ANY if port == IN_PORT else port,
            watch_group=ofproto.OFPG_ANY,
            actions=[parser.OFPActionOutput(port)],
        )
        for port in group.buckets(dpid)
    ]
    return serialize(parser.OFPGroupMod(DATAPATH, command, ofproto.OFPGT_SELECT, group.id, buckets))


def _action(action: Action) -> Any:
    match action:
        case ("output", port):
            return parser.OFPActionOutput(port)
        case ("controller", length):
            return parser.OFPActionOutput(ofproto.OFPP_CONTROLLER, length)
        case ("group", group):
            return parser.OFPActionGroup(group.id)
        case ("push",):
            return parser.OFPActionPushVlan(_ETH_VLAN)
        case ("pop",):
            return parser.OFPActionPopVlan()
        case ("set", field, value):
            return parser.OFPActionSetField(**{field: value})
        case ("group_bit", value):
            return parser.NXActionRegLoad(_GROUP_BIT << 6, "eth_dst_nxm", value)
        case ("move", *fields, bits):
            # Under the names that Open vSwitch reports, so that an audit finds the rule unchanged.
            names = (field if field.startswith("reg") else f"{field}_nxm" for field in fields)
            return parser.NXActionRegMove(*names, bits)
    raise ValueError(f"unknown action {action}")
