"""Puts byte counters on the switches, and reads them."""

import math
import time

from ppdc_controller.control.alarms import RECURRING, AlarmKind
from ppdc_controller.control.fabric import frames
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.fabric.switch import FlowKey, Switch
from ppdc_controller.control.traffic.rates import Rates
from ppdc_controller.steering import fixed
from ppdc_controller.steering.rules import is_mac
from ppdc_controller.steering.wiring import Port

_COUNTERS_A_SECOND, _SWITCHES_A_SECOND = 10_000, 320
_AGGREGATE_SECONDS = 5.0
_SMALL_FABRIC, _EMPTY_A_SECOND = 80, 20  # switches

_FULL = AlarmKind("too_many_flows", "raise the limit to plan for each", lasts=RECURRING)


class Counters:
    """Past the cap, or in a flood, a host's new flows share one counter and stop being reported."""

    def __init__(self, network: Network, rates: Rates, limit: int) -> None:
        self._network, self.rates, self._limit = network, rates, limit
        self._empty_until: dict[int, float] = {}  # by switch

    def interval(self) -> float:
        switches = len(self._network.switches)
        return max(1.0, len(self.rates) / _COUNTERS_A_SECOND, switches / _SWITCHES_A_SECOND)

    def needs_poll(self, dpid: int) -> bool:
        """In a large fabric, a switch with no counters is seldom asked until a flow begins."""
        is_empty = time.monotonic() < self._empty_until.get(dpid, 0) and self.rates.is_empty(dpid)
        return not is_empty and self._network.has_host_ports(dpid)

    def forget(self, dpid: int) -> None:
        self.rates.forget(dpid)
        self._empty_until.pop(dpid, None)

    def flow_of(self, port: Port, metadata: int, packet: frames.Ip) -> FlowKey | None:
        """An end that is a router counts by its MAC address, whatever is behind it."""
        network, src, dst = self._network, packet.src, packet.dst
        if network.hosts.get(src) != (src, packet.mac, port):
            src = packet.mac
            if src not in network.gateways.by_mac:
                return None
        if owner := network.hosts.get(dst):
            is_routed = packet.next_hop not in (owner.mac, network.former_mac(owner))
        else:
            is_routed = network.interface(packet.next_hop) is not None
        return metadata, src, packet.next_hop if is_routed else dst

    def on_uncounted(
        self, switch: Switch, flow: FlowKey, size: int, flood: bool, now: float
    ) -> None:
        full = len(self.rates) >= self._limit
        if (full or flood) and not self.rates.knows(switch.dpid, flow):
            flow = (*flow[:2], "")
            if full:
                _FULL.set(
                    "", f"{self._limit} flows are tracked (limits.flows); more count in aggregate"
                )
        if self.rates.track(switch.dpid, flow, size, now):
            switch.write(fixed.counter(*flow))

    def renew_reports(self, switch: Switch, interval: float) -> None:
        """Has the switch report new flows until a little after the next call is due."""
        if self._network.has_host_ports(switch.dpid):
            switch.write(fixed.new_flows(math.ceil(2.5 * interval)))

    def poll(self, switch: Switch) -> None:
        if not self._network.has_host_ports(switch.dpid):
            self.rates.forget(switch.dpid)
            return
        if self._network.gateways.by_mac:
            self._retire_outside(switch)
        asked = time.monotonic()
        self.rates.update(switch.dpid, switch.read_counters(), asked, time.monotonic())
        switches = len(self._network.switches)
        if switches > _SMALL_FABRIC and self.rates.is_empty(switch.dpid):
            self.rates.forget(switch.dpid)  # or the gap would count as idle time of the next flow
            self._empty_until[switch.dpid] = asked + switches / _EMPTY_A_SECOND
        has_room = len(self.rates) < 0.9 * self._limit
        if has_room and (
            done := self.rates.retire_aggregates(switch.dpid, asked - _AGGREGATE_SECONDS)
        ):
            switch.apply([fixed.counter(*flow).key for flow in done])

    def _retire_outside(self, switch: Switch) -> None:
        """Counters made before a gateway was known name outside addresses, and would hide it."""
        owner, rates = self._network.owner, self.rates
        outside = [
            fixed.counter(*flow).key
            for flow in rates.active().parts.get(switch.dpid, ())
            if any(end and not owner(end) and not is_mac(end) for end in flow[1:])
            and rates.knows(switch.dpid, flow)
        ]
        if outside:
            switch.apply(outside)
