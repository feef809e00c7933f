"""Finds instances that have stopped forwarding though their ports are up.

A probe is a marker that the instance's switch sends through it, so no agent takes part. Congestion
drops probes and a stall delays them, so a lost probe proves nothing. An instance is hung when,
round after round, its switch counts frames going into it and none coming out of either port.
"""

import contextlib
import random
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ppdc_controller.control import green
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.fabric.switch import Switch, SwitchError
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.deployment import Deployment, Instance
from ppdc_controller.vnf.protocol import InstanceCounters, InstanceStatus
from ppdc_controller.vnf.timeouts import stretched

_ROUND = 0.5  # seconds
_PROBES_A_SECOND = 200  # in all; with more instances, each is probed less often
_PROBE_BYTES = 60
_LIMITER_SHARE = 0.01  # of its rate, for probes. A round then outlasts its longest packet's wait.
_LOST_ROUNDS = 4
_PROGRAM_ROUNDS = 12  # a program may pause for a hook, or wait for a processor
_IN_DOUBT = 16  # probes a round, so that some get into a program that is flooded


@dataclass
class _Watch:
    slot: Slot
    instance: Instance
    vnf: Vnf
    sent: int = 0
    returned: int = 0
    is_awaited: bool = False  # a routine probe is on its way
    passed: Any = field(default_factory=green.Event)
    shown: dict[str, int] = field(default_factory=dict)  # its counters, as last given out

    def on_return(self) -> None:
        self.returned += 1
        self.passed.set()

    @property
    def is_program(self) -> bool:
        return bool(self.vnf.behaviour.program_name(self.vnf.name))

    @property
    def round(self) -> float:
        rate = self.vnf.behaviour.rate_limit()
        return max(_ROUND, _PROBE_BYTES / (_LIMITER_SHARE * rate)) if rate else _ROUND


class Hangs:
    def __init__(
        self,
        network: Network,
        reconciler: Reconciler,
        on_hung: Callable[[Slot, Instance, str], None],
    ) -> None:
        self._network, self._reconciler, self._on_hung = network, reconciler, on_hung
        self._watches: dict[str, _Watch] = {}
        self._passes_probes: dict[str, bool | None] = {}  # as each instance's agent last said
        self._deployment: Deployment | None = None
        self._readers = 0

    def note(self, running: Mapping[str, InstanceStatus]) -> None:
        used = {each.id for each in self._reconciler.deployment.all_instances()}
        known = self._passes_probes | {id: each.passes_probes for id, each in running.items()}
        self._passes_probes = {id: says for id, says in known.items() if id in used}

    def tick(self) -> None:
        """Gives each instance a thread, so that a switch that stalls holds up only its own."""
        if self._deployment is self._reconciler.deployment:
            return
        deployment = self._deployment = self._reconciler.deployment
        placed = [
            *deployment.instances.items(),
            *((slot, old.instance) for slot, olds in deployment.finishing.items() for old in olds),
        ]
        before, self._watches = self._watches, {}
        for slot, instance in placed:
            if not instance.ports or slot not in deployment.instances:
                continue
            vnf = deployment.vnf(slot)
            if (watch := before.get(instance.id)) and watch.instance == instance:
                watch.slot, watch.vnf, self._watches[instance.id] = slot, vnf, watch
            elif not vnf.is_tap:
                watch = self._watches[instance.id] = _Watch(slot, instance, vnf)
                green.spawn(self._follow, watch)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Keeps routine probes out of the instances for a moment, while their counters are read."""
        self._readers += 1
        try:
            _wait_briefly(lambda: not any(each.is_awaited for each in self._watches.values()))
            yield
        finally:
            self._readers -= 1

    def discount(self, id: str, counters: InstanceCounters) -> None:
        """Takes the probes out of an instance's counters, which still never go back."""
        if watch := self._watches.get(id):
            for way, probes in ("in", watch.sent), ("out", watch.returned):
                for key, size in (f"packets_{way}", 1), (f"bytes_{way}", _PROBE_BYTES):
                    if (total := getattr(counters, key)) is not None:
                        watch.shown[key] = max(total - probes * size, watch.shown.get(key, 0))
                        setattr(counters, key, watch.shown[key])

    def _switch(self, watch: _Watch) -> Switch | None:
        """Its switch, if the instance is to be probed now."""
        instance, reconciler = watch.instance, self._reconciler
        # Only its agent knows whether a program has `probe: false`.
        is_exempt = self._passes_probes.get(instance.id, not watch.is_program) is False
        is_used = self._watches.get(instance.id) is watch and instance.id not in reconciler.dead
        is_wired = reconciler.steers_to(instance) and all(
            map(self._network.is_up, instance.switch_ports)
        )
        is_due = is_used and is_wired and not is_exempt
        return self._network.switches[instance.switch] if is_due else None

    def _follow(self, watch: _Watch) -> None:
        id = watch.instance.id
        with self._reconciler.markers.listening(watch.on_return) as frame:
            green.sleep(random.random() * _ROUND)  # so that instances take turns
            while self._watches.get(id) is watch:
                _wait_briefly(lambda: not self._readers)
                if (switch := self._switch(watch)) and not self._passes(watch, switch, frame):
                    should_pass = watch.returned or self._passes_probes.get(id)
                    with contextlib.suppress(SwitchError):  # without counters nothing is proved
                        if should_pass and (cause := self._examine(watch, switch, frame)):
                            self._on_hung(watch.slot, watch.instance, cause)
                green.sleep(max(watch.round, len(self._watches) / _PROBES_A_SECOND))

    def _passes(self, watch: _Watch, switch: Switch, frame: bytes) -> bool:
        watch.passed.clear()
        watch.is_awaited = True
        _send(watch, switch, frame)
        has_passed = bool(watch.passed.wait(_ROUND))
        watch.is_awaited = False
        return has_passed

    def _examine(self, watch: _Watch, switch: Switch, frame: bytes) -> str | None:
        """Gives the cause of death, or None at the first sign of life."""
        rounds = stretched(_PROGRAM_ROUNDS) if watch.is_program else _LOST_ROUNDS
        patience, started, lost = rounds * watch.round, green.clock.now, 0
        taken, given = _counts(switch, watch.instance)
        while lost < rounds or green.clock.now - started < patience:
            probes = _IN_DOUBT if lost else 1
            for _ in range(probes):
                if self._switch(watch) is not switch:
                    return None
                _send(watch, switch, frame)
                if watch.passed.wait(watch.round / probes):
                    return None
            before, (taken, now_given) = taken, _counts(switch, watch.instance)
            if now_given != given:
                return None
            lost += taken != before  # a congested switch may have dropped the probes itself
        if watch.passed.is_set() or self._switch(watch) is not switch:
            return None
        return f"it hung: no probe and no packet came out of it for {patience:g} s"


def _send(watch: _Watch, switch: Switch, frame: bytes) -> None:
    watch.sent += 1
    switch.emit(frame, [watch.instance.switch_ports[0].number])


def _counts(switch: Switch, instance: Instance) -> tuple[int, int]:
    """The bytes that have gone into an instance, and the packets that have come out."""
    counters = switch.read_ports()
    ports = [counters[port.number] for port in instance.switch_ports if port.number in counters]
    if len(ports) < 2:
        raise SwitchError("has no counters for the instance")
    return ports[0].tx_bytes, sum(each.rx_packets for each in ports)


def _wait_briefly(condition: Callable[[], bool]) -> None:
    end = green.clock.now + 2 * _ROUND
    green.wait_for(lambda: condition() or green.clock.now > end)
