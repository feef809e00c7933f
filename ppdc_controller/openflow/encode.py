"""Rules, groups and frames as OpenFlow 1.3 messages."""

import struct
from collections.abc import Sequence
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

from ppdc_controller.openflow.framework import ofproto, parser
from ppdc_controller.steering.pipeline import IN_PORT
from ppdc_controller.steering.rules import Action, Cookie, Group, Key, Match, Rule
from ppdc_controller.steering.update import Change, Restore

DATAPATH = SimpleNamespace(ofproto=ofproto, ofproto_parser=parser)
"""Stands in for a switch: the bytes are the same for all, so one encoding serves many."""

_ETH_VLAN = 0x8100
_GROUP_BIT = 40  # of a MAC address, from its end
_FLOW_MOD = struct.Struct("!BBH4xQQBBHHHIII4x")  # up to its match


def serialize(message: Any) -> bytes:
    message.serialize()
    return bytes(message.buf)


def change(item: Change, dpid: int, metered: bool) -> bytes:
    if isinstance(item, Rule):
        # A flow's counter is written once, and would push the lasting rules out of the cache.
        fields = (_match.__wrapped__ if item.idle_timeout else _match)(item.match)
        body, timeouts = (
            fields + instructions(item, metered),
            (item.idle_timeout, item.hard_timeout),
        )
        return _flow_mod(item.key, ofproto.OFPFC_ADD, body, (item.cookie, 0), timeouts)
    if isinstance(item, Key):
        return _flow_mod(item, ofproto.OFPFC_DELETE_STRICT, _match(item.match))
    if isinstance(item, Cookie):
        everywhere = Key(ofproto.OFPTT_ALL, 0, ())
        return _flow_mod(everywhere, ofproto.OFPFC_DELETE, _match(()), (item.value, 2**64 - 1))
    if isinstance(item, Group):
        return _group_mod(ofproto.OFPGC_ADD, item, dpid)
    if isinstance(item, Restore):
        return _group_mod(ofproto.OFPGC_MODIFY, item.group, dpid)
    return serialize(parser.OFPGroupMod(DATAPATH, ofproto.OFPGC_DELETE, group_id=item))


def instructions(rule: Rule, metered: bool) -> bytes:
    return _instructions(rule.actions, rule.meter if metered else None, rule.metadata, rule.goto)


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
def _instructions(
    actions: tuple[Action, ...], meter: int | None, metadata: int | None, goto: int | None
) -> bytes:
    steps = [parser.OFPInstructionMeter(meter)] if meter else []
    if actions:
        encoded = [_action(action) for action in actions]
        steps.append(parser.OFPInstructionActions(ofproto.OFPIT_APPLY_ACTIONS, encoded))
    if metadata is not None:
        steps.append(parser.OFPInstructionWriteMetadata(metadata, 2**64 - 1))
    if goto is not None:
        steps.append(parser.OFPInstructionGotoTable(goto))
    return b"".join(map(_bytes, steps))


@lru_cache(maxsize=32768)
def _match(fields: Match) -> bytes:
    return dict(fields).get("raw") or _bytes(parser.OFPMatch(**dict(fields)))


def _bytes(part: Any) -> bytes:
    part.serialize(buffer := bytearray(), 0)
    return bytes(buffer)


def _flow_mod(
    key: Key,
    command: int,
    body: bytes,
    cookie: tuple[int, int] = (0, 0),
    timeouts: tuple[int, int] = (0, 0),
) -> bytes:
    """From parts that many rules share. `cookie` comes with its mask."""
    head = ofproto.OFP_VERSION, ofproto.OFPT_FLOW_MOD, _FLOW_MOD.size + len(body)
    anywhere = ofproto.OFP_NO_BUFFER, ofproto.OFPP_ANY, ofproto.OFPG_ANY
    return (
        _FLOW_MOD.pack(*head, *cookie, key.table, command, *timeouts, key.priority, *anywhere)
        + body
    )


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
