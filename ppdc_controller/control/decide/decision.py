"""What was decided, for programs and for the log."""

from dataclasses import dataclass
from typing import Any, Literal

from ppdc_controller.control.act.rollout import Outcome
from ppdc_controller.model.placement import Placement, Slot
from ppdc_controller.planner.plan import Plan

Action = Literal["place", "migrate", "hold"]
Record = dict[str, Any]

HISTORY = 200


@dataclass(frozen=True)
class Decision:
    """A dry run has no `id`. `cost_before` is 0 where the chain had no complete placement."""

    id: int | None
    time: float
    trigger: str
    action: Action
    reason: str
    cost_before: float
    before: Placement
    plan: Plan
    outcome: Outcome

    def to_json(self) -> Record:
        keys = "id", "time", "trigger", "action", "reason", "cost_before"
        plan = self.plan.to_json()
        if not self.plan.refused:
            del plan["refused"]  # as stored decisions have always been
        return {
            **{key: getattr(self, key) for key in keys},
            **plan,
            "phases": self.outcome.phases,
            "state_bytes": self.outcome.state_bytes,
            "failure": self.outcome.failure,
        }

    def __str__(self) -> str:
        plan = self.plan
        several = len({slot[:2] for slot in plan.placement}) > 1
        changed = [slot for slot, at in plan.placement.items() if self.before.get(slot) != at]
        shown = changed if several else list(plan.placement)
        parts = [self._describe(slot, several) for slot in shown]
        gone = dict.fromkeys(slot[:2] for slot in self.before if slot not in plan.placement)
        kept = {slot[:2] for slot in plan.placement}
        parts += [
            f"{chain}/{replica} removed" for chain, replica in gone if (chain, replica) not in kept
        ]
        vnfs = ", ".join(parts) or f"{len(plan.placement)} VNFs as they are"
        cost = f"{plan.communication_cost:,.0f}"
        if self.action == "migrate":
            cost = f"{self.cost_before:,.0f} -> {cost}, migration {plan.migration_cost:,.0f}"
        if plan.bottleneck:
            cost += f"; peak {plan.max_utilization:.0%} at {plan.bottleneck}"
        if self.outcome.state_bytes:
            cost += f"; {self.outcome.state_bytes:,} bytes of state carried"
        reason = self.reason
        if ":" in plan.algorithm and plan.algorithm not in reason:  # a user's code
            reason += f" (by {plan.algorithm})"
        return f"decision {self.id} ({self.trigger}): {self.action} {vnfs}; cost {cost}; {reason}"

    def _describe(self, slot: Slot, several: bool) -> str:
        name = f"{slot.chain}/{slot.replica}/{slot.vnf}" if several else slot.vnf
        switch = self.plan.placement[slot]
        before = self.before.get(slot, switch)
        if self.action == "migrate" and slot not in self.before:
            name = f"new {name}"
        return f"{name} on {switch}" if before == switch else f"{name} {before} -> {switch}"


def is_routine(record: Record) -> bool:
    """Whether it is a periodic hold in which nothing went wrong."""
    facts = record.get("trigger"), record.get("action"), record.get("failure")
    return facts == ("period", "hold", None)


def with_newest(history: tuple[Record, ...], newest: Record) -> tuple[Record, ...]:
    """The decisions to keep, newest first. Of a run of periodic holds only the last stays.

    Older holds get the room that moves leave. The newest is always kept, as it numbers the next.
    """
    if history and is_routine(newest) and is_routine(history[0]):
        history = history[1:]
    moves = [each for each in (newest, *history) if each.get("action") != "hold"][:HISTORY]
    holds = [each for each in (newest, *history) if each.get("action") == "hold"]
    room = max(HISTORY - len(moves), newest["action"] == "hold")
    return tuple(sorted(moves + holds[:room], key=lambda each: -each["id"]))
