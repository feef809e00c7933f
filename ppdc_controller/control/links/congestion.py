"""Finds the links that queue or drop, whether or not their bandwidth is known.

Late or lost LLDP only raises a suspicion, since a slow switch or controller delays it too. A link
is congested if it carries traffic and its probes are overtaken by barriers: the first switch has
confirmed sending one, and the second answers a later request before it reports the probe.
"""

import logging
import time
from collections.abc import Callable
from itertools import islice
from statistics import median

from ppdc_controller.control import green
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.fabric.switch import Switch, SwitchError
from ppdc_controller.control.links.transits import LATE, Transit, Transits, is_steady
from ppdc_controller.control.traffic.loads import Loads
from ppdc_controller.steering.wiring import Port

log = logging.getLogger("ppdc")

_AT_ONCE = 16  # checks, which bounds their cost however many links look slow
_PROBES, _OVERTAKEN = 10, 4
_COUNTING, _PAUSE = 1.0, 0.05
_NAMED = 3

_CONGESTED = AlarmKind("congestion", "")


class Congestion:
    def __init__(
        self, network: Network, transits: Transits, loads: Loads, probe: Callable[[Port], None]
    ) -> None:
        self.waits: dict[Port, float] = {}  # seconds, by sending port; 0 if it only drops
        self._network, self._transits, self._loads, self._probe = network, transits, loads, probe
        self._starved: set[Port] = set()
        self._logged: set[Port] = set()

    def starve(self, origin: Port) -> None:
        """Suspects congestion at a port whose packets arrive while its LLDP does not."""
        self._starved.add(origin)
        self._transits.suspects[origin] = None

    def step(self) -> None:
        suspects = self._transits.suspects
        for origin in list(self.waits):
            if self._network.links.peer(origin):
                suspects[origin] = None
            else:
                del self.waits[origin]
        green.each(self._check, list(islice(suspects, _AT_ONCE)), _AT_ONCE)
        if news := self.waits.keys() - self._logged:
            self._logged |= news
            log.warning("%s (said once for each link)", self._describe(list(news)))
        if ports := [port for port in self.waits if self._network.links.peer(port)]:
            _CONGESTED.set("", self._describe(ports), quiet=True)
        else:
            _CONGESTED.clear("", "no link is congested")

    def _check(self, origin: Port) -> None:
        try:
            wait = self._measure(origin)
        except SwitchError:  # the switch is reported as it closes
            wait = None
        except Exception as error:
            green.report_bug("the check for congestion", error)
            wait = None
        self._transits.suspects.pop(origin, None)
        self._starved.discard(origin)
        if wait is not None and self._network.links.peer(origin):
            self.waits[origin] = wait
        else:
            self.waits.pop(origin, None)
            self._transits.of(origin).troubles = 0

    def _measure(self, origin: Port) -> float | None:
        network, loads = self._network, self._loads
        if (port := network.links.peer(origin)) is None:
            return None
        near, far = network.switches[origin.switch], network.switches[port.switch]
        transit = self._transits.of(origin)
        heard = transit.last_sent
        loads.read(near)
        green.sleep(_COUNTING)
        loads.read(near)
        if not loads.is_idle(origin):
            overtaken = sum(self._is_overtaken(origin, transit, near, far) for _ in range(_PROBES))
            delivers = transit.last_sent > heard or origin in self._starved or origin in self.waits
            if overtaken < (1 if origin in self.waits else _OVERTAKEN) or not delivers:
                return None
            if (wait := median(transit.latest()) - transit.floor) < LATE:
                return 0.0 if overtaken >= _OVERTAKEN else self.waits.get(origin)
            both_ways = min(self._transits.of(port).latest()) - transit.floor > wait / 2
            like_delay = both_ways and is_steady(transit.latest(), wait)
            if loads.may_queue(origin, wait, like_delay=like_delay):
                return wait
        # No queue explains it, so this is what the link now takes.
        transit.floor, transit.is_own = min(transit.latest()), True
        return None

    def _is_overtaken(self, origin: Port, transit: Transit, near: Switch, far: Switch) -> bool:
        green.sleep(_PAUSE)
        started = time.monotonic()
        self._probe(origin)
        if not near.answers():
            return False
        green.sleep(min(transit.floor, 1.0) + LATE)
        return far.answers() and transit.last_sent < started

    def _describe(self, ports: list[Port]) -> str:
        worst = sorted(ports, key=lambda port: (-self.waits[port], port))[:_NAMED]
        links = "; ".join(map(self._link, worst))
        more = f"; and {len(ports) - _NAMED} more" if len(ports) > _NAMED else ""
        if all(map(self._network.bandwidth_at, ports)):
            cure = "If it lasts, check the bandwidth given, unpin the chain, or raise its replicas"
        else:
            cure = "Set fabric.bandwidth, or bandwidth in links, so that the planner can avoid it"
        return f"congestion: {links}{more}. {cure}"

    def _link(self, origin: Port) -> str:
        network, wait = self._network, self.waits[origin]
        ends = " to ".join(
            network.name(port.switch) for port in (origin, network.links.peer(origin)) if port
        )
        symptom = f"queues for {wait * 1e3:.0f} ms" if wait else "drops packets"
        share = self._loads.utilization(origin)
        load = f"{self._loads.rate(origin) * 8 / 1e6:,.2f} Mbit/s"
        load += "" if share is None else f" ({share:.0%} of its bandwidth)"
        return f"link {ends} {symptom} at {load}"
