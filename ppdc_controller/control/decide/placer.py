"""Takes placement decisions, one at a time, and carries them out."""

import contextlib
import itertools
import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from ppdc_controller.control import green
from ppdc_controller.control.act.fleet import Fleet
from ppdc_controller.control.act.move import Move, Outcome
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.decide.choice import Choice, choose, manual, salvage
from ppdc_controller.control.decide.decision import Action, Decision
from ppdc_controller.control.decide.guard import Guard
from ppdc_controller.control.decide.policy import Policy, require_runnable
from ppdc_controller.control.decide.survey import Survey
from ppdc_controller.control.observe.network import Network
from ppdc_controller.control.observe.rates import Rates
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.placement import Placement

log = logging.getLogger("ppdc")

HISTORY = 200

T = TypeVar("T")


class Placer:
    def __init__(
        self, policy: Policy, network: Network, rates: Rates, reconciler: Reconciler, fleet: Fleet
    ) -> None:
        self.policy, self.config = policy, policy.config()
        self.history: deque[dict[str, Any]] = deque(maxlen=HISTORY)
        self.pinned: frozenset[str] = frozenset()  # chains
        self.unplaced: dict[str, str] = {}  # why, for each chain that has no placement
        self.failure: str | None = None  # of the last move
        self.on_decision: Callable[[Decision], None] = lambda _: None
        self.save: Callable[[], None] = lambda: None
        self._shared: list[str] = []  # the switches last logged as shared
        self._lock, self._guard = green.Lock(), Guard()
        self._network, self._rates = network, rates
        self._reconciler, self._fleet = reconciler, fleet

    def restore(
        self, policy: Policy, pins: Iterable[str], history: Iterable[dict[str, Any]]
    ) -> None:
        self.policy = policy.with_file(self.policy.file)
        self.config = self.policy.config()
        require_runnable(self.config, 0)
        self.pinned = frozenset(pins) & {chain.name for chain in self.config.chains}
        self.history.extend(itertools.islice(history, HISTORY))

    def survey(self, config: Config | None = None) -> Survey:
        deployment, rates = self._reconciler.deployment, self._rates.active()
        return Survey(self._network, rates, deployment, self._fleet, config or self.config)

    def replan(
        self,
        trigger: str,
        *,
        mu: float | None = None,
        algorithm: str | None = None,
        dry_run: bool = False,
    ) -> Decision:
        with self._turn():
            survey = self.survey()
            choice = self._think(choose, survey, self.pinned, mu, algorithm)
            if dry_run:
                return _decision(None, trigger, survey, choice, Outcome())
            return self._carry_out(trigger, survey, choice)

    def review(self) -> None:
        """The periodic TOM. An idle network is not worth a decision."""
        with self._turn():
            survey = self.survey()
            choice = self._think(choose, survey, self.pinned)
            if choice.action != "hold" or choice.cost_before:
                self._carry_out("period", survey, choice)
            deployment, wiring = self._reconciler.deployment, self._network.wiring()
            if (
                choice.action == "hold"
                and deployment.wiring.links != wiring.links
                and any(slot.replica for slot in deployment.instances)
            ):
                self._move(survey, survey.current, forced=False)  # pairs choose their replica anew

    def repair(self, trigger: str) -> None:
        """Places and starts whatever needs it. A chain that does not fit drops its traffic."""
        with self._turn():
            survey = self.survey()
            try:
                choice, unplaced = self._think(salvage, survey, self.pinned)
                kept = choice.plan.placement if choice else {}
                self.pinned -= frozenset(unplaced)
            except UnavailableError as error:  # the planner's own fault: what stands, stays
                choice, kept = None, survey.current
                chains = [c for c in survey.config.chains if not survey.is_whole(c)]
                unplaced = dict.fromkeys((chain.name for chain in chains), str(error))
            for name, why in unplaced.items():
                if self.unplaced.get(name) != why:
                    log.error("chain %s cannot be placed, so its traffic is dropped: %s", name, why)
            if choice and choice.action != "hold":
                self._carry_out(trigger, survey, choice)
            else:
                self._move(survey, kept, forced=True)
            self.unplaced = unplaced

    def pin(self, placement: Placement) -> Decision:
        with self._turn():
            survey = self.survey()
            decision = self._carry_out("rest", survey, self._think(manual, survey, placement))
            if not decision.outcome.undone:
                self.pinned |= {slot.chain for slot in placement}
            return decision

    def unpin(self) -> None:
        with self._turn():
            if self.pinned:
                log.info("pins removed; the planner places the VNFs again")
            self.pinned = frozenset()

    def amend(
        self, trigger: str, change: Callable[[Policy], Policy], live: Callable[[], bool]
    ) -> Decision | None:
        """Changes the configuration whole, or raises and changes nothing."""
        with self._turn():
            policy = change(self.policy)
            config, decision = policy.config(), None
            require_runnable(config, len(self._network.edge_switches()))
            if live():
                survey = self.survey(config)
                unchanged = frozenset(c.name for c in config.chains if c in self.config.chains)
                hopeless = self.unplaced.keys() & unchanged
                scope = survey.narrowed([c for c in config.chains if c.name not in hopeless])
                binding = self.pinned & unchanged
                choice = self._think(choose, scope, self.pinned | unchanged, None, None, binding)
                same = config.chains == self.config.chains and choice.action == "hold"
                action: Action = "hold" if same else "place"
                choice = choice._replace(action=action, reason="the configuration changed")
                unplaced = {name: self.unplaced[name] for name in hopeless}
                decision = self._carry_out(trigger, survey, choice, forced=False)
                if decision.outcome.undone:
                    raise UnavailableError(f"nothing was changed: {decision.outcome.failure}")
                self.unplaced = unplaced
            self.policy, self.config = policy, config
            self.pinned &= {chain.name for chain in config.chains}
            return decision

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """Whatever a caller is told has been done is on disk by then."""
        with self._lock:
            yield
            self.save()

    def _think(self, work: Callable[..., T], *args: Any) -> T:
        return self._guard.run(self.config.planner.time_limit, work, *args)

    def _move(self, survey: Survey, placement: Placement, *, forced: bool) -> Outcome:
        parts = self._network, self._fleet, self._reconciler
        outcome = Move(*parts, survey.config.chains, survey.dpids(placement), forced=forced).run()
        if not outcome.undone:
            self._log_sharing(survey.config, placement)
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
        self, trigger: str, survey: Survey, choice: Choice, *, forced: bool = True
    ) -> Decision:
        """A placement is forced unless told otherwise; a migration never is."""
        outcome = Outcome()
        if choice.action != "hold":
            outcome = self._move(
                survey, choice.plan.placement, forced=forced and choice.action == "place"
            )
            self.failure = outcome.failure
            if not outcome.undone:
                self.unplaced = {}
        if outcome.undone and choice.staying:
            reason = f"the move was undone: {outcome.failure}"
            choice = Choice("hold", reason, choice.staying, choice.staying)
        elif outcome.undone:
            choice = choice._replace(action="hold", reason=f"not done: {outcome.failure}")
        elif outcome.failure:
            choice = choice._replace(reason=f"{choice.reason}; {outcome.failure}")
        number = self.history[0]["id"] + 1 if self.history else 1
        decision = _decision(number, trigger, survey, choice, outcome)
        self.history.appendleft(decision.to_json())
        level = logging.WARNING if outcome.failure else logging.INFO
        log.log(level, "%s", decision, extra={"decision": self.history[0]})
        self.on_decision(decision)
        return decision


def _decision(
    number: int | None, trigger: str, survey: Survey, choice: Choice, outcome: Outcome
) -> Decision:
    action, reason, plan, _ = choice
    return Decision(
        number,
        time.time(),
        trigger,
        action,
        reason,
        choice.cost_before,
        survey.current,
        plan,
        outcome,
    )
