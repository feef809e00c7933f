"""Switches as they connect, speak and leave."""

import contextlib
import logging
import random
import time
from collections import Counter
from collections.abc import Callable, Iterator

from ppdc_controller.control import green
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.observe import frames
from ppdc_controller.control.observe.counters import Counters
from ppdc_controller.control.observe.discovery import Discovery
from ppdc_controller.control.observe.hosts import Hosts
from ppdc_controller.control.observe.network import Network
from ppdc_controller.control.observe.notices import notices
from ppdc_controller.control.observe.rates import Rates
from ppdc_controller.control.observe.switch import PacketIn, Switch, SwitchError
from ppdc_controller.control.state.memory import Memory
from ppdc_controller.control.telemetry import Telemetry
from ppdc_controller.control.throttle import Bucket, Warnings
from ppdc_controller.model.config import LimitsConfig
from ppdc_controller.steering.pipeline import Table
from ppdc_controller.steering.wiring import Port

log = logging.getLogger("ppdc")

_AUDITED_A_SECOND = 20_000  # rules


class Sessions:
    def __init__(
        self,
        network: Network,
        rates: Rates,
        reconciler: Reconciler,
        memory: Memory,
        limits: LimitsConfig,
    ) -> None:
        self._network, self._rates, self._reconciler = network, rates, reconciler
        self._memory, self._limits = memory, limits
        self._budgets: dict[int, Bucket] = {}
        self._warn = Warnings()
        self.tally: Counter[str] = Counter()
        self.hosts = Hosts(network, limits.hosts, self._is_flooded)
        self.discovery = Discovery(network, self.hosts.doubt)
        self.telemetry = Telemetry()
        self.counters = Counters(network, rates, limits.flows)

    def switch_up(self, switch: Switch) -> None:
        green.spawn(self._join, switch)

    def switch_down(self, switch: Switch) -> None:
        self._reconciler.release(switch)
        if self._is_member(switch):
            self._memory.switch_down(switch)
            self.discovery.switch_down(switch)
            self._rates.forget(switch.dpid)
            del self._budgets[switch.dpid]

    def port_changed(self, switch: Switch, number: int) -> None:
        if self._is_member(switch):
            self.discovery.port_changed(switch, number)
            if number not in switch.ports:
                self._memory.forget_port(Port(switch.dpid, number))

    def packet_in(self, switch: Switch, packet_in: PacketIn) -> None:
        if not self._is_member(switch):
            return
        table, port, metadata, cookie, size, frame = packet_in
        now, at = time.monotonic(), Port(switch.dpid, port)
        packet = frames.decode(frame, self.discovery.secret)
        if isinstance(packet, frames.Marker):
            self._reconciler.markers.on_marker(at, packet.token, cookie)
            return
        # A flood from the hosts must not make the links look dead.
        on_link = isinstance(packet, frames.Lldp) and at in self._network.links
        flood = not (on_link or self._budgets[switch.dpid].take(now))
        self.tally["packet_ins"] += 1
        if flood:
            self.tally["packet_ins_refused"] += 1
            self._warn(
                "switch %s sends over %d packet-ins a second (limits.packet_ins); ignoring more",
                *(self._network.name(switch.dpid), self._limits.packet_ins),
            )
        match table, packet:
            case Table.COUNT, frames.Ipv4(_, src, dst):
                if (host := self._network.hosts.get(src)) and host.port == at:
                    self.counters.on_uncounted(switch, (metadata, src, dst), size, flood, now)
            case _ if flood:
                pass
            case Table.ADMIT, frames.Lldp(origin):
                self.discovery.hear(at, origin, now)
            case Table.ADMIT, frames.Arp() as arp:
                self.hosts.on_arp(at, arp, now)
            case Table.ADMIT, frames.Ipv4() as ipv4:
                self.hosts.on_unknown_source(at, ipv4, frame, now)
            case Table.ROUTE, frames.Ipv4() as ipv4:
                self.hosts.on_unknown_destination(ipv4, frame, now)

    def tick(self) -> None:
        self.discovery.tick()
        self.hosts.tick(time.monotonic())

    def _is_member(self, switch: Switch) -> bool:
        return self._network.switches.get(switch.dpid) is switch

    def _is_flooded(self, dpid: int, since: float) -> bool:
        return dpid in self._budgets and self._budgets[dpid].refused_at >= since

    def _join(self, switch: Switch) -> None:
        try:
            self._require_own_dpid(switch)
            with self._distrusting(switch):
                switch.limit_packet_ins(2 * self._limits.packet_ins)
                self._reconciler.adopt(switch)
            self._require_own_dpid(switch)  # a twin may have joined in the meantime
        except SwitchError as error:
            notices.post(
                _refusal(switch),
                f"switch {switch.bridge} (dpid {switch.dpid:016x}) is not used: it {error}",
            )
            switch.close()
        if not switch.connected:
            self._reconciler.release(switch)
            return
        notices.withdraw(_refusal(switch))
        self._budgets[switch.dpid] = Bucket(self._limits.packet_ins, 2 * self._limits.packet_ins)
        self.discovery.switch_up(switch)
        self._memory.switch_up(switch)
        self._attend(switch, self.discovery.probe, lambda: self.discovery.interval)
        self._attend(switch, self._reconciler.audit, self._audit_interval)
        self._renew_reports(switch)
        self._attend(switch, self._renew_reports, lambda: 2 * self.discovery.interval)
        self._attend(switch, self.counters.poll, self.counters.interval)
        self._attend(switch, self.telemetry.poll_ports, lambda: 2 * self.discovery.interval)
        self._attend(switch, self.telemetry.poll_drops, lambda: 5 * self.discovery.interval)

    def _audit_interval(self) -> float:
        return max(2.0, (self._reconciler.rule_count + len(self._rates)) / _AUDITED_A_SECOND)

    def _renew_reports(self, switch: Switch) -> None:
        self.counters.renew_reports(switch, 2 * self.discovery.interval)

    def _require_own_dpid(self, switch: Switch) -> None:
        """The earlier holder keeps the dpid if it answers; if not, this is it reconnecting."""
        while earlier := self._network.switches.get(switch.dpid):
            if earlier.answers():
                raise SwitchError(f"has the duplicate dpid of {self._network.name(switch.dpid)}")

    @contextlib.contextmanager
    def _distrusting(self, switch: Switch) -> Iterator[None]:
        """A well-formed answer may still be to another question. Then start afresh."""
        try:
            yield
        except SwitchError:
            raise
        except Exception as error:
            notices.post(
                _refusal(switch),
                f"cannot use an answer of switch {switch.bridge} ({error!r}); hanging up",
            )
            log.debug("the failure", exc_info=error)
            switch.close()

    def _attend(
        self, switch: Switch, job: Callable[[Switch], None], interval: Callable[[], float]
    ) -> None:
        def loop() -> None:
            green.sleep(random.random() * interval())  # so that switches take turns
            while self._is_member(switch):
                # A lost switch is reported as it closes.
                with contextlib.suppress(SwitchError), self._distrusting(switch):
                    job(switch)
                green.sleep(interval())

        green.spawn(loop)


def _refusal(switch: Switch) -> tuple[str, int, str]:
    return "refused", switch.dpid, switch.bridge
