"""Takes in switches, runs their periodic jobs, and dispatches their packet-ins."""

import contextlib
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ppdc_controller.control import green
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.alarms import RECURRING, AlarmKind
from ppdc_controller.control.fabric import frames
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.fabric.switch import PacketIn, Switch, SwitchError
from ppdc_controller.control.hosts.edge import Edge
from ppdc_controller.control.hosts.error_relay import ErrorRelay
from ppdc_controller.control.links.link_monitor import LinkMonitor
from ppdc_controller.control.state.last_seen import LastSeen
from ppdc_controller.control.switch_jobs import SwitchJobs
from ppdc_controller.control.telemetry import Telemetry
from ppdc_controller.control.throttle import PacketInLimiter
from ppdc_controller.control.traffic import ratios
from ppdc_controller.control.traffic.counters import Counters
from ppdc_controller.steering import fixed
from ppdc_controller.steering.pipeline import CONTROLLER_PORT, ETH_IPV6, Stage, Table
from ppdc_controller.steering.wiring import Port

log = logging.getLogger("ppdc")

_AUDIT, _LONGEST_AUDIT = 2.0, 3.5  # seconds
_SWITCHES_A_SECOND, _RULES_A_SECOND = 80, 20_000  # that are audited
_IPV6 = ETH_IPV6.to_bytes(2, "big")
_DROP_REASONS = {rule.cookie: reason for reason, rule in fixed.DROP_REPORTS.items()}
_INTERCEPTED = {fixed.intercept(stage).cookie for stage in Stage}
_UNDELIVERED = next(rule.cookie for rule in fixed.BASE if rule.table == Table.DELIVER)

_FLOOD = AlarmKind("packet_in_flood", "stop the sender, or raise the limit", lasts=RECURRING)
# A refused switch tries again within that time, so the alarm stays for as long as the fault.
_REFUSED = AlarmKind("switch_refused", "it is tried again when it reconnects", lasts=RECURRING)
_JOB_FAILS = AlarmKind("switch_request", "see that switch's log", lasts=RECURRING)


@dataclass
class Sessions:
    _network: Network
    _links: LinkMonitor
    _edge: Edge
    _errors: ErrorRelay
    _counters: Counters
    _ratios: ratios.Ratios
    _limiter: PacketInLimiter
    _telemetry: Telemetry
    _reconciler: Reconciler
    _last_seen: LastSeen
    _on_port_change: Callable[[], None]

    def __post_init__(self) -> None:
        self._discovery = self._links.discovery
        self.tally: Counter[str] = Counter()
        self._unmonitored: set[Switch] = set()
        self._needs_downlinks = False
        self._jobs = SwitchJobs(self._network, self._attempt_unless_busy)

    def switch_up(self, switch: Switch) -> None:
        green.spawn(self._join, switch)

    def switch_down(self, switch: Switch) -> None:
        self._reconciler.release(switch)
        self._unmonitored.discard(switch)
        self._jobs.forget(switch)
        if self._is_member(switch):
            self._last_seen.switch_down(switch)
            self._links.switch_down(switch)
            self._counters.forget(switch.dpid)
            self._limiter.buckets.pop(switch.dpid, None)

    def port_changed(self, switch: Switch, number: int) -> None:
        if self._is_member(switch):
            self._discovery.port_changed(switch, number)
            self._on_port_change()
            if number not in switch.ports:
                self._last_seen.forget_port(Port(switch.dpid, number))

    def packet_in(self, switch: Switch, packet_in: PacketIn) -> None:
        if not self._is_member(switch):
            return
        table, port, metadata, cookie, size, frame = packet_in
        now, at = time.monotonic(), Port(switch.dpid, port)
        packet = frames.decode(frame, self._discovery.secret)
        if isinstance(packet, frames.Lldp) and table == Table.ADMIT and at in self._network.links:
            # No limit applies, as a flood from the hosts must not make the links look dead.
            self.tally["packet_ins"] += 1
            self._links.hear(at, packet, now)
            return
        if isinstance(packet, frames.Marker):
            self._reconciler.markers.on_marker(at, packet.token, cookie)
            self._links.sizes.links.on_marker(at, packet.token, size)
            return
        if reason := _DROP_REASONS.get(cookie):  # the switch's meter limits these
            self._edge.drops.on_report(reason, at, packet, frame)
            return
        if frame[12:14] == _IPV6 and not self._network.options.ipv6:
            return
        if table == Table.CLASSIFY and isinstance(packet, frames.Ip):
            self.tally["packet_ins"] += 1
            self._errors.on_error(at, packet, frame)
            return
        is_round_trip = isinstance(packet, frames.Lldp) and port == CONTROLLER_PORT
        flood = not (is_round_trip or self._limiter.buckets[switch.dpid].take(now))
        self.tally["packet_ins"] += 1
        if flood:
            self.tally["packet_ins_refused"] += 1
            name, rate = self._network.name(switch.dpid), self._limiter.rate
            what = f"switch {name} sends over {rate} packet-ins a second (limits.packet_ins)"
            _FLOOD.set(name, f"{what}; ignoring more", switches=[name])
        if table == Table.ADMIT and (mac := frames.speaker(packet)):
            self._discovery.hear_host(at, mac)
        match table, packet:
            case Table.COUNT, frames.Ip() as ip:
                if flow := self._counters.flow_of(at, metadata, ip):
                    self._counters.on_uncounted(switch, flow, size, flood, now)
            case Table.DELIVER, frames.Ip() as ip if cookie != _UNDELIVERED:
                self._edge.on_copy(ip)
            case _ if flood:
                pass
            case Table.ADMIT, frames.Lldp() as lldp:
                self._links.hear(at, lldp, now)
            case Table.ADMIT, frames.Neighbour() as message:
                self._edge.on_neighbour(at, message)
            case Table.ADMIT, frames.Ip() as ip if cookie in _INTERCEPTED:
                self._edge.on_intercepted(at, ip, frame)
            case Table.ADMIT, frames.Ip() as ip:
                self._edge.on_unknown_source(at, ip, frame)
            case Table.ROUTE | Table.DELIVER, frames.Ip() as ip:
                self._edge.on_unknown_destination(ip, frame)

    def tick(self) -> None:
        self._links.tick()
        self._edge.tick(time.monotonic())
        self._ratios.follow(self._reconciler.deployment)
        self._needs_downlinks = self._ratios.needs_downlinks
        self._jobs.tick()

    def _is_member(self, switch: Switch) -> bool:
        return self._network.switches.get(switch.dpid) is switch

    def _join(self, switch: Switch) -> None:
        self._network.joining += 1
        try:
            self._require_own_dpid(switch)
            with self._hanging_up_on_bad_answers(switch):
                self._reconciler.adopt(switch)
            self._require_own_dpid(switch)  # another with this dpid may have joined in the meantime
        except SwitchError as error:
            _REFUSED.set(_place(switch), f"switch {_place(switch)} is not used: it {error}")
            switch.close()
        finally:
            self._network.joining -= 1
        if not switch.connected:
            self._reconciler.release(switch)
            return
        _REFUSED.clear(_place(switch))
        self._discovery.switch_up(switch)
        self._last_seen.switch_up(switch, self._reconciler.deployment)
        repeat = self._jobs.repeat
        repeat(switch, self._links.probe, lambda: self._links.pause(switch))
        repeat(switch, self._audit, lambda: self._audit_interval(switch))
        self._renew_reports(switch)
        repeat(switch, self._renew_reports, lambda: 2 * self._discovery.interval)
        repeat(switch, self._counters.poll, self._counters.interval, self._counters.needs_poll)
        repeat(
            switch,
            self._poll_ports,
            lambda: min(ratios.INTERVAL, 2 * self._links.pause(switch)),
            self._needs_ports,
        )
        repeat(switch, self._poll_drops, lambda: 5 * self._discovery.interval)
        self._attempt(switch, self._poll_drops)  # drops count from this reading on

    def _audit(self, switch: Switch) -> None:
        self._reconciler.audit(switch)
        if switch.reports_changes:
            self._unmonitored.discard(switch)
        elif switch.connected:
            self._unmonitored.add(switch)

    def _audit_interval(self, switch: Switch) -> float:
        """A switch that does not report its changes has all its rules read each time."""
        switches = len(self._network.switches)
        if switch not in self._unmonitored:
            return min(max(_AUDIT, switches / _SWITCHES_A_SECOND), _LONGEST_AUDIT)
        rules = self._reconciler.rule_count + len(self._counters.rates)
        return max(_AUDIT, rules * len(self._unmonitored) / max(1, switches) / _RULES_A_SECOND)

    def _needs_ports(self, dpid: int) -> bool:
        return (
            self._links.loads.follows(dpid)
            or self._ratios.watches(dpid)
            or (self._needs_downlinks and self._network.has_hosts(dpid))
        )

    def _poll_ports(self, switch: Switch) -> None:
        """One reading serves the links' loads, the VNFs' ratios and the hosts' downlinks."""
        dpid, loads, downlinks = switch.dpid, self._links.loads, self._ratios.downlinks
        self._ratios.follow(self._reconciler.deployment)
        for_loads = loads.is_due(dpid, 2 * self._links.pause(switch))
        for_hosts = self._ratios.needs_downlinks and self._network.has_hosts(dpid)
        if not for_hosts:
            downlinks.forget(dpid)
        if for_loads or for_hosts or self._ratios.watches(dpid):
            ports, now = switch.read_ports(), time.monotonic()
            self._ratios.record(dpid, ports, self._reconciler.dead, now)
            if for_loads:
                loads.record(dpid, ports, now)
            if for_hosts:
                downlinks.record(dpid, ports, now)

    def _poll_drops(self, switch: Switch) -> None:
        self._telemetry.poll_drops(switch, ipv6=self._network.options.ipv6)

    def _renew_reports(self, switch: Switch) -> None:
        self._counters.renew_reports(switch, 2 * self._discovery.interval)
        self._errors.renew(switch, 2 * self._discovery.interval)

    def _require_own_dpid(self, switch: Switch) -> None:
        """The earlier holder keeps the dpid if it answers; if not, this is it reconnecting."""
        while earlier := self._network.switches.get(switch.dpid):
            if earlier.answers():
                raise SwitchError(f"has the duplicate dpid of {self._network.name(switch.dpid)}")

    @contextlib.contextmanager
    def _hanging_up_on_bad_answers(self, switch: Switch) -> Iterator[None]:
        """Hangs up on an answer that is well formed but does not fit the request."""
        try:
            yield
        except SwitchError:
            raise
        except Exception as error:
            what = f"cannot use an answer of switch {switch.bridge} ({error!r}); hanging up"
            _REFUSED.set(_place(switch), what)
            log.debug("the failure", exc_info=error)
            switch.close()

    def _attempt_unless_busy(self, switch: Switch, job: Callable[[Switch], None]) -> None:
        if not self._links.first_probes_unread():
            self._attempt(switch, job)

    def _attempt(self, switch: Switch, job: Callable[[Switch], None]) -> None:
        try:
            with self._hanging_up_on_bad_answers(switch):
                job(switch)
        except SwitchError as error:
            if switch.connected:  # a lost switch is reported as it closes
                name = self._network.name(switch.dpid)
                what = f"switch {name} {error}, so its rules or its counters may be out of date"
                _JOB_FAILS.set(name, what, switches=[name])


def _place(switch: Switch) -> str:
    """For a switch that has no name in the fabric yet."""
    return f"{switch.bridge} (dpid {switch.dpid:016x})"
