"""One controller of a cluster: a standby until etcd elects it, and then the leader.

A standby only holds its switches' connections. Taking over is a restart from the stored state.
A deposed leader starts its process again, so that nothing that it was doing can go on.
"""

import contextlib
import logging
from collections import Counter
from collections.abc import Callable

from ppdc_controller.control import green
from ppdc_controller.control.alarms import RECURRING, AlarmKind
from ppdc_controller.control.cluster.election import Election
from ppdc_controller.control.cluster.store import EtcdStore
from ppdc_controller.control.controller import Controller
from ppdc_controller.control.leadership import Leadership
from ppdc_controller.control.observe.switch import PacketIn, Switch, SwitchError
from ppdc_controller.model.errors import InputError, UnavailableError

log = logging.getLogger("ppdc")

_STEP, _RETRY = 0.1, 1.0
_WITHOUT_ETCD = (
    "; switches and VNFs keep forwarding, but until etcd is back no rule or instance changes: "
    "no move, no repair, no new host"
)

_EMPTIED = AlarmKind("etcd_emptied", "`ppdc state import` restores a backup", lasts=RECURRING)
_NO_ROLES = AlarmKind("no_roles", "use a switch that has OpenFlow's roles", lasts=RECURRING)


class Member:
    def __init__(
        self,
        election: Election,
        build: Callable[[Leadership], Controller],
        restart: Callable[[], None],
    ) -> None:
        self.election = election
        self.controller: Controller | None = None
        self.switches: set[Switch] = set()
        self._build, self._restart = build, restart
        self._followed: int | None = None  # the generation that the switches were told of
        self._failure: str | None = None
        self._reclaims = 0

    def start(self) -> None:
        log.info("standby until elected")
        green.every(self.election.step, lambda: green.sleep(_STEP))
        green.every(self._step, lambda: green.sleep(_STEP / 4))

    @property
    def tally(self) -> Counter[str]:
        return self.controller.sessions.tally if self.controller else Counter()

    def warnings(self) -> list[str]:
        trouble = self.election.trouble and self.election.trouble + _WITHOUT_ETCD
        return list(filter(None, (trouble, self._failure)))

    def switch_up(self, switch: Switch) -> None:
        self.switches.add(switch)
        switch.may_change = self.election.holds
        green.spawn(self._lead if self.controller else self._follow, switch)

    def switch_down(self, switch: Switch) -> None:
        self.switches.discard(switch)
        if self.controller:
            self.controller.sessions.switch_down(switch)

    def port_changed(self, switch: Switch, number: int) -> None:
        if self.controller:
            self.controller.sessions.port_changed(switch, number)

    def packet_in(self, switch: Switch, packet_in: PacketIn) -> None:
        if self.controller:
            self.controller.sessions.packet_in(switch, packet_in)

    def _step(self) -> None:
        election, leader = self.election, self.election.leader
        if election.deposed:
            self._step_down("etcd has ended this leadership")
        elif election.generation is not None:
            if self.controller is None and election.holds():
                self._take_over(election.generation)
            elif self.controller and election.holds() and self._reclaims != election.reclaims:
                self._reclaims = election.reclaims
                log.warning("etcd has lost its keys; storing the state again")
                green.spawn(self.controller.recorder.record)
        elif leader and leader.generation != self._followed:
            log.info("standby; the leader is %s", leader.url)
            self._followed = leader.generation
            for switch in self.switches:
                green.spawn(self._follow, switch)

    def _take_over(self, generation: int) -> None:
        try:
            store = EtcdStore(self.election)
            leadership = Leadership(generation, self.election.holds, store, self.warnings)
            controller = self._build(leadership)
        except (InputError, UnavailableError) as error:
            if self._failure != (failure := f"elected, but cannot take over: {error}"):
                log.error("%s", failure)
            self._failure = failure
            green.sleep(_RETRY)
            return
        log.info("leader, with generation %d", generation)
        if store.empty and self._followed is not None:
            _EMPTIED.set(
                "etcd",
                "etcd holds nothing of the last leader, so chains and pins that were set over "
                "REST are gone",
            )
        self.controller, self._failure = controller, None
        for switch in self.switches:
            green.spawn(self._lead, switch)
        controller.start()

    def _follow(self, switch: Switch) -> None:
        """A switch sends a slave no packets. Whether it agrees does not matter."""
        if self._followed is not None and self.election.generation is None:
            with contextlib.suppress(SwitchError):
                switch.request_role(self._followed, master=False)

    def _lead(self, switch: Switch) -> None:
        assert self.controller and self.election.generation is not None
        try:
            refusal = switch.request_role(self.election.generation, master=True)
        except SwitchError:
            return
        if refusal and "STALE" in refusal:
            self._step_down(f"switch {switch.bridge} knows a later leader")
            return
        if refusal:
            why = f"switch {switch.bridge} has no roles, so it would obey a deposed leader"
            _NO_ROLES.set(switch.bridge, f"{why} ({refusal})", switches=[switch.bridge])
        self.controller.sessions.switch_up(switch)

    def _step_down(self, why: str) -> None:
        log.warning("%s; starting again as a standby", why)
        self._restart()
