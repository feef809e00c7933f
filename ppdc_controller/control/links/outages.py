"""The switches and links that were there and have gone. Each is an alarm until it is back."""

import logging
import time
from collections.abc import Iterable
from functools import partial

from ppdc_controller.control import events, green
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.fabric.network import Cable, Network
from ppdc_controller.steering.wiring import Port

log = logging.getLogger("ppdc")

_SWITCH_DOWN = AlarmKind(
    "switch_down", "check it and its way to the controller, or dismiss this if it was removed"
)
_LINK_DOWN = AlarmKind("link_down", "check its cable and ports, or dismiss this if it was removed")
_HOST_DOWN = AlarmKind("host_link_down", "check its cable, or dismiss this if the host has gone")

_TOGETHER = 0.5  # switches that leave within this of each other share a line of the log
_NAMED = 20
_ROUNDS_TO_RETURN = 2.5  # of LLDP, for the links of a switch that is back


class Outages:
    def __init__(self, network: Network) -> None:
        self.switches: dict[int, str] = {}  # with the names that they had
        self.cables: dict[Cable, str] = {}  # with their places; those of lost switches too
        self._network = network
        self._hosts: dict[Port, tuple[str, list[str]]] = {}  # each port's place and addresses
        self._awaited: dict[Cable, float] = {}  # since when both its switches are connected
        self._left: list[str] = []  # switches that disconnected, each soon after the one before
        self._left_at = 0.0
        self._version = -1

    def switch_down(self, dpid: int, cables: Iterable[Cable]) -> None:
        name = self._network.name(dpid)
        if dpid in self._network.maintenance:
            events.announce("drain", name, f"the drained switch {name} is off")
        else:
            self._left.append(name)
            self._left_at = time.monotonic()
        self._lose_switch(dpid, "disconnected", quiet=len(self._left) > 1)
        for cable in cables:
            self._lose_cable(cable)

    def link_down(self, cable: Cable, why: str) -> None:
        self._awaited.pop(cable, None)
        place, ends = self._lose_cable(cable), [self._network.name(port.switch) for port in cable]
        if self._is_planned(*cable):
            return
        forget = partial(self._forget_cable, cable)
        _LINK_DOWN.set(place, f"link {place} is down: {why}", switches=ends, dismiss=forget)

    def port_down(self, port: Port) -> None:
        """Call while its hosts are still known."""
        ips = [host.ip for host in self._network.hosts_on(port)]
        if ips and not self._is_planned(port):
            place, switch = self._network.where(port), self._network.name(port.switch)
            self._hosts[port] = place, ips
            message = f"the link of {_some(ips)} is down, on {place}"
            _HOST_DOWN.set(
                place, message, switches=[switch], dismiss=partial(self._hosts.pop, port)
            )

    def expect(self, switches: Iterable[int], cables: Iterable[Cable]) -> None:
        """These were there before a restart or a break, and have had their time to return."""
        network = self._network
        for dpid in set(switches) - network.switches.keys() - self.switches.keys():
            self._lose_switch(dpid, "has not come back", quiet=False)
        for cable in cables:
            if network.links.peer(cable[0]) != cable[1]:
                self._lose_cable(cable)
        self._version = -1

    def forget_all(self) -> None:
        """Another network has taken the place of the last."""
        for name in self.switches.values():
            _SWITCH_DOWN.clear(name, f"switch {name} was part of another network")
        for place in self.cables.values():
            _LINK_DOWN.clear(place, f"link {place} was part of another network")
        self.switches, self.cables, self._awaited = {}, {}, {}

    def tick(self, interval: float) -> None:
        network = self._network
        if self._left and (time.monotonic() - self._left_at >= _TOGETHER or not network.switches):
            if others := self._left[1:]:
                log.warning("disconnected as well: %s", _some(others))
            self._left = []
        if self._version != network.version:
            self._version = network.version
            self._review()
        for port, (place, ips) in list(self._hosts.items()):
            switch = network.switches.get(port.switch)
            is_gone = switch is None or port.number not in switch.ports
            if is_gone or network.is_up(port) or all(ip in network.hosts for ip in ips):
                _HOST_DOWN.clear(place)
                del self._hosts[port]
        for cable, since in list(self._awaited.items()):
            if green.clock.now - since >= _ROUNDS_TO_RETURN * interval:
                self.link_down(cable, "it has not come back with its switch")

    def _review(self) -> None:
        network = self._network
        dpids = sorted(self.switches.keys() & network.switches.keys())
        back = [self.switches.pop(dpid) for dpid in dpids]
        for name in map(network.name, network.maintenance.keys() & dpids):
            events.announce("drain", name, f"switch {name} is back, and stays drained")
        raised = {alarm.place for alarm in _SWITCH_DOWN.present()}
        for dpid, name in self.switches.items():
            if dpid in network.maintenance:
                _SWITCH_DOWN.clear(name, f"switch {name} is drained, so it may be off")
            elif name not in raised:
                self._lose_switch(dpid, "was released, but is off", quiet=False)
        # Those that left on a shared line of the log return on one.
        quiet = {alarm.place for alarm in _SWITCH_DOWN.present() if not alarm.logged}
        for name in back:
            _SWITCH_DOWN.clear(name, f"switch {name} is back")
        if others := [name for name in back if name in quiet]:
            log.info("connected again: %s", _some(others))
        alarmed = {alarm.place for alarm in _LINK_DOWN.present()}
        for cable, place in list(self.cables.items()):
            a, b = cable
            if network.links.peer(a) or network.links.peer(b):
                is_back = network.links.peer(a) == b
                _LINK_DOWN.clear(place, f"link {place} is {'up' if is_back else 'recabled'}")
                self._forget_cable(cable)
            elif not {a.switch, b.switch} <= network.switches.keys():
                self._awaited.pop(cable, None)
                _LINK_DOWN.clear(place, f"link {place} went with its switch")
            elif place not in alarmed:
                self._awaited.setdefault(cable, green.clock.now)

    def _lose_switch(self, dpid: int, what: str, *, quiet: bool) -> None:
        name = self.switches.setdefault(dpid, self._network.name(dpid))
        if dpid in self._network.maintenance:
            return
        forget = partial(self._forget_switch, dpid)
        message = f"switch {name} {what}"
        _SWITCH_DOWN.set(name, message, switches=[name], dismiss=forget, quiet=quiet)

    def _is_planned(self, *ports: Port) -> bool:
        return any(port.switch in self._network.maintenance for port in ports)

    def _lose_cable(self, cable: Cable) -> str:
        return self.cables.setdefault(cable, " to ".join(map(self._network.where, cable)))

    def _forget_switch(self, dpid: int) -> None:
        self.switches.pop(dpid, None)
        for cable in [each for each in self.cables if dpid in (each[0].switch, each[1].switch)]:
            self._forget_cable(cable)

    def _forget_cable(self, cable: Cable) -> None:
        self.cables.pop(cable, None)
        self._awaited.pop(cable, None)


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return " ".join(names[:_NAMED]) + more
