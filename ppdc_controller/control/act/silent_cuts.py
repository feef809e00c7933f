"""Gives up early on a switch that has fallen silent, where a standby is ready to take over.

Elsewhere a switch gets more time, as hanging up on one that is only slow costs its VNFs' state.
"""

import logging
from collections.abc import Callable, Mapping

from ppdc_controller.control import events, green
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.act.standby_record import Standby
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.fabric.switch import Switch
from ppdc_controller.model.placement import Slot

_PAUSE = 0.25  # seconds between barriers
_DOUBT = 1.0  # of silence, before the other switches are asked
_PATIENCE = 1.75  # from the answer of a standby's switch
_PATIENCE_IF_CUT_OFF = 0.3  # its links are down too, so hanging up costs nothing more


class SilentCuts:
    def __init__(
        self, network: Network, reconciler: Reconciler, standbys: Mapping[Slot, Standby]
    ) -> None:
        self._network, self._reconciler, self._standbys = network, reconciler, standbys
        self._asked: set[Switch] = set()

    def watch(self) -> None:
        """Starts a thread for each such switch that has none yet."""
        for dpid in self._guarded():
            if (switch := self._network.switches.get(dpid)) and switch not in self._asked:
                self._asked.add(switch)
                green.spawn(self._check, switch)

    def _guarded(self) -> dict[int, set[int]]:
        """For each switch with an instance that has a standby, the switches of those standbys."""
        found: dict[int, set[int]] = {}
        for slot, standby in self._standbys.items():
            active = self._reconciler.deployment.instances.get(slot)
            if active and standby.instance.ports:
                found.setdefault(active.switch, set()).add(standby.instance.switch)
        return found

    def _check(self, switch: Switch) -> None:
        def is_cut_off() -> bool:
            return switch.dpid not in self._network.served()

        try:
            while not is_cut_off() and switch.connected:
                if not (spares := self._guarded().get(switch.dpid)):
                    return
                question = green.spawn(switch.answers)
                green.sleep(_PAUSE)
                if not _ends_within(_DOUBT - _PAUSE, question, is_cut_off) and not is_cut_off():
                    self._hang_up_if_cut(question, spares)
            if switch.connected:
                self._hang_up_on_the_cut_off()
        finally:
            self._asked.discard(switch)

    def _hang_up_if_cut(self, question: green.Thread, spares: set[int]) -> None:
        """On every silent switch: a server has several, and each would hold up the new rules."""
        asked = self._ask_all()
        ready = [(each, thread) for each, thread in asked.items() if each.dpid in spares]
        # If those are silent too, the fault may be ours, and a takeover would gain nothing.
        green.wait_for(lambda: question.dead or any(t.dead and s.connected for s, t in ready))
        if _ends_within(_PATIENCE, question):
            return
        for switch in [each for each, thread in asked.items() if not thread.dead]:
            self._hang_up(switch, "is silent while a standby's switch answers")

    def _hang_up_on_the_cut_off(self) -> None:
        """The rules that turn traffic to the standby would wait for their answers."""
        asked = self._ask_all()
        green.sleep(_PATIENCE_IF_CUT_OFF)
        served = self._network.served()
        for switch in [each for each, thread in asked.items() if not thread.dead]:
            if switch.dpid not in served:
                self._hang_up(switch, "is silent, and has lost its links")

    def _ask_all(self) -> dict[Switch, green.Thread]:
        return {each: green.spawn(each.answers) for each in self._network.switches.values()}

    def _hang_up(self, switch: Switch, why: str) -> None:
        if switch.connected:
            name = self._network.name(switch.dpid)
            message = f"switch {name} {why}; hanging up"
            events.announce("switch_silent", name, message, logging.WARNING)
            switch.close()


def _ends_within(seconds: float, thread: green.Thread, unless: Callable[[], bool] = bool) -> bool:
    end = green.clock.now + seconds
    green.wait_for(lambda: thread.dead or green.clock.now >= end or unless())
    return bool(thread.dead)
