"""Drains switches for maintenance, and releases them."""

import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

from ppdc_controller.control import events, green
from ppdc_controller.control.act.instances import InstanceManager
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.decide.decision import Decision
from ppdc_controller.control.decide.placer import Placer
from ppdc_controller.control.fabric.maintenance import (
    InMaintenance,
    MaintainedSwitch,
    reached_only_through,
)
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.links.outages import Outages
from ppdc_controller.model.errors import (
    InfeasibleError,
    InputError,
    NotFoundError,
    UnavailableError,
)
from ppdc_controller.steering.in_flight import queues_through

_POLL = 0.1
_PATIENCE = 30.0  # beyond the time that an old instance has for its connections
_SETTLED = 3.0  # seconds, as links come back one by one

_IN_USE = AlarmKind("drained_in_use", "mend the other links before you turn it off")

MaintenanceState = Literal["draining", "drained", "off"]


class MaintenanceReport(NamedTuple):
    switch: str
    state: MaintenanceState
    hosts: list[str]


@dataclass
class Maintenance:
    _network: Network
    _reconciler: Reconciler
    _vnfs: InstanceManager
    _placer: Placer
    _outages: Outages

    def __post_init__(self) -> None:
        self._emptying: list[set[int]] = []  # the switches of each request under way
        self._checked = -1  # the network's version

    def begin(self, name: str, *, server: bool) -> tuple[list[MaintenanceReport], Decision]:
        """Returns once the switch, or all of its server's, can be turned off."""
        network, dpids = self._network, self._find(name, server)
        names = _listed(map(network.name, dpids))
        is_news = not dpids <= network.maintenance.keys()
        self._emptying.append(dpids)
        try:
            try:
                decision = self._placer.evacuate(partial(self._with, dpids))
            except (InfeasibleError, UnavailableError) as error:
                kind = InfeasibleError if isinstance(error, InputError) else UnavailableError
                raise kind(f"{names} cannot be drained: {error}") from None
            self._await_empty(dpids, names)
        finally:
            self._emptying.remove(dpids)
        if is_news:
            events.announce("drain", names, f"{names} is drained, and can be turned off")
        return self.reports(dpids), decision

    def end(self, name: str, *, server: bool) -> list[str]:
        """Gives the switches that were in maintenance."""
        dpids = self._find(name, server)
        released: list[MaintainedSwitch] = []

        def without(before: InMaintenance) -> InMaintenance:
            released.extend(before[dpid] for dpid in dpids & before.keys())
            servers = {each.server for each in released}
            return {
                dpid: each._replace(server="") if each.server in servers else each
                for dpid, each in before.items()
                if dpid not in dpids
            }

        self._placer.restore(without)
        self._reconciler.step()
        if names := _listed(each.name for each in released):
            events.announce("drain", names, f"{names} is released, and takes traffic again")
            self._outages.expect((each.dpid for each in released), ())
        return names.split()

    def reports(self, dpids: Collection[int] | None = None) -> list[MaintenanceReport]:
        network = self._network
        if not network.maintenance:
            return []
        busy = set[int]().union(self._occupied(), *self._emptying)
        return [
            MaintenanceReport(
                name,
                "off"
                if dpid not in network.switches
                else "draining"
                if dpid in busy
                else "drained",
                [ip for ip, host in network.hosts.items() if host.port.switch == dpid],
            )
            for dpid, name, _ in sorted(network.maintenance.values())
            if dpids is None or dpid in dpids
        ]

    def check(self) -> None:
        """A fault elsewhere can make a switch in maintenance the last resort."""
        network = self._network
        if not network.maintenance:
            _IN_USE.clear("")
        elif self._checked != network.version and time.monotonic() - network.changed_at > _SETTLED:
            self._checked = network.version
            if behind := self._behind(network.maintenance):
                _IN_USE.set("", f"a drained switch carries traffic, as the only path to {behind}")
            else:
                _IN_USE.clear("", "no drained switch carries others' traffic any more")

    def _find(self, name: str, server: bool) -> set[int]:
        network = self._network
        known = {each.dpid: each.name for each in network.maintenance.values()}
        pairs = (*network.names().items(), *known.items(), *self._outages.switches.items())
        if (dpid := next((dpid for dpid, own in pairs if own == name), None)) is None:
            raise NotFoundError(f"there is no switch named {name!r}")
        if not server:
            return {dpid}
        if (entry := network.maintenance.get(dpid)) and entry.server:
            return {d for d, each in network.maintenance.items() if each.server == entry.server}
        for dpids in self._vnfs.switches_by_server().values():
            if dpid in dpids:
                return {each for each, _ in pairs if each in dpids}
        raise InputError(f"the server of {name} is not known, as no agent has named that switch")

    def _with(self, dpids: set[int], before: InMaintenance) -> InMaintenance:
        after = {dpid: MaintainedSwitch(dpid, self._network.name(dpid)) for dpid in dpids}
        after |= before
        if behind := self._behind(after):
            raise InfeasibleError(f"it is the only path to {behind}")
        known = {*self._network.switches, *self._outages.switches, *after}
        for agent, served in self._vnfs.switches_by_server().items():
            if (own := served & known) <= after.keys():
                after |= {dpid: after[dpid]._replace(server=agent) for dpid in own}
        return after

    def _behind(self, dpids: Collection[int]) -> str:
        network = self._network
        return _listed(map(network.name, reached_only_through(network.wiring(), dpids)))

    def _occupied(self) -> set[int]:
        standbys = (each.instance for each in self._vnfs.standbys.values())
        return {each.switch for each in (*self._reconciler.deployment.all_instances(), *standbys)}

    def _await_empty(self, dpids: set[int], names: str) -> None:
        """Old instances finish their connections, and then the last packets pass."""
        network, reconciler = self._network, self._reconciler
        finishing = (each for series in reconciler.deployment.finishing.values() for each in series)
        ends = [each.until for each in finishing if each.instance.switch in dpids]
        deadline = max([time.time(), *ends]) + _PATIENCE
        while dpids <= network.maintenance.keys() and (
            dpids & self._occupied() or reconciler.failure or self._vnfs.is_moving
        ):
            if time.time() > deadline:
                why = reconciler.failure or "an instance has not left it"
                raise UnavailableError(f"{names} is still draining, so ask again: {why}")
            green.sleep(_POLL)
        queues = queues_through(network.wiring(), dpids)
        reconciler.markers.drain({queue.entry.switch for queue in queues[0]}, queues)
        if not dpids <= network.maintenance.keys():
            raise InputError(f"{names} was released before it was empty")
        if behind := self._behind(network.maintenance):
            raise UnavailableError(
                f"{names} is still draining, so ask again: it has become the only path to {behind}"
            )


def _listed(names: Iterable[str]) -> str:
    return " ".join(sorted(names, key=lambda name: (len(name), name)))
