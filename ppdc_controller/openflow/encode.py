"""Rules, groups and frames as OpenFlow 1.3 messages."""

from collections.abc import Sequence
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

from ppdc_controller.openflow.framework import ofproto, parser
from ppdc_controller.steering.pipeline import IN_PORT
from ppdc_controller.steering.rules import Action, Group, Key, Rule
from ppdc_controller.steering.update import Change

DATAPATH = SimpleNamespace(ofproto=ofproto, ofproto_parser=parser)
"""Stands in for a switch: the bytes are the same for all, so one encoding serves many."""

_ETH_VLAN = 0x8100


def serialize(message: Any) -> bytes:
    message.serialize()
    return bytes(message.buf)


def change(item: Change, dpid: int, metered: bool) -> bytes:
    if isinstance(item, Rule):
        return _write(item, metered)
    if isinstance(item, Key):
        return _delete(item)
    if isinstance(item, Group):
        return _add_group(item, dpid)
    return serialize(parser.OFPGroupMod(DATAPATH, ofproto.OFPGC_DELETE, group_id=item))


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


def packet_out(frame: bytes, ports: Sequence[int], in_port: int = ofproto.OFPP_CONTROLLER) -> bytes:
    head = _packet_out_head(tuple(ports), in_port)
    frame = frame[: 0xFFFF - len(head)]
    return head[:2] + (len(head) + len(frame)).to_bytes(2, "big") + head[4:] + frame


@lru_cache(maxsize=4096)
def _packet_out_head(ports: tuple[int, ...], in_port: int) -> bytes:
    actions = [parser.OFPActionOutput(port) for port in ports]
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
        command=ofproto.OFPFC_ADD,
        cookie=rule.cookie,
        idle_timeout=rule.idle_timeout,
        instructions=instructions,
    )


@lru_cache(maxsize=4096)
def _delete(key: Key) -> bytes:
    return _flow_mod(
        key,
        command=ofproto.OFPFC_DELETE_STRICT,
        out_port=ofproto.OFPP_ANY,
        out_group=ofproto.OFPG_ANY,
    )


def _flow_mod(key: Key, **fields: Any) -> bytes:
    match = parser.OFPMatch(**dict(key.match))
    return serialize(
        parser.OFPFlowMod(
            DATAPATH, table_id=key.table, priority=key.priority, match=match, **fields
        )
    )


def _add_group(group: Group, dpid: int) -> bytes:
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
    return serialize(
        parser.OFPGroupMod(DATAPATH, ofproto.OFPGC_ADD, ofproto.OFPGT_SELECT, group.id, buckets)
    )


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
        case ("move", source, target, bits):
            return parser.NXActionRegMove(source, target, bits)
    raise ValueError(f"unknown action {action}")
