"""Takes placement decisions, one at a time, and carries them out."""

import contextlib
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from ppdc_controller.control import events, green
from ppdc_controller.control.act.instances import InstanceManager
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.act.rollout import Outcome, Rollout
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.decide.choice import Choice, choose, manual, salvage
from ppdc_controller.control.decide.decision import Action, Decision, is_routine, with_newest
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.decide.watchdog import Watchdog
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.phase import LifeCycle
from ppdc_controller.control.state.recorder import NotStoredError, Recorder
from ppdc_controller.control.state.running_config import RunningConfig, require_runnable
from ppdc_controller.control.state.saved import SavedIntent
from ppdc_controller.control.traffic.rates import Rates
from ppdc_controller.control.traffic.ratios import Ratios
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.placement import Assignment, Placement
from ppdc_controller.planner.policies.planner import OnlinePlanner
from ppdc_controller.steering.deployment import Deployment

log = logging.getLogger("ppdc")

T = TypeVar("T")
Chooser = Callable[[Snapshot, frozenset[str]], Choice]  # given the pinned chains too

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
        on_decision: Callable[[Decision], None],
    ) -> None:
        before = RunningConfig(file.with_chains(saved.file_chains), saved.amendments, saved.order)
        self.running = before.with_file(file)
        self.config = self.running.config()
        require_runnable(self.config, 0)
        self.history = saved.decisions  # newest first
        self.pinned = frozenset(saved.pins) & {chain.name for chain in self.config.chains}
        self.unplaced: dict[str, str] = {}  # why, for each chain that has no placement
        self.failure: str | None = None  # of the last move
        self._shared: list[str] = []  # the switches last logged as shared
        self._lock, self._watchdog = green.Lock(), Watchdog()
        self._online = OnlinePlanner()
        self._network, self._rates, self._reconciler, self._vnfs = network, rates, reconciler, vnfs
        self._ratios, self._recorder, self._on_decision = ratios, recorder, on_decision

    def start(self, deployment: Deployment) -> None:
        """Makes the first placement, from what is left of the last in this network."""
        if self._reconciler.deployment.instances and not deployment.instances:
            log.warning(
                "the remembered placement and pins are for another network; starting afresh"
            )
            self.pinned = frozenset()
        self._reconciler.deployment = deployment
        self.repair("start")

    def snapshot(self, config: Config | None = None) -> Snapshot:
        deployment, rates = self._reconciler.deployment, self._rates.active()
        config = config or self.config
        return Snapshot(self._network, rates, self._ratios, deployment, self._vnfs, config)

    def replan(
        self,
        trigger: str,
        *,
        mu: float | None = None,
        algorithm: str | None = None,
        dry_run: bool = False,
    ) -> Decision:
        def chooser(snapshot: Snapshot, pinned: frozenset[str]) -> Choice:
            return choose(snapshot, pinned, mu, algorithm)

        return self.request(chooser, trigger=trigger, dry_run=dry_run)

    def review(self) -> None:
        """The periodic decision, from the history of the traffic. An idle network gets none."""
        with self._transaction():
            snapshot = self.snapshot()
            choice = self._plan(
                choose, snapshot, self.pinned, None, None, frozenset(), self._online
            )
            if choice.action != "hold" or choice.cost_before:
                self._carry_out("period", snapshot, choice)
            deployment, wiring = self._reconciler.deployment, self._network.wiring()
            if (
                choice.action == "hold"
                and deployment.wiring.links != wiring.links
                and any(slot.replica for slot in deployment.instances)
            ):
                # The links have changed, so pairs choose their replica again.
                self._move(snapshot, snapshot.current, snapshot.assignment, forced=False)

    def repair(self, trigger: str) -> None:
        """Places and starts whatever needs it. A chain that does not fit drops its traffic."""
        with self._transaction():
            snapshot = self.snapshot()
            try:
                choice, unplaced = self._plan(salvage, snapshot, self.pinned)
                kept = choice.plan.placement if choice else {}
                self.pinned -= frozenset(unplaced)
            except UnavailableError as error:  # the planner failed, so what is placed stays
                choice, kept = None, snapshot.current
                chains = [c for c in snapshot.config.chains if not snapshot.is_whole(c)]
                unplaced = dict.fromkeys((chain.name for chain in chains), str(error))
            self._set_unplaced(self.unplaced | unplaced)
            is_done = False
            if choice and choice.action != "hold":
                # A migration can be refused or undone, and the chains need their rules even so.
                with contextlib.suppress(NotStoredError):
                    is_done = not self._carry_out(trigger, snapshot, choice).outcome.undone
                kept = choice.staying.placement if choice.staying else kept
            if not is_done:
                self._move(snapshot, kept, snapshot.assignment, forced=True)
            self._set_unplaced(unplaced)

    def release_finished(self) -> None:
        """Takes out of the path the old instances whose connections are over."""
        with self._transaction():
            snapshot = self.snapshot()
            if self._move(snapshot, snapshot.current, snapshot.assignment, forced=False).undone:
                raise UnavailableError("an old instance could not be taken out of the path")

    def pin(self, placement: Placement) -> Decision:
        chains = frozenset(slot.chain for slot in placement)
        return self.request(lambda snapshot, _: manual(snapshot, placement), chains)

    def request(
        self,
        chooser: Chooser,
        pins: frozenset[str] = frozenset(),
        *,
        trigger: str = "rest",
        dry_run: bool = False,
    ) -> Decision:
        """Carries out an operator's choice, and then pins these chains."""
        with self._transaction():
            snapshot = self.snapshot()
            choice = self._plan(chooser, snapshot, self.pinned)
            if dry_run:
                return _decision(None, trigger, snapshot, choice, Outcome())
            pinned = self.pinned | pins
            decision = self._carry_out(trigger, snapshot, choice, self._intent(pinned))
            if not decision.outcome.undone:
                self.pinned = pinned
            return decision

    def unpin(self) -> None:
        with self._transaction():
            if self.pinned:
                self._recorder.commit(self._intent(frozenset()))
                events.announce("pins", "", "pins removed; the planner places the VNFs again")
            self.pinned = frozenset()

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
                choice = self._plan(choose, scope, self.pinned | unchanged, None, None, binding)
                same = config.chains == self.config.chains and choice.action == "hold"
                action: Action = "hold" if same else "place"
                choice = choice._replace(action=action, reason="the configuration changed")
                decision = self._carry_out(trigger, snapshot, choice, intent, forced=False)
                if decision.outcome.undone:
                    raise UnavailableError(f"nothing was changed: {decision.outcome.failure}")
            else:
                self._recorder.commit(intent)
            before, self.running, self.config, self.pinned = self.config, running, config, pinned
            self._set_unplaced({name: self.unplaced[name] for name in unplaceable})
            if (before.links, before.fabric) != (config.links, config.fabric):
                self._network.configure(config)
                self._network.rewired()
            elif before.chains != config.chains:
                self._network.configure(config)
                self._network.touch()
            return decision

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        """One change at a time. A request commits what it asks for; its decision follows here."""
        with self._lock:
            try:
                yield
            finally:
                self._recorder.record(self._intent())

    def _intent(
        self, pinned: frozenset[str] | None = None, running: RunningConfig | None = None
    ) -> SavedIntent:
        """As it is now, but for what is given."""
        running = running or self.running
        return SavedIntent.model_construct(
            pins=tuple(sorted(self.pinned if pinned is None else pinned)),
            file_chains=running.file.chains,
            amendments=running.amendments,
            order=running.order,
            decisions=self.history,
        )

    def _set_unplaced(self, unplaced: dict[str, str]) -> None:
        self.unplaced = unplaced
        what = "cannot be placed, so its traffic is dropped"
        _UNPLACED.sync({name: f"chain {name} {what}: {why}" for name, why in unplaced.items()})

    def _plan(self, work: Callable[..., T], *args: Any) -> T:
        return self._watchdog.run(self.config.planner.time_limit, work, *args)

    def _move(
        self,
        snapshot: Snapshot,
        placement: Placement,
        assignment: Assignment,
        request: SavedIntent | None = None,
        *,
        forced: bool,
    ) -> Outcome:
        """Only a repair, which is forced and serves no request, goes on without being stored."""

        def commit(deployment: Deployment) -> None:
            if request:
                self._recorder.commit(request, self._reconciler.to_save(deployment))

        if self._recorder.is_failing and (request or not forced):
            self._recorder.commit()  # so as to start no instance in vain
        parts = self._network, self._vnfs, self._reconciler
        goal = snapshot.dpids(placement), snapshot.assigned(assignment)
        outcome = Rollout(*parts, snapshot.config.chains, *goal, forced=forced, commit=commit).run()
        if not outcome.undone:
            self._log_sharing(snapshot.config, placement)
        return outcome

    def _log_sharing(self, config: Config, placement: Placement) -> None:
        counts = Counter(placement.values())
        shared = [switch for switch, count in counts.items() if count > 1 and config.may_share]
        if shared and shared != self._shared:
            log.info(
                "too few switches for one VNF each, so the default chain's VNFs share %s",
                " and ".join(shared),
            )
        self._shared = shared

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
            outcome = self._move(snapshot, plan.placement, plan.assignment, request, forced=forced)
            self.failure = outcome.failure
            if not outcome.undone:
                placed = {slot.chain for slot in plan.placement}
                self._set_unplaced({n: why for n, why in self.unplaced.items() if n not in placed})
        elif request:
            self._recorder.commit(request)
        if outcome.undone and choice.staying:
            reason = f"the move was undone: {outcome.failure}"
            choice = Choice("hold", reason, choice.staying, choice.staying)
        elif outcome.undone:
            choice = choice._replace(action="hold", reason=f"not done: {outcome.failure}")
        elif outcome.failure:
            choice = choice._replace(reason=f"{choice.reason}; {outcome.failure}")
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
        self._on_decision(decision)
        return decision


def _decision(
    number: int | None, trigger: str, snapshot: Snapshot, choice: Choice, outcome: Outcome
) -> Decision:
    action, reason, plan, _ = choice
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
