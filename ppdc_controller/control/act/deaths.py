"""Which VNFs are down and why, and what is kept of the instances that died."""

import logging
import signal
import time
from collections import Counter, deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.deployment import Deployment, Instance
from ppdc_controller.vnf.protocol import InstanceStatus
from ppdc_controller.vnf.text import one_line

KEPT = 3  # deaths of each VNF, with their logs
_LONGEST_CAUSE = 300

_DOWN = AlarmKind("vnf_down", "", level=logging.ERROR)


@dataclass
class Death:
    instance: str
    switch: str
    cause: str
    time: float = field(default_factory=time.time)
    log: str | None = None  # once it has been fetched


@dataclass
class RequestedRestart:
    failure: str | None
    time: float = field(default_factory=time.time)


def place(slot: Slot) -> str:
    return f"{slot.chain}/{slot.replica}/{slot.vnf}"


def reported_cause(status: InstanceStatus) -> str:
    """Why its agent says that an instance is not healthy."""
    cause = one_line(str(status.fault or "it failed its health check")[:_LONGEST_CAUSE])
    if (code := status.exit_status) is None:
        return cause
    names = {each.value: each.name for each in signal.Signals}
    if code < 0:
        return f"{cause}, killed by {names.get(-code, f'signal {-code}')}"
    # A shell gives a signal as 128 plus its number.
    return f"{cause} with status {code}" + (f" ({n})" if (n := names.get(code - 128)) else "")


class Deaths:
    def __init__(self, switch_name: Callable[[int], str]) -> None:
        self._name = switch_name
        self._recent: dict[Slot, deque[Death]] = {}
        self._counts: Counter[Slot] = Counter()
        self._awaited: dict[Slot, Death] = {}  # not replaced yet
        self._failed_starts: dict[str, str] = {}  # why, by instance
        self._faults: dict[Slot, str] = {}  # of those that have an alarm
        self.last_restart: dict[Slot, RequestedRestart] = {}

    def recent(self, slot: Slot) -> list[Death]:
        """Oldest first."""
        return list(self._recent.get(slot, ()))

    def restarts(self, slot: Slot, *, is_down: bool) -> int:
        return self._counts[slot] - (is_down and slot in self._awaited)

    def fault(self, slot: Slot) -> str:
        return self._faults.get(slot, "it is not running")

    def record(self, slot: Slot, instance: Instance, cause: str) -> Death:
        death = self._awaited[slot] = Death(instance.id, self._name(instance.switch), cause)
        self._recent.setdefault(slot, deque(maxlen=KEPT)).append(death)
        self._counts[slot] += 1
        return death

    def note_restart(self, slot: Slot, failure: str | None) -> None:
        self.last_restart[slot] = RequestedRestart(failure)

    def failed_to_start(self, instance: Instance, why: str) -> None:
        self._failed_starts[instance.id] = why

    def review(self, deployment: Deployment, down: Collection[Slot], *, is_live: bool) -> None:
        """Alarms end only once the deployment `is_live`, so that replacements carry traffic."""
        for slot in down:
            self._raise(deployment, slot)
        if not is_live:
            return
        for slot in [slot for slot in self._faults if slot not in down]:
            del self._faults[slot]
            again = f"{slot.vnf} of chain {slot.chain} carries traffic again"
            _DOWN.clear(place(slot), again if slot in deployment.instances else None)
        self._awaited = {slot: death for slot, death in self._awaited.items() if slot in down}
        placed = {deployment.instances[slot].id for slot in down}
        self._failed_starts = {id: why for id, why in self._failed_starts.items() if id in placed}
        for slot in self.last_restart.keys() - deployment.instances.keys():
            del self.last_restart[slot]
        if self._recent:
            known = {(chain.name, vnf.name) for chain in deployment.chains for vnf in chain.vnfs}
            for slot in [slot for slot in self._recent if (slot.chain, slot.vnf) not in known]:
                del self._recent[slot], self._counts[slot]

    def _raise(self, deployment: Deployment, slot: Slot) -> None:
        instance, faults = deployment.instances[slot], []
        switch = self._name(instance.switch)
        if death := self._awaited.get(slot):
            faults.append(f"on {death.switch} is dead: {death.cause}")
        if not instance.ports:
            why = self._failed_starts.get(instance.id)
            faults.append(f"did not start on {switch}" + f": {why}" * bool(why))
        if not faults:
            return  # its agent is still being asked for the cause
        fault = ", and its replacement ".join(faults)
        self._faults[slot] = f"{slot.vnf} {fault}"
        vnf = deployment.vnf(slot)
        fate = "passes without a copy" if vnf.is_tap else "bypasses it"
        fate = "is dropped" if vnf.drops_when_down else fate
        _DOWN.set(
            place(slot),
            f"{slot.vnf} {fault}; its traffic {fate} until it is replaced (chain {slot.chain}, "
            f"replica {slot.replica}); see `ppdc logs {slot.vnf}`",
            switches=[switch],
        )
