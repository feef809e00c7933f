"""When to plan: once the fabric is known, when something is lost, and every period."""

import logging
import math
import time

from ppdc_controller.control.act.fleet import Fleet
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.decide.placer import Placer
from ppdc_controller.control.observe.network import Network
from ppdc_controller.control.observe.report import log_fabric
from ppdc_controller.control.state.memory import Memory
from ppdc_controller.control.throttle import Warnings
from ppdc_controller.model.errors import InputError, UnavailableError

log = logging.getLogger("ppdc")

_QUIET = 1.2  # a new fabric counts as known once it outlasts a round of LLDP unchanged
_GRACE = 15.0  # Open vSwitch waits up to 8 s between attempts to reconnect
_LULL, _LONGEST_LULL = 0.3, 1.0  # a fault is often several events, and one repair serves them all
_LONGEST_EXODUS = 10.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 8.0


class Schedule:
    def __init__(
        self, network: Network, reconciler: Reconciler, fleet: Fleet, placer: Placer, memory: Memory
    ) -> None:
        self._network, self._reconciler, self._fleet = network, reconciler, fleet
        self._placer, self._memory = placer, memory
        self.settled = False  # until then the switches keep whatever rules they have
        self.repairing = False
        self._first_seen = self._broken_since = math.inf
        self._tried = self._logged = -1  # network versions
        self._reviewed = self._retry_at = 0.0
        self._pause = _FIRST_PAUSE
        self._warn = Warnings()

    def homeless(self) -> bool:
        """Whether some VNF has no switch in the served part of the fabric."""
        deployment, served = self._reconciler.deployment, self._network.served()
        return not all(map(deployment.replicas, deployment.chains)) or any(
            instance.switch not in served for instance in deployment.instances.values()
        )

    def step(self) -> None:
        network, now = self._network, time.monotonic()
        if not network.switches:
            self.settled, self._first_seen = False, math.inf
        elif not self.settled:
            self._first_seen = min(now, self._first_seen)
            if self._is_known(now):
                self._settle()
        elif self.homeless() or (self._fleet.down() and not self._fleet.trouble):
            self._repair(now)
        else:
            self._broken_since, self._retry_at, self._pause = math.inf, 0.0, _FIRST_PAUSE
            if (
                now - self._reviewed >= self._placer.config.planner.period
                and not self._fleet.down()
            ):
                self._review(now)
        if self.settled and now - network.changed_at >= _QUIET and self._logged != network.version:
            self._log_fabric()
            self._memory.save(fabric_known=self._reconciler.acting)

    def _is_known(self, now: float) -> bool:
        quiet = now - self._network.changed_at >= _QUIET
        waited = now - self._first_seen >= _GRACE
        if not self._memory.recognises():
            # Switches that keep coming hold it up; one that keeps reconnecting does not for ever.
            return quiet or now - self._first_seen >= 4 * _GRACE
        if missing := self._memory.missing():
            if waited:
                log.warning("%d switches and links have not come back; going on without", missing)
            return waited
        return True

    def _settle(self) -> None:
        self._log_fabric()
        self._memory.accept_network()
        self._tried = self._network.version
        self._reconciler.acting = True
        self._placer.repair("start")
        self.settled, self._reviewed = True, time.monotonic()
        self._retry_at = self._reviewed + self._pause

    def _repair(self, now: float) -> None:
        network, homeless = self._network, self.homeless()
        self._broken_since = min(now, self._broken_since)
        # While switches leave one after another, as when a lab stops, no place is safe to go to.
        if self._memory.just_left() > 1 and now - self._broken_since < _LONGEST_EXODUS:
            return
        news = network.version != self._tried
        lull = now - network.changed_at >= _LULL or now - self._broken_since >= _LONGEST_LULL
        if (lull or not homeless) and (news or now >= self._retry_at):
            self._tried, self._broken_since = network.version, math.inf
            self.repairing = True
            try:
                self._placer.repair("fabric" if homeless else "health")
            finally:
                self.repairing = False
                self._reviewed = time.monotonic()
                self._retry_at = self._reviewed + self._pause
                self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _review(self, now: float) -> None:
        self._reviewed = now
        try:
            self._placer.review()
        except (InputError, UnavailableError) as error:
            self._warn("the VNFs stay where they are: %s", error)

    def _log_fabric(self) -> None:
        if self._logged != self._network.version and self._network.switches:
            self._logged = self._network.version
            log_fabric(self._network, self._placer.config)
