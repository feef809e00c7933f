"""Keeps the rules that an update leaves behind until no packet needs them."""

from collections.abc import Mapping, Set
from typing import NamedTuple

from ppdc_controller.control import green
from ppdc_controller.control.act.markers import Markers
from ppdc_controller.control.fabric.switch import Switch
from ppdc_controller.steering import in_flight
from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.steering.in_flight import Queue
from ppdc_controller.steering.pipeline import Table
from ppdc_controller.steering.rules import Key
from ppdc_controller.steering.wiring import Wiring

Stale = tuple[Switch, Key | int]


class Compiled(NamedTuple):
    """What the rules of one update were made from, and where they have packets start."""

    wiring: Wiring
    deployment: Deployment
    dead: Set[str]
    edges: Set[int]
    routing: Set[int]


class Drains:
    def __init__(self, markers: Markers) -> None:
        self._markers = markers
        self.last: Compiled | None = None
        # Since the last update that every switch took: who changed paths, and what was deployed.
        self.turned: set[int] = set()
        self._former: list[Deployment] = []
        self._running: list[green.Thread] = []
        self._stale: dict[Stale, green.Thread] = {}

    def start(self, stale: list[Stale], now: Compiled, given_up: Mapping[Stale, int]) -> None:
        """Starts one drain for the newly stale rules. Those already draining keep their own.

        `given_up` has the stale rules by which edge switches took a tag for their own.
        """
        self._stale = {entry: self._stale[entry] for entry in stale if entry in self._stale}
        news = [entry for entry in stale if entry not in self._stale]
        before, self.last = self.last or now, now
        if before.deployment not in (now.deployment, *self._former):
            self._former.append(before.deployment)
        if not (news or self._former):
            return
        former, turned = list(self._former), set(self.turned)
        targets = {given_up[entry] for entry in news if entry in given_up}

        def holders(table: Table) -> set[int]:
            return {s.dpid for s, item in news if isinstance(item, Key) and item.table == table}

        def queues() -> list[set[Queue]]:
            wiring, deployment, found = now.wiring, now.deployment, []
            if (bypassed := holders(Table.FORWARD)) and (before.wiring is not wiring or not former):
                stops = {each.switch for each in before.deployment.all_instances()}
                hops = in_flight.longest_path(before.wiring, stops)
                found += in_flight.queues_into(wiring, bypassed, hops)
            if former:
                edges = before.edges | now.edges
                found += in_flight.queues_to_flush(wiring, edges, former, deployment, now.dead)
            elif holders(Table.STOP):  # another controller wrote these, on paths that are not known
                longest = max((len(chain.vnfs) for chain in deployment.chains), default=1)
                found += in_flight.all_links(wiring, now.edges, longest)
            return found + in_flight.queues_toward(wiring, before.routing | now.routing, targets)

        def drain() -> None:
            if (found := green.off_loop(queues)) or news:
                self._markers.drain(turned, found)

        self._running.append(green.spawn(drain))
        self._stale |= dict.fromkeys(news, self._running[-1])

    def all_switches_followed(self) -> None:
        self.turned, self._former = set(), []

    def keep_everything(self) -> None:
        """A switch that missed the flip still uses the old paths."""
        self._stale = {}

    def wait(self) -> bool:
        """Whether there was any drain to wait for."""
        running = list(self._running)
        for drain in running:
            drain.wait()
        return bool(running)

    def take_drained(self) -> list[Stale]:
        """A group waits for all the stale rules on its switch, as it would take them along."""
        if not any(drain.dead for drain in self._running):
            return []
        self._running = [drain for drain in self._running if not drain.dead]
        waiting = {switch for (switch, _), drain in self._stale.items() if not drain.dead}
        drained = [
            (switch, item)
            for (switch, item), drain in self._stale.items()
            if drain.dead and (isinstance(item, Key) or switch not in waiting)
        ]
        for entry in drained:
            del self._stale[entry]
        return drained
