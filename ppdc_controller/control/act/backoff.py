"""Spaces out the starts of a program that keeps crashing."""

import logging
import time
from collections.abc import Collection
from dataclasses import dataclass

from ppdc_controller.control.act.deaths import place
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.deployment import Deployment

_TOLERATED = 2  # crashes in a row that are repaired at once
_FIRST_WAIT, _LONGEST_WAIT = 2.0, 60.0
_STABLE = 60.0  # seconds of health that end a row

_CRASHING = AlarmKind("vnf_crashing", "", level=logging.ERROR)


@dataclass
class _Row:
    vnf: Vnf
    crashes: int = 0
    wait: float = 0.0
    down_at: float = 0.0  # when it was last seen down
    start_at: float = 0.0


class Backoff:
    def __init__(self) -> None:
        self._rows: dict[Slot, _Row] = {}

    def crashed(self, slot: Slot, vnf: Vnf, cause: str) -> None:
        row = self._rows.setdefault(slot, _Row(vnf))
        row.crashes += 1
        row.down_at = time.monotonic()
        if row.crashes > _TOLERATED:
            row.wait = min(max(2 * row.wait, _FIRST_WAIT), _LONGEST_WAIT)
            row.start_at = row.down_at + row.wait
            _CRASHING.set(
                place(slot),
                f"{slot.vnf} of chain {slot.chain} keeps crashing, {row.crashes} times in a row "
                f"(the last: {cause}), so its next start waits {row.wait:g} s; see "
                f"`ppdc logs {slot.vnf}`, mend the program, and run `ppdc restart {slot.vnf}`",
            )

    def waiting(self) -> set[Slot]:
        now = time.monotonic()
        return {slot for slot, row in self._rows.items() if now < row.start_at}

    def forget(self, slot: Slot, news: str | None = None) -> None:
        self._rows.pop(slot, None)
        _CRASHING.clear(place(slot), news)

    def review(self, deployment: Deployment, down: Collection[Slot]) -> None:
        """Ends the rows of the VNFs that have stayed up, were redefined or are gone."""
        now = time.monotonic()
        for slot, row in list(self._rows.items()):
            if (
                slot not in deployment.instances
                or deployment.vnf(slot).function != row.vnf.function
            ):
                self.forget(slot)
            elif slot in down:
                row.down_at = now
            elif now - row.down_at >= _STABLE:
                self.forget(slot, f"{slot.vnf} of chain {slot.chain} no longer crashes")
