"""An operator's request for new instances of a VNF, where the old ones are."""

from dataclasses import dataclass, replace

from ppdc_controller.control.decide.choice import Choice, manual
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.placement import Slot


@dataclass(frozen=True)
class Restart:
    slots: frozenset[Slot]

    def __call__(self, snapshot: Snapshot, _: frozenset[str]) -> Choice:
        name = min(self.slots).vnf
        if snapshot.lost:
            raise UnavailableError("a VNF has lost its switch; try again once that is repaired")
        if not (slots := self.slots.intersection(snapshot.current)):
            raise InputError(f"{name} is not placed, so it has no instance to restart")
        choice = manual(snapshot.placed(), {})
        plan = replace(choice.plan, assignment=snapshot.assignment)
        return Choice("place", f"a restart of {name}, on request", plan, choice.staying, "", slots)
