"""Takes placement decisions, one at a time, and carries them out."""

import logging
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from ppdc_controller.control import green
from ppdc_controller.control.choice import Choice, choose, manual
from ppdc_controller.control.decision import Decision
from ppdc_controller.control.fleet import Fleet
from ppdc_controller.control.move import Move, Outcome
from ppdc_controller.control.reconciler import Reconciler
from ppdc_controller.control.survey import Survey
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.placement import Placement

log = logging.getLogger("ppdc")

HISTORY = 200


class Placer:
    def __init__(self, survey: Callable[[], Survey], reconciler: Reconciler, fleet: Fleet) -> None:
        self.history: deque[dict[str, Any]] = deque(maxlen=HISTORY)
        self.pinned = False
        self.unplaced: str | None = None  # why the chain has no placement
        self.failure: str | None = None  # of the last move
        self._survey, self._reconciler, self._fleet = survey, reconciler, fleet
        self._lock = green.Lock()

    def replan(
        self,
        trigger: str,
        *,
        mu: float | None = None,
        algorithm: str | None = None,
        dry_run: bool = False,
    ) -> Decision:
        with self._lock:
            survey = self._survey()
            choice = green.off_loop(choose, survey, self.pinned, mu, algorithm)
            if dry_run:
                return _decision(None, trigger, survey, choice, Outcome())
            return self._carry_out(trigger, survey, choice)

    def review(self) -> None:
        """The periodic TOM. An idle network is not worth a decision."""
        with self._lock:
            survey = self._survey()
            choice = green.off_loop(choose, survey, self.pinned, None, None)
            if choice.action != "hold" or choice.cost_before:
                self._carry_out("period", survey, choice)

    def repair(self, trigger: str) -> None:
        """Places and starts whatever needs it; if that cannot be done, traffic is dropped."""
        with self._lock:
            survey = self._survey()
            try:
                choice = green.off_loop(choose, survey, self.pinned, None, None)
            except (InputError, UnavailableError) as error:
                if self.unplaced != str(error):
                    log.error("the chain cannot be placed, so its traffic is dropped: %s", error)
                self.unplaced, self.pinned = str(error), False
                self._move(survey, {}, forced=True)
            else:
                self._carry_out(trigger, survey, choice)

    def pin(self, placement: Placement) -> Decision:
        with self._lock:
            survey = self._survey()
            decision = self._carry_out("rest", survey, green.off_loop(manual, survey, placement))
            self.pinned = self.pinned or not decision.outcome.undone
            return decision

    def unpin(self) -> None:
        with self._lock:
            if self.pinned:
                log.info("pins removed; the planner places the VNFs again")
            self.pinned = False

    def _move(self, survey: Survey, placement: Placement, *, forced: bool) -> Outcome:
        chains, dpids = survey.config.chains, survey.dpids(placement)
        return Move(self._fleet, self._reconciler, chains, dpids, forced=forced).run()

    def _carry_out(self, trigger: str, survey: Survey, choice: Choice) -> Decision:
        outcome = Outcome()
        if choice.action != "hold":
            outcome = self._move(survey, choice.plan.placement, forced=choice.action == "place")
            self.unplaced, self.failure = None, outcome.failure
        if outcome.undone and choice.staying:
            reason = f"the move was undone: {outcome.failure}"
            choice = Choice("hold", reason, choice.staying, choice.staying)
        elif outcome.failure:
            choice = choice._replace(reason=f"{choice.reason}; {outcome.failure}")
        number = self.history[0]["id"] + 1 if self.history else 1
        decision = _decision(number, trigger, survey, choice, outcome)
        self.history.appendleft(decision.to_json())
        log.log(logging.WARNING if outcome.failure else logging.INFO, "%s", decision)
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
