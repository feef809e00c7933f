"""One controller of a cluster: a standby until etcd elects it, and then the leader.

A standby only holds its switches' connections. Taking over is a restart from the stored state.
A deposed leader starts its process again, so that nothing that it was doing can go on.
"""

import contextlib
import logging
import time
from collections import Counter
from collections.abc import Callable
from functools import partial

from ppdc_controller.control import alarms, events, green, roles
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.cluster.election import Election
from ppdc_controller.control.cluster.store import EtcdStore
from ppdc_controller.control.controller import Controller
from ppdc_controller.control.fabric.switch import PacketIn, Switch, SwitchError
from ppdc_controller.control.leadership import Leadership
from ppdc_controller.model.errors import InputError, UnavailableError

log = logging.getLogger("ppdc")

_STEP, _CHECK = 0.1, 1.0
_ASIDE = 3.0  # long enough for a standby to take over, even if it must wait for the silence

_NO_ETCD = AlarmKind(
    "etcd_unusable",
    "switches and VNFs keep forwarding, but until etcd is back no rule or instance changes: "
    "no move, no repair, no new host",
)
_CANNOT_LEAD = AlarmKind("cannot_lead", "meanwhile it leaves that to others", level=logging.ERROR)
_EMPTIED = AlarmKind("etcd_emptied", "set them again, or restore a backup with `ppdc state import`")
_NO_ROLES = AlarmKind("no_roles", "use a switch that has OpenFlow's roles, or restart this one")


class Member:
    def __init__(
        self,
        election: Election,
        build: Callable[[Leadership], Controller],
        check: Callable[[], object],
        restart: Callable[[], None],
    ) -> None:
        """`check` raises InputError if this machine lacks something that `build` needs."""
        self.election = election
        self.controller: Controller | None = None
        self.switches: set[Switch] = set()
        self._build, self._check, self._restart = build, check, restart
        self._followed: int | None = None  # the generation that the switches were told of
        self._roleless: set[Switch] = set()
        self._rollbacks = 0
        self._failed_at = 0.0  # to take over

    def start(self) -> None:
        log.info("standby until elected")
        green.every(self._elect, lambda: green.sleep(_STEP))
        green.every(self._check_standby, lambda: green.sleep(_CHECK))
        green.every(self._step, lambda: green.sleep(_STEP / 4))

    @property
    def tally(self) -> Counter[str]:
        return self.controller.sessions.tally if self.controller else Counter()

    def switch_up(self, switch: Switch) -> None:
        self.switches.add(switch)
        switch.may_change = self.election.holds
        switch.claim_role = partial(self._claim, switch)
        green.spawn(self._lead if self.controller else self._follow, switch)

    def switch_down(self, switch: Switch) -> None:
        self.switches.discard(switch)
        self._forget_refusal(switch)
        if self.controller:
            self.controller.sessions.switch_down(switch)

    def port_changed(self, switch: Switch, number: int) -> None:
        if self.controller:
            self.controller.sessions.port_changed(switch, number)

    def packet_in(self, switch: Switch, packet_in: PacketIn) -> None:
        if self.controller:
            self.controller.sessions.packet_in(switch, packet_in)

    def _elect(self) -> None:
        self.election.step()
        if failure := self.election.failure:
            _NO_ETCD.set("etcd", str(failure))
        else:
            _NO_ETCD.clear("etcd")

    def _check_standby(self) -> None:
        """Raises an alarm in advance if this standby could not take over, and clears it later."""
        if self.controller or self.election.generation is not None:
            return
        alarms.expire()
        try:
            self._check()
            # Its own next try shows the rest, unless another leads.
            is_due = time.monotonic() > self._failed_at + 2 * _ASIDE
            if _CANNOT_LEAD.present() and self.election.leader and is_due:
                EtcdStore(self.election)
                _CANNOT_LEAD.clear("")
        except (InputError, UnavailableError) as error:
            if self.election.generation is None:
                self._stand_aside(error)

    def _stand_aside(self, error: Exception) -> None:
        is_bug = not isinstance(error, InputError | UnavailableError)
        what = f"this controller cannot take over: {repr(error) if is_bug else error}"
        _CANNOT_LEAD.set("", what, error=error if is_bug else None)
        self.election.stand_aside(_ASIDE)

    def _step(self) -> None:
        election, leader = self.election, self.election.leader
        if election.deposed:
            self._step_down("etcd has ended this leadership")
        elif election.generation is not None:
            if self.controller is None and election.holds():
                self._take_over(election.generation)
            elif self.controller and election.holds() and self._rollbacks != election.rollbacks:
                self._rollbacks = election.rollbacks
                what = "etcd was emptied, or restored from a snapshot; storing the state again"
                events.announce("etcd_rollback", "etcd", what, logging.WARNING)
                green.spawn(self.controller.recorder.record)
        elif leader and leader.generation != self._followed:
            log.info("standby; the leader is %s", leader.url)
            self._followed = leader.generation
            for switch in self.switches:
                green.spawn(self._follow, switch)

    def _take_over(self, generation: int) -> None:
        try:
            store = EtcdStore(self.election)
            controller = self._build(Leadership(generation, self.election.holds, store))
        except Exception as error:
            self._failed_at = time.monotonic()
            self._stand_aside(error)
            return
        _CANNOT_LEAD.clear("")
        log.info("leader, with generation %d", generation)
        if self.election.state_is_lost:
            what = (
                "etcd holds nothing of the last leader, so chains and pins"
                if store.empty
                else "etcd holds an older state than the last leader's, so later chains and pins"
            )
            # Only the operator knows when the lost chains and pins are set again, so it can be
            # dismissed.
            _EMPTIED.set("etcd", f"{what} that were set over REST are gone", dismiss=lambda: None)
        self.controller = controller
        for switch in self.switches:
            green.spawn(self._lead, switch)
        try:
            controller.start()
        except Exception as error:
            green.report_bug("the takeover", error)
            self._step_down("this leader cannot serve")

    def _follow(self, switch: Switch) -> None:
        if self._followed is not None:
            with contextlib.suppress(SwitchError):  # it is gone, and is asked again if it returns
                roles.follow(switch, self._followed, lambda: self.election.generation is None)

    def _lead(self, switch: Switch) -> None:
        assert self.controller
        with contextlib.suppress(SwitchError):  # as above
            self._claim(switch)
            self.controller.sessions.switch_up(switch)

    def _claim(self, switch: Switch) -> None:
        assert self.election.generation is not None
        refusal = roles.lead(switch, self.election.generation, self.election.holds)
        if refusal and switch.connected:
            self._roleless.add(switch)
            why = f"switch {switch.bridge} takes no master, so it would obey a deposed leader"
            _NO_ROLES.set(switch.bridge, f"{why} ({refusal})", switches=[switch.bridge])
        else:
            self._forget_refusal(switch)

    def _forget_refusal(self, switch: Switch) -> None:
        """Its next connection may have come before this one has ended."""
        self._roleless.discard(switch)
        if all(other.bridge != switch.bridge for other in self._roleless):
            _NO_ROLES.clear(switch.bridge)

    def _step_down(self, why: str) -> None:
        log.warning("%s; starting again as a standby", why)
        self._restart()
