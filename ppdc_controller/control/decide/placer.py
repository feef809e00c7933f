"""Takes placement decisions, one at a time, and carries them out."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator

from ppdc_controller.control import events, green
from ppdc_controller.control.act.instances import InstanceManager
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.act.rollout import Outcome
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.decide.admission import Admission
from ppdc_controller.control.decide.choice import Choice, Chooser, Pin, broken_by_edit, standing
from ppdc_controller.control.decide.decision import Action, Decision, is_routine, with_newest
from ppdc_controller.control.decide.evacuation import plan_evacuation
from ppdc_controller.control.decide.mover import Mover
from ppdc_controller.control.decide.planning import Planning
from ppdc_controller.control.decide.recording import RecordingWriter
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.decide.standby_placer import StandbyPlacer
from ppdc_controller.control.fabric.maintenance import InMaintenance
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.phase import LifeCycle
from ppdc_controller.control.state.recorder import NotStoredError, Recorder
from ppdc_controller.control.state.running_config import RunningConfig, require_runnable
from ppdc_controller.control.state.saved import SavedIntent
from ppdc_controller.control.traffic.rates import Rates
from ppdc_controller.control.traffic.ratios import Ratios
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InfeasibleError, InputError, UnavailableError
from ppdc_controller.model.placement import Placement
from ppdc_controller.steering.deployment import Deployment

log = logging.getLogger("ppdc")

_UNPLACED = AlarmKind("chain_unplaced", "", level=logging.ERROR)


class Placer:
    def __init__(
        self,
        file: Config,
        saved: SavedIntent,
        network: Network,
        rates: Rates,
        ratios: Ratios,
        reconciler: Reconciler,
        vnfs: InstanceManager,
        recorder: Recorder,
        recording: RecordingWriter,
        on_decision: Callable[[Decision], None],
    ) -> None:
        before = RunningConfig(file.with_chains(saved.file_chains), saved.amendments, saved.order)
        self.running = before.with_file(file)
        self.config = self.running.config()
        require_runnable(self.config, 0)
        self.history = saved.decisions  # newest first
        self.pinned = frozenset(saved.pins) & {chain.name for chain in self.config.chains}
        self.unplaced: dict[str, str] = {}  # why, for each required chain that has no placement
        self.admission = Admission(rates)
        self.failure: str | None = None  # of the last move
        self.planning = Planning(self.config.planner, self.needs_repair)
        self.standby_placer = StandbyPlacer(
            network, reconciler, vnfs, self.snapshot, lambda: self.config
        )
        self._mover = Mover(network, vnfs, reconciler, recorder, self.standby_placer)
        self._recording, self._lock = recording, green.Lock()
        self._changes = 0  # under way, or waiting for the lock
        self._network, self._rates, self._reconciler, self._vnfs = network, rates, reconciler, vnfs
        self._ratios, self._recorder, self._on_decision = ratios, recorder, on_decision

    def start(self, deployment: Deployment) -> None:
        """Makes the first placement, from what is left of the last in this network."""
        if self._reconciler.deployment.instances and not deployment.instances:
            log.warning(
                "the remembered placement and pins are for another network; starting afresh"
            )
            self.pinned = frozenset()
            self._network.set_maintenance({})
        self._reconciler.deployment = deployment
        self.admission.resume(self.history[0] if self.history else {}, self.config, deployment)
        self.repair("start")

    def snapshot(self, config: Config | None = None, network: Network | None = None) -> Snapshot:
        deployment, rates = self._reconciler.deployment, self._rates.active()
        parts = network or self._network, rates, self._ratios, deployment, self._vnfs
        return Snapshot(*parts, config or self.config, self.admission.refused)

    def lacks_switches(self) -> bool:
        """Whether some VNF has no switch in the served part of the fabric."""
        deployment, served = self._reconciler.deployment, self._network.served()
        required = (chain for chain in deployment.chains if chain.required)
        return not all(map(deployment.replicas, required)) or any(
            instance.switch not in served for instance in deployment.instances.values()
        )

    def needs_repair(self) -> bool:
        return self.lacks_switches() or bool(
            self._vnfs.to_replace() and not self._vnfs.has_no_agent
        )

    def review(self) -> None:
        """The periodic decision, from the history of the traffic. An idle network gets none."""
        with self._transaction():
            snapshot = self.snapshot()
            choice = self.planning.review(snapshot, self.pinned, lambda: self._changes > 1)
            self._recording.write(snapshot.config, snapshot, choice.recorded)
            if choice.action != "hold" or choice.cost_before:
                self._carry_out("period", snapshot, choice)
            deployment, wiring = self._reconciler.deployment, self._network.wiring()
            if (
                choice.action == "hold"
                and (deployment.wiring.links != wiring.links or deployment.anchors)
                and any(slot.replica for slot in deployment.instances)
            ):
                # The links changed or a standby took over, so pairs choose their replica again.
                self._mover.move(snapshot, snapshot.current, snapshot.assignment, forced=False)
            staying = choice.staying if choice.action == "hold" else None
            servers = self.admission.overloaded(staying, self.config)
            if servers and not all(chain.required for chain in snapshot.admitted):
                choice = self.planning.make_room(snapshot := self.snapshot(), servers)
                if choice.action != "hold":
                    self._carry_out("admission", snapshot, choice, forced=False)

    def admit(self) -> None:
        """Notes the traffic, and places the refused chains that there is room for."""
        with self._transaction():
            self.admission.note_rates(self.config.chains)
            if expected := self.admission.to_fit(snapshot := self.snapshot(), self.pinned):
                choice = self.planning.let_in(snapshot, self.pinned, expected)
                if choice.action == "hold":
                    self.admission.set_refused(dict(choice.plan.refused))
                else:
                    self._carry_out("admission", snapshot, choice, forced=False)

    def repair(self, trigger: str) -> None:
        """Places and starts whatever needs it. A chain that does not fit drops its traffic."""
        with self._transaction():
            snapshot = self.snapshot()
            try:
                choice, unplaced = self.planning.salvage(snapshot, self.pinned)
                kept = choice.plan.placement if choice else {}
                self.pinned -= frozenset(unplaced)
            except UnavailableError as error:  # the planner failed, so what is placed stays
                choice, kept = None, snapshot.current
                chains = [c for c in snapshot.config.chains if not snapshot.is_whole(c)]
                unplaced = dict.fromkeys((chain.name for chain in chains), str(error))
            optional = {chain.name for chain in snapshot.config.chains if not chain.required}
            if stranded := {name: unplaced.pop(name) for name in optional & unplaced.keys()}:
                self.admission.set_refused(self.admission.refused | stranded)
                snapshot.refused |= stranded
            self._set_unplaced(self.unplaced | unplaced)
            is_done = False
            if choice and choice.action != "hold":
                # A migration can be refused or undone, and the chains need their rules even so.
                with contextlib.suppress(NotStoredError):
                    is_done = not self._carry_out(trigger, snapshot, choice).outcome.undone
                kept = choice.staying.placement if choice.staying else kept
            if not is_done:
                self._mover.move(snapshot, kept, snapshot.assignment, forced=True)
            self._set_unplaced(unplaced)
        if snapshot.takeovers != self._vnfs.takeovers:  # which voids a plan that was being made
            self.repair(trigger)

    def release_finished(self) -> None:
        """Takes out of the path the old instances whose connections are over."""
        with self._transaction():
            snapshot = self.snapshot()
            if self._mover.move(
                snapshot, snapshot.current, snapshot.assignment, forced=False
            ).undone:
                raise UnavailableError("an old instance could not be taken out of the path")

    def pin(self, placement: Placement) -> Decision:
        chains = frozenset(slot.chain for slot in placement)
        return self.request(Pin(placement), chains)

    def dry_run(self, chooser: Chooser) -> tuple[Decision, Choice, Snapshot]:
        with self._transaction():
            snapshot = self.snapshot()
            choice = self.planning.request(chooser, snapshot, self.pinned)
            return _decision(None, "rest", snapshot, choice, Outcome()), choice, snapshot

    def request(self, chooser: Chooser, pins: frozenset[str] = frozenset()) -> Decision:
        """Carries out an operator's choice, and then pins these chains."""
        with self._transaction():
            snapshot = self.snapshot()
            choice = self.planning.request(chooser, snapshot, self.pinned)
            pinned = self.pinned | pins
            intent, forced = self._intent(pinned), not choice.restart
            decision = self._carry_out("rest", snapshot, choice, intent, forced=forced)
            if not decision.outcome.undone:
                self.pinned = pinned
            return decision

    def unpin(self) -> None:
        with self._transaction():
            if self.pinned:
                self._recorder.commit(self._intent(frozenset()))
                events.announce("pins", "", "pins removed; the planner places the VNFs again")
            self.pinned = frozenset()

    def evacuate(self, change: Callable[[InMaintenance], InMaintenance]) -> Decision:
        """Takes transit and VNFs off switches that go into maintenance, or changes nothing."""
        with self._transaction():
            network, reconciler = self._network, self._reconciler
            before, after = network.maintenance, change(network.maintenance)
            snapshot = self.snapshot(network=network.supposing(after))
            choice = plan_evacuation(self.planning, self.snapshot(), snapshot, self.pinned)
            network.set_maintenance(after)
            try:
                reconciler.step()  # paths first, as a flip must not meet a reroute
                decision = self._carry_out("drain", snapshot, choice, self._intent(), forced=False)
                if decision.outcome.undone:
                    raise UnavailableError(f"nothing was changed: {decision.outcome.failure}")
            except BaseException:
                network.set_maintenance(before)
                raise
            return decision

    def restore(self, change: Callable[[InMaintenance], InMaintenance]) -> None:
        """Takes switches out of maintenance. VNFs return when a review finds that it pays."""
        with self._transaction():
            after = change(self._network.maintenance)
            stored = {"maintenance": tuple(sorted(after.values()))}
            self._recorder.commit(self._intent().model_copy(update=stored))
            self._network.set_maintenance(after)

    def amend(
        self, trigger: str, change: Callable[[RunningConfig], RunningConfig], life_cycle: LifeCycle
    ) -> Decision | None:
        """Changes the configuration whole, or raises and changes nothing."""
        with self._transaction():
            running = change(self.running)
            config, decision = running.config(), None
            require_runnable(config, len(self._network.edge_switches()))
            for ip in (ip for chain in config.chains for ip in chain.addresses):
                if host := self._network.hosts.get(ip):
                    where = self._network.where(host.port)
                    raise InputError(
                        f"a VNF cannot have the address {ip}: the host on {where} does"
                    )
            pinned = self.pinned & {chain.name for chain in config.chains}
            intent = self._intent(pinned, running)
            unchanged = frozenset(c.name for c in config.chains if c in self.config.chains)
            unplaceable = self.unplaced.keys() & unchanged
            if life_cycle.knows_fabric:
                snapshot = self.snapshot(config)
                scope = snapshot.narrowed([c for c in config.chains if c.name not in unplaceable])
                binding = self.pinned & unchanged
                choice = self.planning.place(scope, self.pinned | unchanged, binding)
                if broken := green.off_loop(broken_by_edit, scope, choice.plan):
                    raise InfeasibleError(f"no placement that was found fits: {'; '.join(broken)}")
                same = config.chains == self.config.chains and choice.action == "hold"
                action: Action = "hold" if same else "place"
                choice = choice._replace(action=action, reason="the configuration changed")
                with self._answering_for(config):
                    decision = self._carry_out(trigger, snapshot, choice, intent, forced=False)
                    if decision.outcome.undone:
                        raise UnavailableError(f"nothing was changed: {decision.outcome.failure}")
            else:
                self._recorder.commit(intent)
            refused = self.admission.refused if decision else self.snapshot(config).refused
            self.admission.set_refused(refused)
            before, self.running, self.config = self.config, running, config
            self.pinned = pinned.difference(refused)
            self._set_unplaced({name: self.unplaced[name] for name in unplaceable})
            if (before.links, before.fabric) != (config.links, config.fabric):
                self._network.configure(config)
                self._network.rewired()
            elif before.chains != config.chains:
                self._network.configure(config)
                self._network.touch()
            return decision

    @contextlib.contextmanager
    def _answering_for(self, config: Config) -> Iterator[None]:
        """A listening program calls hosts before the change that brings it is complete."""
        self._network.answer_for((*self.config.chains, *config.chains))
        try:
            yield
        except BaseException:
            self._network.answer_for(self.config.chains)
            self._network.touch()
            raise

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        """One change at a time. A request commits what it asks for; its decision follows here."""
        self._changes += 1
        with self._lock:
            try:
                yield
            finally:
                self._changes -= 1
                self._recorder.record(self._intent())

    def _intent(
        self, pinned: frozenset[str] | None = None, running: RunningConfig | None = None
    ) -> SavedIntent:
        """As it is now, but for what is given."""
        running = running or self.running
        return SavedIntent.model_construct(
            pins=tuple(sorted(self.pinned if pinned is None else pinned)),
            maintenance=tuple(sorted(self._network.maintenance.values())),
            file_chains=running.file.chains,
            amendments=running.amendments,
            order=running.order,
            decisions=self.history,
        )

    def _set_unplaced(self, unplaced: dict[str, str]) -> None:
        self.unplaced = unplaced
        what = "cannot be placed, so its traffic is dropped"
        _UNPLACED.sync({name: f"chain {name} {what}: {why}" for name, why in unplaced.items()})

    def _carry_out(
        self,
        trigger: str,
        snapshot: Snapshot,
        choice: Choice,
        request: SavedIntent | None = None,
        *,
        forced: bool = True,
    ) -> Decision:
        """A placement is forced unless told otherwise; a migration never is."""
        outcome = Outcome()
        if choice.action != "hold":
            plan, forced = choice.plan, forced and choice.action == "place"
            outcome = self._mover.move(
                snapshot,
                plan.placement,
                plan.assignment,
                request,
                forced=forced,
                restart=choice.restart,
            )
            self.failure = outcome.failure
            if not outcome.undone:
                placed = {slot.chain for slot in plan.placement}
                self._set_unplaced({n: why for n, why in self.unplaced.items() if n not in placed})
        elif request:
            self._recorder.commit(request)
        if outcome.undone:
            what, staying = "the move was undone" if choice.staying else "not done", choice.staying
            if choice.restart:
                what = "the restart was undone, and the old instance stays"
            if not staying or snapshot.config is not self.config:
                snapshot = self.snapshot()
                staying = green.off_loop(standing, snapshot, choice.plan)
            choice = Choice("hold", f"{what}: {outcome.failure}", staying, staying)
        elif outcome.failure:
            choice = choice._replace(reason=f"{choice.reason}; {outcome.failure}")
        choice = choice._replace(plan=self.admission.follow(snapshot, choice.plan))
        self.pinned -= frozenset(self.admission.refused)
        number = self.history[0]["id"] + 1 if self.history else 1
        decision = _decision(number, trigger, snapshot, choice, outcome)
        entry = decision.to_json()
        level = logging.WARNING if outcome.failure else logging.INFO
        if self.history and is_routine(entry) and is_routine(self.history[0]):
            level = logging.DEBUG
        self.history = with_newest(self.history, entry)
        log.log(level, "%s", decision, extra={"decision": entry})
        if choice.action != "hold" or outcome.failure:
            events.add("decision", "happened", "", str(decision))
        self._recording.decided(snapshot, entry)
        self._on_decision(decision)
        return decision


def _decision(
    number: int | None, trigger: str, snapshot: Snapshot, choice: Choice, outcome: Outcome
) -> Decision:
    action, reason, plan, *_ = choice
    return Decision(
        number,
        time.time(),
        trigger,
        action,
        reason,
        choice.cost_before,
        snapshot.current,
        plan,
        outcome,
    )
