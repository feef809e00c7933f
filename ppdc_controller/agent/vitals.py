"""The few readings that alarms need, taken once a second, and the counters, read on request."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from ppdc_controller.agent import readings
from ppdc_controller.agent.netlink import Netlink
from ppdc_controller.agent.runtime.sandbox import Sandbox
from ppdc_controller.model.vnf_type import VnfType
from ppdc_controller.vnf.protocol import InstanceCounters


class Vitals:
    def __init__(self, behaviour: VnfType) -> None:
        self._tracks, self._balances = behaviour.state == "conntrack", bool(behaviour.service())
        self.latest: dict[str, Any] = {}  # as `list` gives them
        self._backends_due = 0.0

    def refresh(self, link: Netlink) -> None:
        found: dict[str, Any] = {}
        if self._tracks:
            found["conntrack"] = readings.conntrack(link)
        if self._balances and time.monotonic() >= self._backends_due:
            started = time.thread_time()
            found["dead_backends"] = readings.dead_backends(link)
            # A port scan makes the set large. It is then read less often.
            self._backends_due = time.monotonic() + 200 * (time.thread_time() - started)
        self.latest = self.latest | found

    def counters(
        self, sandbox: Sandbox, ports: Sequence[str], interfaces: Mapping[str, Sequence[int]]
    ) -> InstanceCounters:
        """`ports` are the switch's ends, so what they send goes into the instance."""
        found = InstanceCounters()
        if all(port in interfaces for port in ports):
            totals = map(sum, zip(*(interfaces[port] for port in ports), strict=True))
            found.bytes_out, found.packets_out, found.bytes_in, found.packets_in = totals
        if self._tracks:
            with sandbox.entered(), Netlink() as link:
                found.conntrack = readings.conntrack(link)
                found.conntrack_drops = readings.conntrack_drops(link)
                found.rules = readings.rule_packets(link)
                if self._balances:
                    found.dead_backends = readings.dead_backends(link)
        return found
