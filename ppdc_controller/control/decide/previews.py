"""Decisions that are shown first, and then carried out exactly as shown or not at all."""

import secrets
from functools import partial
from typing import Any, NamedTuple

from ppdc_controller.control import green
from ppdc_controller.control.decide.choice import Choice, Chooser, manual, require_no_worse
from ppdc_controller.control.decide.decision import Decision, Record
from ppdc_controller.control.decide.placer import Placer
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.model.errors import InputError, NotFoundError
from ppdc_controller.model.placement import Placement, Slot
from ppdc_controller.planner.running import excesses
from ppdc_controller.planner.solve import evaluate

_MOST_KEPT = 32


class OutOfDateError(InputError):
    def __str__(self) -> str:
        return f"the preview is out of date: {self.args[0]}"


class _Preview(NamedTuple):
    choice: Choice
    basis: dict[str, Any]
    pins: frozenset[str]  # the chains that carrying it out pins


class Previews:
    def __init__(self, placer: Placer) -> None:
        self._placer = placer
        self._kept: dict[str, _Preview] = {}

    def show(self, chooser: Chooser, pins: frozenset[str] = frozenset()) -> Record:
        """A dry run. Unless it is a hold, `preview` is the name to apply it by."""
        decision, choice, snapshot = self._placer.dry_run(chooser)
        pinned, name = self._placer.pinned, None
        if decision.action != "hold":
            name = secrets.token_hex(8)  # a count would name another preview after a restart
            self._kept[name] = _Preview(choice, green.off_loop(_basis, snapshot, pinned), pins)
            if len(self._kept) > _MOST_KEPT:
                del self._kept[next(iter(self._kept))]
        return {**decision.to_json(), "preview": name}

    def apply(self, name: str) -> Decision:
        if (preview := self._kept.pop(name, None)) is None:
            raise OutOfDateError("it was used, or is too old, or the controller has restarted")
        return self._placer.request(partial(_as_shown, preview), preview.pins)


def find_slot(current: Placement, vnf: str, chain: str | None, replica: int | None) -> Slot:
    """The chain and the replica are needed only where the name fits several."""
    wanted = chain, replica, vnf
    found = [s for s in current if all(w in (None, own) for w, own in zip(wanted, s, strict=True))]
    if len(found) == 1:
        return found[0]
    names = [f"{s.vnf} (chain {s.chain}, replica {s.replica})" for s in found or current]
    listed = ", ".join(names[:10]) + ", ..." * (len(names) > 10)
    if found:
        raise InputError(f"name the chain or the replica, as there are several: {listed}")
    raise NotFoundError(f"no such VNF is placed; there are: {listed or 'none'}")


def move_one(slot: Slot, switch: str, snapshot: Snapshot, _: frozenset[str]) -> Choice:
    if slot not in snapshot.current:
        raise NotFoundError(f"{slot.vnf} of chain {slot.chain} is no longer placed")
    own = {each: at for each, at in snapshot.current.items() if each.chain == slot.chain}
    try:
        choice = manual(snapshot.placed(), {**own, slot: switch})
    except InputError as error:
        raise InputError(f"{slot.vnf} cannot move to {switch}: {error}") from None
    if choice.action == "hold":
        return choice._replace(reason=f"{slot.vnf} is on {switch} already")
    return choice


def _basis(snapshot: Snapshot, pinned: frozenset[str]) -> dict[str, Any]:
    """What must be as it was, by what to say if it is not."""
    fabric = snapshot.fabric()
    links = snapshot.graph.subgraph(fabric.switches).edges
    return {
        "the configuration has changed": snapshot.config,
        "the fabric has changed": (set(fabric.switches), set(map(frozenset, links))),
        "the VNFs have moved since": snapshot.current,
        "a VNF has died or come back": set(snapshot.down),
        "the pins have changed": pinned,
    }


def _as_shown(preview: _Preview, snapshot: Snapshot, pinned: frozenset[str]) -> Choice:
    """The same placement, priced for the present traffic."""
    for change, now in _basis(snapshot, pinned).items():
        if now != preview.basis[change]:
            raise OutOfDateError(change)
    shown = preview.choice
    problem = (snapshot.placed() if preview.pins else snapshot).problem()
    try:
        snapshot.servers.require_possible(problem.chains, shown.plan.placement)
        plan = evaluate(problem, shown.plan.placement, shown.plan.algorithm, shown.plan.assignment)
        staying = shown.staying and evaluate(problem, problem.current, shown.plan.algorithm)
        if preview.pins or not excesses(problem, shown.plan):  # else it was the least broken plan
            require_no_worse(problem, plan, staying)
    except InputError as error:
        raise OutOfDateError(str(error)) from None
    if preview.pins:
        return shown._replace(plan=plan, staying=staying)
    # The migration is taken at the preview's price, which may have had its own mu.
    if staying and shown.plan.total_cost < shown.cost_before:
        total = plan.communication_cost + shown.plan.migration_cost
        if (plan.overload, total) >= (staying.overload, staying.communication_cost):
            raise OutOfDateError("the traffic has shifted, and these moves no longer pay")
    return Choice(shown.action, f"as previewed: {shown.reason}", plan, staying)
