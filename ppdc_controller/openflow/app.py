"""The Ryu app: turns OpenFlow events into calls on the controller, and never waits in one."""

# The framework has no type annotations.
# mypy: allow-subclassing-any, allow-untyped-decorators

import time
from functools import partial
from typing import Any

from ppdc_controller.control import green
from ppdc_controller.control.alarms import RECURRING, AlarmKind
from ppdc_controller.control.throttle import Bucket
from ppdc_controller.openflow import binding, decode
from ppdc_controller.openflow.connection import Connection
from ppdc_controller.openflow.framework import App, handler, ofp_event, ofproto
from ppdc_controller.openflow.switch_socket import SwitchSocket

_MAIN = handler.MAIN_DISPATCHER
_REPLIES = [
    ofp_event.EventOFPBarrierReply,
    ofp_event.EventOFPFlowStatsReply,  # stands for every reply that `decode` leaves unparsed
    ofp_event.EventOFPRoleReply,
]
# More packet-ins than this take their turn in the queue, where a backlog shows.
_UNQUEUED_A_SECOND, _UNQUEUED_AT_ONCE = 4000, 200

_OLD_VERSION = AlarmKind(
    "openflow_version",
    "it needs OpenFlow 1.3 (ovs-vsctl set bridge NAME protocols=OpenFlow13)",
    lasts=RECURRING,
)


class PpdcController(App):
    OFP_VERSIONS = (ofproto.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._sessions, self._start_controller = binding.current()
        decode.install()
        self._connections: dict[Any, Connection] = {}
        self._unqueued = Bucket(_UNQUEUED_A_SECOND, _UNQUEUED_AT_ONCE)

    def start(self) -> None:
        super().start()
        green.tune_interpreter()
        green.clock.start(self._backlog)
        self._start_controller()

    def _backlog(self) -> int:
        """The queued events, and the switches that wait their turn to queue one.

        Hundreds can be waiting while the queue itself is empty.
        """
        return int(self.events.maxsize - self._events_sem.balance)

    def _take(self, connection: Connection, datapath: Any, message: bytes) -> bool:
        """Acts on a message at once, unless it would overtake one or another app wants it."""
        if message[0] != ofproto.OFP_VERSION:
            return False
        if message[1] != ofproto.OFPT_PACKET_IN:
            return connection.monitor.take(message) or (
                not self._backlog() and connection.on_reply(message)
            )
        if (
            self._backlog()
            or len(datapath.ofp_brick.observers[ofp_event.EventOFPPacketIn]) > 1
            or not self._unqueued.take(time.monotonic())
            or not (packet_in := decode.packet_in(message))
        ):
            return False
        try:
            self._sessions.packet_in(connection, packet_in)
        except Exception as error:  # it must not end the switch's session
            green.report_bug("the handling of a packet", error)
        return True

    @handler.set_ev_cls(ofp_event.EventOFPStateChange, [_MAIN, handler.DEAD_DISPATCHER])
    def _on_state(self, event: Any) -> None:
        if event.state == _MAIN:
            connection = Connection(event.datapath, self._sessions.switch_down)
            self._connections[event.datapath] = connection
            if isinstance(link := event.datapath.socket, SwitchSocket):
                link.take = partial(self._take, connection, event.datapath)
            self._sessions.switch_up(connection)
        elif closed := self._connections.pop(event.datapath, None):
            closed.close()

    @handler.set_ev_cls(ofp_event.EventOFPHello, handler.HANDSHAKE_DISPATCHER)
    def _on_hello(self, event: Any) -> None:
        if event.msg.version < ofproto.OFP_VERSION:
            address, minor = event.msg.datapath.address[0], event.msg.version - 1
            _OLD_VERSION.set(
                address,
                f"a switch at {address} speaks only OpenFlow 1.{minor} and is not used",
            )

    @handler.set_ev_cls(ofp_event.EventOFPPortStatus, _MAIN)
    def _on_port(self, event: Any) -> None:
        message = event.msg
        if connection := self._connections.get(message.datapath):
            connection.on_port(message.desc, exists=message.reason != ofproto.OFPPR_DELETE)
            self._sessions.port_changed(connection, message.desc.port_no)

    @handler.set_ev_cls(ofp_event.EventOFPPacketIn, _MAIN)
    def _on_packet(self, event: Any) -> None:
        connection = self._connections.get(event.msg.datapath)
        if connection and (packet_in := decode.packet_in(bytes(event.msg.buf))):
            self._sessions.packet_in(connection, packet_in)

    @handler.set_ev_cls(_REPLIES, _MAIN)
    def _on_reply(self, event: Any) -> None:
        if connection := self._connections.get(event.msg.datapath):
            connection.on_reply(bytes(event.msg.buf))

    @handler.set_ev_cls(ofp_event.EventOFPErrorMsg, _MAIN)
    def _on_error(self, event: Any) -> None:
        connection = self._connections.get(event.msg.datapath)
        if connection and event.msg.xid != connection.monitor.xid:  # a switch need not have one
            # Adding a meter that is already there fails by design.
            self._sessions.tally["openflow_errors"] += (
                event.msg.type != ofproto.OFPET_METER_MOD_FAILED
            )
            connection.on_error(event.msg)
