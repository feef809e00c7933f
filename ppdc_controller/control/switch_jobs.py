"""Repeats jobs for each switch. A job has its own thread, so a stalled switch holds up no other."""

import random
import time
from collections.abc import Callable

from ppdc_controller.control import green
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.fabric.switch import Switch

_LOOK_EVERY, _SWITCHES_A_SECOND = 0.25, 640  # for resting jobs that are needed again
_FEW = 32  # switches
_SLOW_BEAT, _FAST_BEAT = 0.2, 0.05  # seconds, for few switches and for many

Job = Callable[[Switch], None]


class SwitchJobs:
    def __init__(self, network: Network, attempt: Callable[[Switch, Job], None]) -> None:
        self._network, self._attempt = network, attempt
        self._resting: dict[Switch, dict[Callable[[], None], Callable[[int], bool]]] = {}
        self._looked = 0.0

    def repeat(
        self,
        switch: Switch,
        job: Job,
        interval: Callable[[], float],
        is_needed: Callable[[int], bool] = lambda _: True,
    ) -> None:
        """A job that is not needed for this dpid runs once more, to tidy up, and then rests."""

        def loop() -> None:
            self._pause(random.random() * interval())  # so that switches take turns
            while self._network.switches.get(switch.dpid) is switch:
                goes_on = is_needed(switch.dpid)
                self._attempt(switch, job)
                if not goes_on:
                    if switch.connected:
                        self._resting.setdefault(switch, {})[loop] = is_needed
                    return
                self._pause(interval())

        green.spawn(loop)

    def forget(self, switch: Switch) -> None:
        self._resting.pop(switch, None)

    def tick(self) -> None:
        now = time.monotonic()
        if now - self._looked < max(_LOOK_EVERY, len(self._resting) / _SWITCHES_A_SECOND):
            return
        self._looked = now
        due = [
            (jobs, loop)
            for switch, jobs in self._resting.items()
            for loop, is_needed in jobs.items()
            if is_needed(switch.dpid)
        ]
        for jobs, loop in due:
            del jobs[loop]
            green.spawn(loop)

    def _pause(self, seconds: float) -> None:
        """Jobs that run together cost less, but make each other's probes late."""
        if self._network.times_links:
            green.sleep(seconds)
        else:
            green.doze(seconds, _SLOW_BEAT if len(self._network.switches) <= _FEW else _FAST_BEAT)
