"""When to plan: once the fabric is known, when something is lost, and every period."""

import contextlib
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from ppdc_controller.control.act.adoption import adopt
from ppdc_controller.control.act.instances import InstanceManager
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.decide.placer import Placer
from ppdc_controller.control.decide.planning import BusyError
from ppdc_controller.control.decide.worker.runner import PlannerError
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.fabric.report import log_fabric
from ppdc_controller.control.links.outages import Outages
from ppdc_controller.control.phase import LifeCycle, Phase, PhaseEvent
from ppdc_controller.control.state.last_seen import LastSeen
from ppdc_controller.control.state.recorder import Recorder
from ppdc_controller.control.traffic.rates import WINDOW
from ppdc_controller.model.errors import InputError, UnavailableError

log = logging.getLogger("ppdc")

_QUIET = 1.2  # a new fabric counts as known once it outlasts a round of LLDP unchanged
_SWITCHES_A_QUIET_SECOND = 100  # the probes of a large one wait behind its switches' other answers
_GRACE = 15.0  # Open vSwitch waits up to 8 s between attempts to reconnect
_GROWING = 5.0  # a large fabric takes longer than that to find, so no wait ends while it grows
_LULL, _LONGEST_LULL = 0.3, 1.0  # a fault is often several events, and one repair serves them all
_LONGEST_SHUTDOWN = 10.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 8.0
_STORE_AGAIN = 1.0
_ADMISSION = 10.0  # between tries to place refused chains, unless reviews come sooner

_NO_REVIEW = AlarmKind("review", "it tries again at the next review")
_NOT_RELEASED = AlarmKind("old_instance", "that is tried again")


@dataclass
class Scheduler:
    _life_cycle: LifeCycle
    _network: Network
    _reconciler: Reconciler
    _vnfs: InstanceManager
    _placer: Placer
    _last_seen: LastSeen
    _recorder: Recorder
    _outages: Outages
    _is_timing: Callable[[], bool]

    def __post_init__(self) -> None:
        self._first_seen = self._broken_since = math.inf
        self._largest, self._grew_at = 0, -math.inf  # switches and links, while they are awaited
        self._tried = self._logged = -1  # network versions
        self._reviewed = self._retry_at = self._release_at = self._store_at = 0.0
        self._pause = _FIRST_PAUSE
        self._admitted, self._rates_from = 0.0, 0.0
        self._admitted_for: tuple[int, object] | None = None  # network version, and configuration

    def count_switches(self) -> None:
        """Call at every change of the network, so that no step acts on a fabric that has gone."""
        if self._network.switches:
            self._life_cycle.report(PhaseEvent.SWITCH_CONNECTED)
        else:
            self._life_cycle.report(PhaseEvent.LAST_SWITCH_LEFT)
            self._first_seen, self._largest = math.inf, 0

    def step(self) -> None:
        network, now = self._network, time.monotonic()
        if self._recorder.is_failing and now >= self._store_at:
            self._store_at = now + _STORE_AGAIN
            self._recorder.record()
        if self._life_cycle.phase is Phase.WAITING:
            return
        if not self._life_cycle.in_service:
            self._first_seen = min(now, self._first_seen)
            if self._is_known(now):
                self._start()
        elif self._placer.needs_repair():
            self._repair(now)
        else:
            self._broken_since, self._retry_at, self._pause = math.inf, 0.0, _FIRST_PAUSE
            if (
                now - self._reviewed >= self._placer.config.planner.period
                and not self._vnfs.to_replace()
            ):
                self._review(now)
            self._admit(now)
            self._release_finished(now)
        is_news = now - network.changed_at >= _QUIET and self._logged != network.version
        if self._life_cycle.in_service and is_news:
            self._log_fabric()
            self._recorder.record()

    def _is_known(self, now: float) -> bool:
        connected = len(self._network.switches) + self._network.joining
        quiet = now - self._network.changed_at >= max(_QUIET, connected / _SWITCHES_A_QUIET_SECOND)
        if (size := len(self._network.switches) + len(self._network.links)) > self._largest:
            self._largest, self._grew_at = size, now
        # The switch of a chain's last VNF has a rule for each host, so it is the slowest to read.
        is_growing = now - self._grew_at < (4 * _GRACE if self._network.joining else _GROWING)
        waited = now - self._first_seen >= _GRACE and not is_growing
        if not self._last_seen.recognises():
            # New switches extend the wait, but only so far, in case one keeps reconnecting.
            return quiet or (now - self._first_seen >= 4 * _GRACE and not is_growing)
        if missing := self._last_seen.missing():
            if waited:
                log.warning("%d switches and links have not come back; going on without", missing)
            return waited
        return True

    def _start(self) -> None:
        running = self._vnfs.survey()  # also tells which switches have an agent
        self._log_fabric()
        # Both take time. A fabric that left meanwhile would be mistaken for another network.
        if self._first_seen == math.inf:
            return
        self._tried = self._network.version
        if self._last_seen.recognises():
            self._outages.expect(*self._last_seen.wiring())
        else:
            self._outages.forget_all()
        self._life_cycle.report(PhaseEvent.FABRIC_KNOWN)
        saved, chains = (
            self._last_seen.confirm(self._reconciler.deployment),
            self._placer.config.chains,
        )
        found = adopt(saved, chains, running, self._network, self._reconciler)
        self._placer.start(self._placer.standby_placer.standbys.adopt(found, running))
        self._life_cycle.report(PhaseEvent.PLACED)
        self._reviewed = time.monotonic()
        self._retry_at = self._reviewed + self._pause
        self._rates_from = self._reviewed + WINDOW  # until then the traffic seems less than it is

    def _repair(self, now: float) -> None:
        network, lost = self._network, self._placer.lacks_switches()
        self._broken_since = min(now, self._broken_since)
        # While switches leave one after another, as when a lab stops, any new place may go too.
        if self._last_seen.just_left() > 1 and now - self._broken_since < _LONGEST_SHUTDOWN:
            return
        news = network.version != self._tried
        lull = now - network.changed_at >= _LULL or now - self._broken_since >= _LONGEST_LULL
        if (lull or not lost) and (news or now >= self._retry_at):
            self._tried, self._broken_since = network.version, math.inf
            self._life_cycle.report(PhaseEvent.VNF_LOST)
            try:
                self._placer.repair("fabric" if lost else "health")
            finally:
                self._life_cycle.report(PhaseEvent.PLACED)
                self._reviewed = time.monotonic()
                self._retry_at = self._reviewed + self._pause
                self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _review(self, now: float) -> None:
        self._reviewed = now
        try:
            self._placer.review()
        except (PlannerError, BusyError):
            _NO_REVIEW.clear("")  # the planner has an alarm of its own
        except (InputError, UnavailableError) as error:
            _NO_REVIEW.set("", f"the VNFs stay where they are: {error}")
        else:
            _NO_REVIEW.clear("", "the placement is reviewed again")

    def _admit(self, now: float) -> None:
        """Also at once after a change that may have made room."""
        config, network = self._placer.config, self._network
        if all(chain.required for chain in config.chains) or now < self._rates_from:
            return
        is_due = now - self._admitted >= min(config.planner.period, _ADMISSION)
        is_news = self._admitted_for != (network.version, config)
        is_due |= is_news and now - network.changed_at >= _QUIET
        if is_due and not (self._vnfs.to_replace() or self._is_timing()):
            self._admitted_for = network.version, config
            # The chains stay refused, and the planner and the state file have their own alarms.
            with contextlib.suppress(InputError, UnavailableError):
                self._placer.admit()
            self._admitted = time.monotonic()

    def _release_finished(self, now: float) -> None:
        deployment, dead = self._reconciler.deployment, self._reconciler.dead
        is_due = now >= self._release_at and self._vnfs.finishers.done(deployment, dead)
        if is_due and not (self._vnfs.to_replace() or self._placer.lacks_switches()):
            try:
                self._placer.release_finished()
            except UnavailableError as error:
                self._release_at = time.monotonic() + _LONGEST_PAUSE
                _NOT_RELEASED.set("", str(error))
        else:
            if now >= self._release_at:
                _NOT_RELEASED.clear("")

    def _log_fabric(self) -> None:
        if self._logged != self._network.version and self._network.switches:
            self._logged = self._network.version
            log_fabric(self._network, self._placer.config)
