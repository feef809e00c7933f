"""Old instances in which connections end. Each stays in the path until its own are over."""

import time
from collections.abc import Iterable, Mapping, Set

from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.deployment import Deployment, Finishing
from ppdc_controller.vnf.driver import Driver, DriverError
from ppdc_controller.vnf.protocol import InstanceStatus

_MOST_IN_SERIES = 14  # with the slot's own and a starting one, each has source ports of its own

_NOT_TOLD = AlarmKind(
    "hand_over", "it is tried again; check its agent, its log and its `accept` hook"
)


def carried_over(
    old: Deployment, new: Deployment, gone: Set[str]
) -> dict[Slot, tuple[Finishing, ...]]:
    """The instances that go on finishing in `new`, with those that it replaces."""
    found = {}
    for slot, instance in new.instances.items():
        before = old.instances.get(slot)
        if before is None or old.vnf(slot).type != new.vnf(slot).type:
            continue
        series = list(old.finishing.get(slot, ()))
        seconds = new.vnf(slot).behaviour.drain_seconds()
        if seconds and before.id != instance.id and old.vnf(slot).behaviour.drain_seconds():
            series.insert(0, Finishing(before, time.time() + seconds))
        kept = [each for each in series if each.instance.ports and each.instance.id not in gone]
        if seconds and kept:
            found[slot] = tuple(kept[:_MOST_IN_SERIES])
    return found


def crowded_out(old: Deployment, kept: Mapping[Slot, tuple[Finishing, ...]]) -> dict[str, str]:
    """The instances for which a full series has no room, and why they go."""
    return {
        each.instance.id: f"{_MOST_IN_SERIES} newer ones are finishing, so its connections are cut"
        for slot, series in kept.items()
        for each in old.finishing.get(slot, ())
        if len(series) == _MOST_IN_SERIES and each not in series
    }


def _tell(driver: Driver, instance: str, *, accept: bool) -> bool:
    """Sets whether the instance accepts connections. False on failure; `check` then retries."""
    try:
        driver.accept(instance, accept)
    except DriverError as error:
        verb = "accept new connections" if accept else "leave new connections to its successor"
        _NOT_TOLD.set(instance, f"the VNF instance {instance} cannot be told to {verb}: {error}")
        return False
    _NOT_TOLD.clear(instance)
    return True


class Finishers:
    def __init__(self) -> None:
        self._closed: set[str] = set()  # known to accept no connection
        self._idle: set[str] = set()

    def hand_over(self, driver: Driver, deployment: Deployment, slot: Slot) -> None:
        """New connections go to the slot's own instance. All packets must already pass it."""
        if (instance := deployment.instances[slot]).ports:
            driver.accept(instance.id, True)
        self._close_old(driver, deployment, slot)

    def _close_old(self, driver: Driver, deployment: Deployment, slot: Slot) -> None:
        for old, _ in deployment.finishing.get(slot, ()):
            if old.id not in self._closed and _tell(driver, old.id, accept=False):
                self._closed.add(old.id)

    def take_back(self, driver: Driver, instance: str) -> None:
        self._closed.discard(instance)
        self._idle.discard(instance)
        _tell(driver, instance, accept=True)

    def closed(self) -> frozenset[str]:
        return frozenset(self._closed)

    def check(
        self,
        driver: Driver,
        deployment: Deployment,
        running: Mapping[str, InstanceStatus],
        closed: Iterable[str],
    ) -> None:
        """Finds idle old instances, and repeats any `accept` that did not get through.

        `closed` must be read before `running` is requested. Otherwise an instance could have
        accepted a connection after it was counted as idle.
        """
        self._closed &= running.keys()
        finishing = {old.id for old in deployment.finishing_instances()}
        for id in (alarm.place for alarm in _NOT_TOLD.present()):
            status = running.get(id)
            if not status or not status.healthy or status.accepting != (id in finishing):
                _NOT_TOLD.clear(id)  # it is gone, or the request did reach it
        self._idle = {id for id in closed if id in running and not running[id].connections}
        for slot, series in deployment.finishing.items():
            if any(old.id in running and old.id not in self._closed for old, _ in series):
                own = deployment.instances[slot]  # a controller died in mid-move
                if not own.ports or _tell(driver, own.id, accept=True):
                    self._close_old(driver, deployment, slot)
        for instance in deployment.instances.values():
            if (status := running.get(instance.id)) and status.healthy and not status.accepting:
                self.take_back(driver, instance.id)  # an undo or a hand-over did not get through

    def done(self, deployment: Deployment, dead: Set[str]) -> dict[str, str]:
        """The instances that can leave the path, and why."""
        found, now = {}, time.time()
        for old, until in (each for series in deployment.finishing.values() for each in series):
            if old.id in dead:
                found[old.id] = "it is dead"
            elif old.id in self._idle:
                found[old.id] = "its connections have ended"
            elif now >= until:
                found[old.id] = "its drain time is over, so its connections are cut"
        return found
