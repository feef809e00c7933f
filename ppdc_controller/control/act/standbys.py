"""Standby instances: starting them, keeping them mirrored, and turning traffic to them.

A standby has no rules and is not stored. A takeover only puts it in its instance's place in the
deployment, so the old instance loses its rules and is stopped like any unused one.
"""

import logging
import time
from collections.abc import Mapping

from ppdc_controller.control import events, green
from ppdc_controller.control.act.adoption import is_made_for, new_instance
from ppdc_controller.control.act.deaths import place, reported_cause
from ppdc_controller.control.act.instances import InstanceManager
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.act.standby_record import Standby
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.deployment import Deployment, Instance
from ppdc_controller.vnf.driver import DriverError
from ppdc_controller.vnf.protocol import InstanceStatus, MirrorStatus

log = logging.getLogger("ppdc")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0  # before the next standby, when one has failed
_PATIENCE = 5.0  # for a standby to start, or to copy its state, before that is an alarm
_MIRROR_AGAIN = 1.0

_MISSING = AlarmKind("standby_missing", "")
_BEHIND = AlarmKind("standby_behind", "a takeover now may break connections; see its agent's log")


class Standbys:
    def __init__(self, network: Network, reconciler: Reconciler, vnfs: InstanceManager) -> None:
        self._network, self._reconciler, self._vnfs = network, reconciler, vnfs
        self.by_slot = vnfs.standbys
        self.no_room: set[Slot] = set()
        self.is_held = False  # by a move, which may need the room
        self._alert = green.Event()
        self._failures: dict[Slot, tuple[str, float, float]] = {}  # why, the pause, and its end
        self._lacking: dict[Slot, float] = {}  # since when each has had none in step

    def wanted(self) -> list[Slot]:
        deployment = self._reconciler.deployment
        names = {(c.name, vnf.name) for c in deployment.chains for vnf in c.vnfs if vnf.standby}
        return [s for s in deployment.instances if (s.chain, s.vnf) in names] if names else []

    def alert(self) -> None:
        """Call when a port or a switch may have gone."""
        if self.by_slot:
            self._alert.set()

    def await_alert(self) -> None:
        self._alert.wait()
        self._alert.clear()

    def take_over(self) -> None:
        """Puts standbys in the place of instances that are lost. Never waits."""
        for slot, standby in list(self.by_slot.items()):
            old = self._reconciler.deployment.instances.get(slot)
            if not old or not self._is_lost(old) or not self._can_take_over(slot, standby):
                continue
            del self.by_slot[slot]
            if old.ports and old.id not in self._reconciler.dead:
                self._vnfs.report_lost(slot, old)
            self._vnfs.takeovers += 1
            self._reconciler.substitute(slot, standby.instance)
            self._announce(slot, old, standby.instance)

    def adopt(self, deployment: Deployment, running: Mapping[str, InstanceStatus]) -> Deployment:
        """Takes on the last controller's standbys. One whose instance has gone takes over."""
        known = {each.id for each in deployment.all_instances()}
        for id, status in running.items():
            if id in known or not (status.healthy and status.dpid and status.ports):
                continue
            found = Instance(int(status.dpid, 16), id, status.ports)
            for slot, old in deployment.instances.items():
                vnf = deployment.vnf(slot)
                if not (vnf.is_mirrored and is_made_for(id, slot, vnf) and self._is_up(found)):
                    continue
                is_alive = old.id not in running or running[old.id].healthy
                is_gone = not (is_alive and self._is_up(old))
                follows = status.mirror and status.mirror.active == old.id
                if found.switch != old.switch and (is_gone or follows):
                    self._network.vnf_ports.update(found.switch_ports)
                    self.by_slot[slot] = Standby(found, vnf, mirror=status.mirror)
                    if is_gone:
                        del self.by_slot[slot]
                        deployment = deployment.with_instance(slot, found)
                        self._announce(slot, old, found)
        return deployment

    def due(self) -> set[Slot]:
        """Those whose instance runs, and whose last standby did not fail just now."""
        pausing = (slot for slot, (*_, end) in self._failures.items() if time.monotonic() < end)
        return set(self.wanted()).difference(pausing, self._vnfs.down())

    def start(self, slot: Slot, dpid: int) -> None:
        """In the background, so that no repair waits for it."""
        vnf = self._reconciler.deployment.vnf(slot)
        self.by_slot[slot] = Standby(new_instance(slot, vnf, dpid), vnf, is_busy=True)
        green.spawn(self._start, slot, self.by_slot[slot])

    def remove(self, slot: Slot) -> None:
        """One that is still starting is stopped once it has started."""
        if (instance := self.by_slot.pop(slot).instance).ports:
            green.spawn(self._vnfs.discard, [instance.id])

    def review(self) -> None:
        """Removes those that cannot take over, mends mirrors, and sets the alarms."""
        wanted, now = self.wanted(), time.monotonic()
        for slot, standby in list(self.by_slot.items()):
            if not self._is_current(slot, standby):
                self.remove(slot)
            elif standby.instance.ports and (why := self._fault(standby)):
                self._failed(slot, standby, f"died: {why}")
            elif self._needs_mirror(slot, standby) and now >= standby.called_at + _MIRROR_AGAIN:
                standby.is_busy = True
                green.spawn(self._mirror, slot, standby)
        for slot, (_, _, end) in list(self._failures.items()):
            if slot not in wanted or now > end + _LONGEST_PAUSE:
                del self._failures[slot]
        lacking = (slot for slot in wanted if self.state(slot) not in ("in_step", "ready"))
        self._lacking = {slot: self._lacking.get(slot, now) for slot in lacking}
        alarms: dict[AlarmKind, dict[str, str]] = {_MISSING: {}, _BEHIND: {}}
        for slot, since in self._lacking.items():
            if found := self._alarm(slot, is_overdue=now - since > _PATIENCE):
                alarms[found[0]][place(slot)] = f"{slot.vnf} of chain {slot.chain} {found[1]}"
        for kind, messages in alarms.items():
            kind.sync(messages)

    def state(self, slot: Slot) -> str:
        """`ready` is for a standby that has no state to mirror."""
        standby, active = self.by_slot.get(slot), self._reconciler.deployment.instances.get(slot)
        if not (standby and active and self._is_current(slot, standby)):
            return "outdated" if standby else "missing"
        if not standby.instance.ports:
            return "starting"
        if not standby.vnf.is_mirrored:
            return "ready"
        if standby.mirror and standby.mirror.active == active.id:
            return standby.mirror.state
        return "behind" if standby.error else "copying"

    def _alarm(self, slot: Slot, *, is_overdue: bool) -> tuple[AlarmKind, str] | None:
        state = self.state(slot)
        if state in ("copying", "behind"):
            standby = self.by_slot[slot]
            what = f"has a standby on {self._network.name(standby.instance.switch)} that is behind"
            what += f": {standby.error}" * bool(standby.error)
            return (_BEHIND, what) if is_overdue or state == "behind" else None
        if slot in self.no_room:
            why = "no other switch with an agent has room for it"
            return _MISSING, f"has no standby: {why}; raise switches.capacity or switches.cpu"
        if slot in self._failures:
            return _MISSING, f"has no standby: {self._failures[slot][0]}; it is tried again"
        return (_MISSING, "has no standby yet; it is tried again") if is_overdue else None

    def _is_up(self, instance: Instance) -> bool:
        return instance.switch in self._network.served() and self._vnfs.is_plugged_in(instance)

    def _is_lost(self, instance: Instance) -> bool:
        return instance.id in self._reconciler.dead or not self._is_up(instance)

    def _is_current(self, slot: Slot, standby: Standby) -> bool:
        """One with the rules of before an edit would pass what is denied now."""
        deployment = self._reconciler.deployment
        if slot not in deployment.instances:
            return False
        vnf = deployment.vnf(slot)
        is_same = vnf.function == standby.vnf.function
        return vnf.standby and is_same and vnf.is_mirrored == standby.vnf.is_mirrored

    def _can_take_over(self, slot: Slot, standby: Standby) -> bool:
        return self._is_current(slot, standby) and not self._fault(standby)

    def _fault(self, standby: Standby) -> str | None:
        if standby.instance.switch not in self._network.served():
            return "its switch was lost"
        if standby.is_failing:
            return reported_cause(standby.status) if standby.status else "its agent lost it"
        return None if self._vnfs.is_plugged_in(standby.instance) else "its ports went down"

    def _needs_mirror(self, slot: Slot, standby: Standby) -> bool:
        active = self._reconciler.deployment.instances[slot]
        if standby.is_busy or not standby.vnf.is_mirrored or self._is_lost(active):
            return False
        # Until a move is over, it may yet go back to the instance that is followed now.
        return not (self.is_held or (standby.mirror and standby.mirror.active == active.id))

    def _start(self, slot: Slot, standby: Standby) -> None:
        try:
            instance = self._vnfs.start(slot, standby.instance, standby.vnf)
            self._vnfs.probe(slot, instance, standby.vnf)
            standby.instance = instance
        except DriverError as error:
            if self.by_slot.get(slot) is standby:
                self._failed(slot, standby, f"did not start: {error}")
        finally:
            standby.is_busy = False
        if self.by_slot.get(slot) is not standby:
            self._vnfs.discard([standby.instance.id])
            return
        where = self._network.name(standby.instance.switch)
        log.info("%s of chain %s has a standby on %s", slot.vnf, slot.chain, where)
        self.review()

    def _mirror(self, slot: Slot, standby: Standby) -> None:
        try:
            active = self._reconciler.deployment.instances.get(slot)
            if active and self.by_slot.get(slot) is standby:
                self._vnfs.driver.mirror(active.id, standby.instance.id)
                standby.mirror = MirrorStatus(active=active.id, state="copying")
                standby.error = None
        except DriverError as error:
            standby.error = str(error)
        finally:
            standby.is_busy, standby.called_at = False, time.monotonic()

    def _failed(self, slot: Slot, standby: Standby, what: str) -> None:
        self.remove(slot)
        last = self._failures[slot][1] if slot in self._failures else _FIRST_PAUSE / 2
        pause, where = min(2 * last, _LONGEST_PAUSE), self._network.name(standby.instance.switch)
        self._failures[slot] = f"the one on {where} {what}", pause, time.monotonic() + pause

    def _announce(self, slot: Slot, old: Instance, new: Instance) -> None:
        was, now = self._network.name(old.switch), self._network.name(new.switch)
        what = f"{slot.vnf} of chain {slot.chain} on {was} is lost; its standby on {now} takes over"
        events.announce("takeover", place(slot), what, logging.WARNING)
