"""One switch's OpenFlow session, with requests matched to their replies and errors."""

import contextlib
import logging
import math
import socket
import struct
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ppdc_controller.control import events, green
from ppdc_controller.control.alarms import RECURRING, AlarmKind
from ppdc_controller.control.fabric.switch import (
    Entry,
    FlowKey,
    PortCounters,
    PortState,
    Role,
    SwitchError,
)
from ppdc_controller.openflow import decode, encode, monitor
from ppdc_controller.openflow.encode import DATAPATH
from ppdc_controller.openflow.framework import ofproto, parser
from ppdc_controller.openflow.screen import hang_up
from ppdc_controller.openflow.switch_socket import SwitchSocket
from ppdc_controller.steering.fixed import DROP_REPORTS
from ppdc_controller.steering.pipeline import Meter, Table
from ppdc_controller.steering.rules import Rule
from ppdc_controller.steering.update import Change

_ERROR = AlarmKind("switch_error", "see that switch's log", lasts=RECURRING)
_CONTESTED = AlarmKind(
    "role_contested",
    "remove the other controller from the switch (ovs-vsctl get-controller NAME)",
    lasts=RECURRING,
)

_BARRIER_SECONDS, _STATISTICS_SECONDS = 5.0, 10.0
_SMALL_REPLY = 8192
_IS_SLAVE = "OFPBRC_IS_SLAVE"
_CLAIM_EVERY, _CLAIMS = 0.5, 3  # the most for one batch of changes
_BATCH = 200  # changes between barriers, so the timeout need not grow with an update

_BARRIER = encode.serialize(parser.OFPBarrierRequest(DATAPATH))
_RULES = encode.serialize(parser.OFPFlowStatsRequest(DATAPATH))
_COUNTERS = encode.serialize(parser.OFPFlowStatsRequest(DATAPATH, table_id=Table.COUNT))
_PORTS = encode.serialize(parser.OFPPortStatsRequest(DATAPATH, 0, ofproto.OFPP_ANY))
# Every rule that drops has the same cookie.
_DROPS = [encode.totals(t, Rule(0, 0).cookie, 2**64 - 1) for t in (Table.ADMIT, ofproto.OFPTT_ALL)]
_DROPS_BY_REASON = {
    reason: encode.totals(Table.ADMIT, rule.cookie, 2**64 - 1)
    for reason, rule in DROP_REPORTS.items()
}
_DROP_REPORTS_A_SECOND = 10
# The classifier relies on fragments having no ports.
_NORMAL_FRAGMENTS = encode.serialize(parser.OFPSetConfig(DATAPATH, ofproto.OFPC_FRAG_NORMAL, 128))
_ROLE = encode.serialize(parser.OFPRoleRequest(DATAPATH, ofproto.OFPCR_ROLE_NOCHANGE, 0))
_GROUPS = encode.serialize(parser.OFPGroupDescStatsRequest(DATAPATH))
_METERS = encode.serialize(parser.OFPMeterConfigStatsRequest(DATAPATH))


def _meter_rates(rate: int) -> dict[Meter, int]:
    return dict.fromkeys(Meter, rate) | {Meter.DROPS: _DROP_REPORTS_A_SECOND}


@dataclass
class _Request:
    message: bytes
    done: green.OneShot = field(default_factory=green.OneShot)
    parts: list[bytes] = field(default_factory=list)
    error: str | None = None

    def end(self, error: str | None = None) -> None:
        if not self.done.ready():
            self.error = error
            self.done.send(True)


class Connection:
    """Implements control.fabric.switch.Switch on a Ryu datapath."""

    def __init__(self, datapath: Any, on_close: Callable[["Connection"], None]) -> None:
        self.dpid: int = datapath.id
        self.bridge = ""
        self.ports: dict[int, PortState] = {}
        self.connected = True
        self._datapath = datapath
        self._on_close = on_close
        self._requests: dict[int, _Request] = {}
        self._errors: dict[int, str | None] = {}  # by xid, of the changes under way
        self._outbox: list[bytes] = []
        self.has_meters, self._lists_meters = False, True
        self.may_change: Callable[[], bool] = lambda: True
        self.claim_role: Callable[[], object] = lambda: self.request_role(Role.EQUAL)
        self._claiming: green.Thread | None = None
        self._claimed_at = -math.inf
        self.monitor = monitor.ChangeMonitor()
        datapath.ppdc_raw_xids = self._requests
        self._send(_NORMAL_FRAGMENTS)
        for description in datapath.ports.values():
            self.on_port(description, exists=True)

    @property
    def reports_changes(self) -> bool:
        return self.monitor.is_watching

    def emit(self, frame: bytes, ports: Sequence[int]) -> None:
        self._send(encode.packet_out(frame, ports))

    def inject(self, frame: bytes, in_port: int) -> None:
        self._send(encode.packet_out(frame, [ofproto.OFPP_TABLE], in_port))

    def hand_back(self, frame: bytes, metadata: int) -> None:
        self._send(encode.packet_out(frame, [ofproto.OFPP_TABLE], metadata=metadata))

    def write(self, rule: Rule) -> None:
        if self.may_change():
            self._send(encode.change(rule, self.dpid, self.has_meters))

    def apply(self, changes: Sequence[Change]) -> dict[int, str]:
        rejected = {}
        for start in range(0, len(changes), _BATCH):
            batch = changes[start : start + _BATCH]
            errors = self._change([encode.change(c, self.dpid, self.has_meters) for c in batch])
            rejected.update({at: error for at, error in enumerate(errors, start) if error})
        return rejected

    def limit_packet_ins(self, rate: int) -> None:
        # Adding fails where the meter is already there, and then modifying succeeds.
        commands = ofproto.OFPMC_ADD, ofproto.OFPMC_MODIFY
        rates = _meter_rates(rate)
        errors = self._change([encode.meter(c, m, rates[m]) for c in commands for m in Meter])
        self.has_meters = not any(errors[len(Meter) :])

    def holds_meters(self, rate: int) -> bool:
        if not (self.has_meters and self._lists_meters):
            return True
        try:
            held = dict(each for part in self._raw(_METERS) for each in decode.meter_rates(part))
        except SwitchError:
            self._lists_meters = False  # the audit of its rules must go on
            raise
        return all(held.get(meter) == wanted for meter, wanted in _meter_rates(rate).items())

    def read_revision(self) -> int | None:
        # Only this socket passes the monitor's reports on.
        if self.monitor.xid is None and isinstance(self._datapath.socket, SwitchSocket):
            self.monitor.xid = self._send(monitor.REQUEST)
            self._confirm([])
        if not self.monitor.is_watching:
            return None
        try:
            self._ask_all(
                [_GROUPS, _METERS] if self.has_meters and self._lists_meters else [_GROUPS]
            )
        except SwitchError:
            if self.connected:  # it refused, and the audit will say what
                return None
            raise
        return self.monitor.changes if self.monitor.is_watching else None

    def request_role(self, role: Role, generation: int = 0) -> str | None:
        request = parser.OFPRoleRequest(DATAPATH, role, generation)
        return self._confirm([encode.serialize(request)])[0]

    def read_generation(self) -> int | None:
        try:
            with self._decoding():
                return decode.generation(self._ask(_ROLE)[0])
        except SwitchError:
            if self.connected:  # it refused
                return None
            raise

    def answers(self) -> bool:
        with contextlib.suppress(SwitchError):  # it is reported as it closes
            self._confirm([])
        return self.connected

    def encode(self, rule: Rule) -> bytes:
        return encode.instructions(rule, self.has_meters)

    def read_rules(self) -> list[Entry]:
        return [entry for part in self._raw(_RULES) for entry in decode.rules(part)]

    def read_groups(self) -> dict[int, frozenset[int]]:
        return dict(each for part in self._raw(_GROUPS) for each in decode.groups(part).items())

    def read_counters(self) -> dict[FlowKey, int]:
        found: dict[FlowKey, int] = {}
        for part in self._raw(_COUNTERS):
            found.update(decode.readings(part))
        return found

    def read_ports(self) -> dict[int, PortCounters]:
        parts = self._ask(_PORTS)
        with self._decoding():
            return dict(each for part in parts for each in decode.port_counters(part).items())

    def read_drops(self) -> dict[str, int]:
        answers = self._ask_all([*_DROPS, *_DROPS_BY_REASON.values()])
        with self._decoding():
            edge, everywhere, *counts = (decode.packet_count(parts[0]) for parts in answers)
        kinds = dict(zip(_DROPS_BY_REASON, counts, strict=True))
        return {"edge": edge + sum(kinds.values()), "chain": everywhere - edge, **kinds}

    def close(self) -> None:
        if not self.connected:
            return
        self.connected = False
        # Ryu's own close waits for the peer, which a stuck switch never answers.
        with contextlib.suppress(OSError, ValueError):
            self._datapath.socket.shutdown(socket.SHUT_RDWR)
        for request in self._requests.values():
            request.end("disconnected")
        self._on_close(self)

    def on_port(self, description: Any, *, exists: bool) -> None:
        number, name = description.port_no, description.name.decode(errors="replace")
        if number == ofproto.OFPP_LOCAL:
            self.bridge = name
        elif not exists:
            self.ports.pop(number, None)
        elif number <= ofproto.OFPP_MAX:
            down = (
                description.config & ofproto.OFPPC_PORT_DOWN
                or description.state & ofproto.OFPPS_LINK_DOWN
            )
            self.ports[number] = PortState(name, description.hw_addr, not down)

    def on_reply(self, message: bytes) -> bool:
        """False unless it answers one of the controller's requests."""
        request = self._requests.get(int.from_bytes(message[4:8], "big"))
        if request is None or message[1] != request.message[1] + 1:
            return False
        is_multipart = message[1] == ofproto.OFPT_MULTIPART_REPLY
        if is_multipart and (len(message) < 16 or message[8:10] != request.message[8:10]):
            return False
        request.parts.append(message)
        if not (is_multipart and message[11] & ofproto.OFPMPF_REPLY_MORE):
            request.end()
        return True

    def on_error(self, message: Any) -> None:
        code = getattr(message, "code", None)
        error = (
            f"{ofproto.ofp_error_type_to_str(message.type)} "
            f"{ofproto.ofp_error_code_to_str(message.type, code or 0)}"
        )
        if _IS_SLAVE in error and self._claiming is None:
            self._claiming = green.spawn(self._claim_again)
        if message.xid in self._errors:
            self._errors[message.xid] = error
        elif request := self._requests.get(message.xid):
            request.end(f"refused a request ({error})")
        elif _IS_SLAVE not in error:
            name = self._name()
            _ERROR.set(name, f"switch {name} reports the error {error}", switches=[name])

    def _name(self) -> str:
        return self.bridge or f"{self.dpid:016x}"

    def _claim_again(self) -> None:
        """The errors for all that was sent as a slave arrive before this ends."""
        name, since = self._name(), time.monotonic() - self._claimed_at
        if since < RECURRING:
            what = f"another controller keeps taking the master's role at switch {name}"
            _CONTESTED.set(name, what, switches=[name])
        else:
            what = f"switch {name} has made this controller a slave; asking for its role again"
            events.announce("role_lost", name, what, logging.WARNING)
        try:
            green.sleep(max(0, _CLAIM_EVERY - since))
            with contextlib.suppress(SwitchError):  # it is reported as it closes
                self.claim_role()
        finally:
            self._claiming, self._claimed_at = None, time.monotonic()

    def _change(self, messages: Sequence[bytes]) -> list[str | None]:
        """As `_confirm`, but what was refused to a slave goes again once the role is back."""
        errors: list[str | None] = [None] * len(messages)
        left = list(range(len(messages)))
        for _ in range(1 + _CLAIMS):
            green.wait_for(lambda: not self.connected or (not self._claiming and self.may_change()))
            for at, error in zip(left, self._confirm([messages[at] for at in left]), strict=True):
                errors[at] = error
            if not (left := [at for at in left if _IS_SLAVE in (errors[at] or "")]):
                break
        return errors

    def _confirm(self, messages: Sequence[bytes]) -> list[str | None]:
        """Each message's error, once the switch has dealt with them all."""
        xids = [self._send(message) for message in messages]
        self._errors.update(dict.fromkeys(xids))
        self._ask(_BARRIER)
        self.monitor.changes += bool(messages)
        return [self._errors.pop(xid) for xid in xids]

    @contextlib.contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except struct.error:
            hang_up(self._datapath, "an answer of the wrong length")
            self.close()
            raise SwitchError("sent a malformed answer") from None

    def _raw(self, request: bytes) -> Iterator[bytes]:
        for part in self._ask(request):
            if len(part) > _SMALL_REPLY:
                green.take_turn()
            yield part

    def _ask(self, message: bytes) -> list[bytes]:
        return self._ask_all([message])[0]

    def _ask_all(self, messages: Sequence[bytes]) -> list[list[bytes]]:
        """The parts of each answer. The requests go together."""
        what, patience = "a statistics request", _STATISTICS_SECONDS
        if messages[0] is _BARRIER:
            what, patience = "a barrier", _BARRIER_SECONDS
        elif messages[0] is _ROLE:
            what = "a role request"
        if not self.connected:
            raise SwitchError("disconnected")
        requests = {self._send(message): _Request(message) for message in messages}
        self._requests.update(requests)
        try:
            if not all(self._wait(request, patience) for request in requests.values()):
                why = f"switch {self._name()} did not answer {what}; hanging up"
                events.announce("switch_silent", self._name(), why, logging.WARNING)
                self.close()
                raise SwitchError(f"did not answer {what}")
        finally:
            for xid in requests:
                del self._requests[xid]
        for request in requests.values():
            if request.error:
                raise SwitchError(request.error)
            if request.message in (_GROUPS, _METERS):
                self.monitor.note_list(request.message, request.parts)
        return [request.parts for request in requests.values()]

    @staticmethod
    def _wait(request: _Request, patience: float) -> bool:
        parts, deadline = 0, green.clock.now + patience
        while not request.done.wait(0.25):
            if parts < len(request.parts):
                parts, deadline = len(request.parts), green.clock.now + patience
            elif green.clock.now > deadline:
                return False
        return True

    def _send(self, message: bytes) -> int:
        """Never blocks: Ryu's own queue does when a switch stops reading."""
        datapath = self._datapath
        xid: int = (datapath.xid + 1) & ofproto.MAX_XID
        datapath.xid = xid
        if self.connected:
            if not self._outbox:
                green.soon(self._flush)
            self._outbox.append(message[:4] + xid.to_bytes(4, "big") + message[8:])
        return xid

    def _flush(self) -> None:
        """Writes to the socket itself, if the framework's sender has nothing under way."""
        link, queue = self._datapath.socket, self._datapath.send_q
        if isinstance(link, SwitchSocket) and queue and queue.getting() and queue.empty():
            data = b"".join(self._outbox)
            rest = data[link.send_now(data) :]
            self._outbox.clear()
            if rest:  # at once, or an echo's reply could land in the middle of a message
                self._datapath.send(rest)
        else:
            green.spawn(self._queue)

    def _queue(self) -> None:
        while count := len(self._outbox):
            self._datapath.send(b"".join(self._outbox))
            del self._outbox[:count]
