"""The one step that makes the switches hold what they should."""

import logging
import time
from collections.abc import Sequence, Set

from ppdc_controller.control import green
from ppdc_controller.control.act.audit import Audit, Findings
from ppdc_controller.control.act.drains import Compiled, Drains, Stale
from ppdc_controller.control.act.follower import Follower
from ppdc_controller.control.act.markers import Markers
from ppdc_controller.control.act.phases import Pace, apply, run_phase
from ppdc_controller.control.alarms import RECURRING, AlarmKind
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.fabric.switch import Switch, SwitchError
from ppdc_controller.control.hosts.edge import Edge
from ppdc_controller.control.hosts.error_relay import ErrorRelay
from ppdc_controller.control.state.recorder import NotStoredError, Recorder
from ppdc_controller.control.state.saved import SavedDeployment
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.errors import InfeasibleError, UnavailableError
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering import fixed
from ppdc_controller.steering.compile import compile_tables
from ppdc_controller.steering.deployment import Deployment, Instance
from ppdc_controller.steering.forwarding import arrival, arrivals
from ppdc_controller.steering.rules import Installed, Key, Tables
from ppdc_controller.steering.tags import Tags
from ppdc_controller.steering.update import (
    Update,
    plan_update,
    removal,
)
from ppdc_controller.steering.wiring import Wiring

log = logging.getLogger("ppdc")

_RETRY = 1.0
_READ_AT_ONCE = 4  # switches; after a large update all are due, and would fill the loop

_OUT_OF_DATE = AlarmKind("rules", "the update is tried again every second", level=logging.ERROR)
_LOST = AlarmKind("lost_rules", "stop whatever changes that switch", lasts=RECURRING)


class Reconciler:
    def __init__(
        self,
        network: Network,
        edge: Edge,
        errors: ErrorRelay,
        saved: SavedDeployment,
        recorder: Recorder,
        follower: Follower,
        meter_rate: int,
    ) -> None:
        self.follower, self._meter_rate = follower, meter_rate
        self.deployment, self._tags = saved.deployment(), Tags(saved.tags)
        self.dead: frozenset[str] = frozenset()  # instances that must get no traffic
        self.failure: str | None = None
        # Takeovers that a move under way may not know of, by the instance that was lost.
        self.substitutes: dict[str, tuple[Slot, Instance, Vnf]] = {}
        self._is_urgent = False
        self._network, self._edge, self._recorder = network, edge, recorder
        self._errors = errors
        self._version: int | None = None  # of the network that the rules are for
        self.markers = Markers(network)
        self.rule_count = 0
        self._audit = Audit()
        self._wanted: dict[int, Tables] = {}
        self._drains = Drains(self.markers)
        self._given_up: Set[Stale] = set()  # the rules that pop edge switches' former tags
        self._routed_on: Wiring | None = None  # in the last update that every switch took
        self._bypassed = set(network.maintenance)  # when the rules were last compiled
        self._installed: dict[Switch, Installed] = {}
        self._unsure: set[Switch] = set()  # rejected a change, so may not hold what we think
        self._lock, self._readers = green.Lock(), green.Semaphore(_READ_AT_ONCE)
        self._dirty = False
        self._retry_at = 0.0

    @property
    def is_behind(self) -> bool:
        return self._version != self._network.version

    def steers_to(self, instance: Instance) -> bool:
        """Whether its switch has the rules for it."""
        switch = self._network.switches.get(instance.switch)
        if switch is None or switch not in self._installed or not instance.ports:
            return False
        return fixed.vnf_marker(instance.ports[1]).key in self._installed[switch].rules

    def to_save(self, deployment: Deployment) -> SavedDeployment:
        return SavedDeployment.of(deployment, self._tags.known)

    def adopt(self, switch: Switch) -> None:
        """Reads a new switch and prepares it for discovery. Its own rules keep forwarding."""
        switch.limit_packet_ins(self._meter_rate)  # a rule is rejected while its meter is missing
        found = self._audit.inspect(switch, None, Tables())
        installed = Installed(found.ours, set(switch.read_groups()))
        self._audit.undo(switch, switch.bridge, found)
        optional = *fixed.OPTIONAL, *(fixed.DROP_REPORTS.values() if switch.has_meters else ())
        switch.apply([rule for rule in optional if rule.key not in found.loose])
        missing = [rule for rule in fixed.BASE if installed.rules.get(rule.key) != rule.cookie]
        leftover = found.loose & {fixed.MARKER_OVERRIDES[0].key}
        if failure := apply(switch, installed, [*leftover, *missing]):
            raise SwitchError(failure)
        if switch.connected:
            self._installed[switch] = installed

    def audit(self, switch: Switch) -> None:
        """Undoes what others have added to the switch, changed in it or deleted from it."""
        if switch in self._unsure and not self._lock.locked():
            with self._lock:
                self._restore(switch)  # a group may have gone, which the rules do not show
            return
        if self._audit.is_unchanged(switch):
            return
        name = self._network.name(switch.dpid)
        if not switch.holds_meters(self._meter_rate):
            what = f"switch {name} has lost its meters, or they were changed; restoring them"
            _LOST.set(name, what, switches=[name])
            with self._lock:
                self._restore(switch)
            return
        # An update looks like tampering. So the first look waits for one that is under way, and
        # only a second, which keeps updates out, counts.
        with self._readers:
            with self._lock:
                pass
            if self._inspect(switch) is None:
                return
        with self._lock:
            if (found := self._inspect(switch)) is None:
                return
            self._audit.undo(switch, name, found)
            if len(found.ours) < len(self._installed.get(switch, Installed()).rules):
                _LOST.set(name, f"switch {name} has lost rules; restoring them", switches=[name])
                self._restore(switch)

    def _restore(self, switch: Switch) -> None:
        """If this fails, the next audit begins with it."""
        if not switch.connected:
            return
        self._unsure.add(switch)
        self.adopt(switch)
        self._unsure.discard(switch)
        self._network.touch()

    def _inspect(self, switch: Switch) -> Findings | None:
        """None if the switch holds what it should."""
        if (installed := self._installed.get(switch)) is None:
            return None
        wanted = self._wanted.get(switch.dpid, Tables())
        found = self._audit.inspect(switch, installed.rules, wanted)
        is_changed = found.foreign or found.altered or found.groups
        return found if is_changed or len(found.ours) != len(installed.rules) else None

    def release(self, switch: Switch) -> None:
        self._installed.pop(switch, None)
        self._unsure.discard(switch)

    def touch(self) -> None:
        self._dirty = True

    def mark_dead(self, instance: str) -> None:
        self.dead |= {instance}
        self._network.touch()

    def substitute(self, slot: Slot, instance: Instance) -> None:
        """Turns a slot's traffic to its standby, whatever update or move is under way."""
        lost = self.deployment.instances[slot].id
        self.substitutes[lost] = slot, instance, self.deployment.vnf(slot)
        self.deployment, self._is_urgent = self._substituted(self.deployment), True
        self.mark_dead(lost)

    def _substituted(self, deployment: Deployment) -> Deployment:
        for lost, (slot, instance, vnf) in self.substitutes.items():
            own = deployment.instances.get(slot)
            if own and own.id == lost and deployment.vnf(slot).function == vnf.function:
                deployment = deployment.with_instance(slot, instance)
        return deployment

    def step(self) -> None:
        """Catches up with the network, and removes what has drained."""
        with self._lock:
            if self._dirty or (self.failure and time.monotonic() >= self._retry_at):
                self._sync(all_or_nothing=False)
            self._sweep()

    def deploy(self, deployment: Deployment, *, all_or_nothing: bool) -> None:
        """Turns traffic to `deployment`; with `all_or_nothing`, back again if anything fails."""
        with self._lock:
            previous, self.deployment = self.deployment, self._substituted(deployment)
            try:
                self._sync(all_or_nothing)
                if self.failure and all_or_nothing:
                    raise UnavailableError(self.failure)
            except UnavailableError:
                self.deployment = self._substituted(previous)
                self._sync(all_or_nothing=False)
                raise

    def drain(self) -> None:
        """Returns once packets on the old paths have arrived and those paths are gone."""
        if self._drains.wait():
            self.step()

    def _sync(self, all_or_nothing: bool) -> None:
        """Whatever stops an update leaves a `failure`, so that it is tried again."""
        only_a_move, self._dirty = not (self._dirty or self.failure), False
        try:
            self._update(all_or_nothing, only_a_move)
        except NotStoredError:
            self._dirty = not only_a_move or self._dirty  # no rule has changed yet
            raise
        except InfeasibleError as error:
            self._failed(str(error))
        except Exception as error:
            green.report_bug("the update of the rules", error)
            self._failed(f"the update failed with {error!r}")

    def _update(self, all_or_nothing: bool, only_a_move: bool) -> None:
        network, last = self._network, self._drains.last
        version, wiring, endpoints = network.version, network.wiring(), network.endpoints()
        switches, bypassed = dict(network.switches), set(network.maintenance)
        installed = {dpid: self._installed[switch] for dpid, switch in switches.items()}
        # A takeover does not wait for the lock, so these may change during the update.
        deployment, is_urgent, self._is_urgent = self.deployment, self._is_urgent, False
        dead, known = self.dead, self._tags.known
        self.follower.follow(deployment, endpoints, dead)

        def difference() -> tuple[dict[int, Tables], Update, dict[int, int]]:
            parts = wiring, endpoints, deployment, self._tags, dead
            wanted = compile_tables(*parts, installed=installed, previous=self._wanted)
            update = plan_update(installed, wanted)
            return wanted, update, arrivals({dpid: installed[dpid] for dpid in update.stale})

        self._wanted, update, taken = green.off_loop(difference)
        self.rule_count = sum(len(tables.rules) for tables in self._wanted.values())
        # Saved first, so that after a crash the next controller knows these tags. A new host's
        # first packet need not wait for that.
        store = self._recorder.commit if all_or_nothing else self._recorder.record
        moved = last is not None and last.deployment is not deployment
        if stores_first := all_or_nothing or moved or not last or self._tags.known != known:
            store(self.to_save(deployment))
        self._errors.follow(deployment.chains, endpoints)
        edges = set(endpoints.edges)
        given_up: dict[Stale, int] = {
            (switches[dpid], key): dpid
            for tag, dpid in taken.items()
            if (key := arrival(tag).key) not in self._wanted[dpid].rules
        }
        # Waiting between reroutes is worth it unless a lost link is dropping more.
        careful = wiring is not self._routed_on and not (last and last.wiring.has_more_than(wiring))
        pace = Pace(
            self.markers,
            lambda: version != network.version,
            cached=update.may_drop(set(known.values()), wiring),
            retags=moved or not edges.isdisjoint(given_up.values()),
            only_a_move=only_a_move,
            careful=careful,
            is_planned=bypassed != self._bypassed,
        )
        masking = [dpid for dpid, have in installed.items() if have.masks_tags]
        failures: dict[int, str] = {}
        for phase in update.phases:
            pace.before(phase, is_urgent=is_urgent)
            if not phase.builds:
                self._drains.turned.update(phase.changes)
            # A switch that missed a phase gets no later one: it could admit traffic unclassified.
            healthy = {dpid: switch for dpid, switch in switches.items() if dpid not in failures}
            failures |= run_phase(phase, healthy, installed)
            if refusing := [each for each in masking if not installed[each].masks_tags]:
                for name in map(network.name, refusing):
                    log.info("switch %s cannot mask a VLAN id, so it gets a rule for each", name)
                self._is_urgent |= is_urgent
                self._update(all_or_nothing, only_a_move)
                return
            if failures and all_or_nothing:
                break
        self._bypassed = bypassed
        routing = {dpid for dpid, tables in self._wanted.items() if tables.routes}
        stale = [(switches[at], item) for at, items in update.stale.items() for item in items]
        self._drains.start(stale, Compiled(wiring, deployment, self.dead, edges, routing), given_up)
        self._given_up = given_up.keys()
        self._edge.now_live(endpoints.without(failures.keys()) if failures else endpoints)
        if not stores_first:
            store(self.to_save(deployment))
        if failures:
            self._unsure.update(switches[each] for each in failures if switches[each].connected)
            dpid = max(failures, key=lambda each: switches[each].connected)
            self._failed_on(switches[dpid], failures[dpid])
        else:
            self.failure, self._version, self._routed_on = None, version, wiring
            self._drains.all_switches_followed()
            _OUT_OF_DATE.clear("", "the rules are up to date again")

    def _failed_on(self, switch: Switch, why: str) -> None:
        """A switch that has gone was reported as it went."""
        name = self._network.name(switch.dpid)
        self._failed(f"switch {name} {why}", [name], news=switch.connected)

    def _failed(self, why: str, switches: Sequence[str] = (), *, news: bool = True) -> None:
        if news:
            _OUT_OF_DATE.set("", f"rules are not up to date: {why}", switches=switches)
        self.failure, self._retry_at = why, time.monotonic() + _RETRY
        self._drains.keep_everything()

    def _sweep(self) -> None:
        due: dict[int, list[Key | int]] = {}
        switches = {}
        for switch, item in self._drains.take_drained():
            if switch in self._installed:
                switches[switch.dpid] = switch
                due.setdefault(switch.dpid, []).append(item)
                self._dirty |= (switch, item) in self._given_up  # now the tag's paths can go
        installed = {dpid: self._installed[switch] for dpid, switch in switches.items()}
        for phase in removal(due):
            for dpid, why in run_phase(phase, switches, installed).items():
                self._failed_on(switches[dpid], why)
