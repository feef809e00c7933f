"""The running VNF instances: starting them, watching them, collecting the unwanted."""

import contextlib
import logging
import secrets
import time
from collections import Counter
from collections.abc import Iterable, Iterator

from ppdc_controller.control import green
from ppdc_controller.control.act.finishing import Finishers
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.observe.network import Network
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.deployment import Instance
from ppdc_controller.vnf.driver import Driver, DriverError, DriverUnreachableError

log = logging.getLogger("ppdc")

_FAILURES_TO_AVOID = 2
_AVOID_SECONDS = 60.0
_PORT_CHECKS = 150


class InstanceManager:
    def __init__(self, driver: Driver | None, network: Network, reconciler: Reconciler) -> None:
        self._driver = driver
        self.trouble: str | None = None  # why the driver cannot be asked
        self.state_bytes: dict[str, int] = {}
        self.finishers = Finishers()
        self._network, self._reconciler = network, reconciler
        self._busy = 0  # moves under way, whose instances are in no deployment yet or any more
        self._moves = 0
        self._failures: Counter[int] = Counter()
        self._avoided: dict[int, float] = {}

    @property
    def driver(self) -> Driver:
        if self._driver is None:
            raise DriverUnreachableError("no agent is configured")
        return self._driver

    @contextlib.contextmanager
    def moving(self) -> Iterator[None]:
        self._busy += 1
        self._moves += 1
        try:
            yield
        finally:
            self._busy -= 1

    def avoided(self) -> set[int]:
        return {dpid for dpid, until in self._avoided.items() if time.monotonic() < until}

    def down(self) -> list[Slot]:
        """The VNFs that are placed but not running."""
        deployment = self._reconciler.deployment
        return [
            slot
            for slot, instance in deployment.instances.items()
            if instance.id and (not instance.ports or instance.id in self._reconciler.dead)
        ]

    @staticmethod
    def new_instance(dpid: int) -> Instance:
        return Instance(dpid, secrets.token_hex(4))

    def start(self, instance: Instance, vnf: Vnf) -> Instance:
        with self._counting_failures(instance.switch):
            ports = self.driver.start(instance.id, instance.switch, vnf)
        instance = instance._replace(ports=ports)
        self._network.vnf_ports.update(instance.switch_ports)
        return instance

    def probe(self, instance: Instance) -> None:
        with self._counting_failures(instance.switch):
            self.driver.probe(instance.id)
            # Only the pauses count, so that a slow or stalled switch gets the time that it needs.
            for _ in range(_PORT_CHECKS):
                if self.is_plugged_in(instance):
                    break
                green.sleep(0.02)
                if switch := self._network.switches.get(instance.switch):
                    switch.answers()
            else:
                raise DriverError(f"its ports did not come up on {self._name(instance)}")
        del self._failures[instance.switch]

    def is_plugged_in(self, instance: Instance) -> bool:
        return bool(instance.ports) and all(map(self._network.is_up, instance.switch_ports))

    def discard(self, ids: Iterable[str]) -> None:
        """Stops instances if it can. `check` tries again for any that are left."""
        for instance in ids:
            with contextlib.suppress(DriverError):
                self.driver.stop(instance)

    def check(self) -> None:
        """Finds dead instances, and stops those that a crash or a failed stop left unused."""
        if self._driver is None:
            return
        deployment, moves, busy = self._reconciler.deployment, self._moves, self._busy
        instances, closed = deployment.instances, self.finishers.closed()
        try:
            running = {each.id: each for each in self._driver.instances()}
        except DriverError as error:
            if self.trouble != str(error):
                log.warning("VNF instances cannot be checked or moved: %s", error)
            self.trouble, running = str(error), None
        for slot, instance in instances.items():
            if not instance.ports or instance != self._reconciler.deployment.instances.get(slot):
                continue
            if instance.switch in self._network.switches and not self.is_plugged_in(instance):
                self._mark_dead(slot, instance, "its ports went down")
            elif running is not None and not (
                instance.id in running and running[instance.id].healthy
            ):
                self._mark_dead(slot, instance, "it failed its health check")
        for old in deployment.finishing_instances():
            is_healthy = running is None or (old.id in running and running[old.id].healthy)
            is_reachable = old.switch in self._network.served() and self.is_plugged_in(old)
            if not (is_healthy and is_reachable) and old.id not in self._reconciler.dead:
                self._reconciler.mark_dead(old.id)  # traffic passes it by at once
        if running is None:
            return
        if self.trouble:
            log.info("the agent answers again")
        self.trouble = None
        self.state_bytes = {each.id: each.state_bytes for each in running.values()}
        if not busy and moves == self._moves and not self._reconciler.failure:
            used = {instance.id for instance in deployment.all_instances()}
            self._reconciler.dead &= used
            self.finishers.check(self._driver, deployment, running, closed)
            if moves == self._moves and (orphans := running.keys() - used):
                log.info("removing unused VNF instances: %s", " ".join(sorted(orphans)))
                with self.moving():
                    self._reconciler.drain()  # a move cut short may have left packets in them
                    self.discard(orphans)

    def _mark_dead(self, slot: Slot, instance: Instance, why: str) -> None:
        if instance.id not in self._reconciler.dead:
            bypassed = self._reconciler.deployment.vnf(slot).on_failure == "bypass"
            log.error(
                "%s on %s is dead: %s; its traffic %s until it is replaced",
                *(slot.vnf, self._name(instance), why, "bypasses it" if bypassed else "is dropped"),
            )
            self._reconciler.mark_dead(instance.id)

    @contextlib.contextmanager
    def _counting_failures(self, dpid: int) -> Iterator[None]:
        try:
            yield
        except DriverUnreachableError:
            raise  # not this switch's fault
        except DriverError:
            self._failures[dpid] += 1
            if self._failures[dpid] >= _FAILURES_TO_AVOID and dpid not in self.avoided():
                self._avoided[dpid] = time.monotonic() + _AVOID_SECONDS
                log.warning(
                    "VNFs keep failing to start on %s; avoiding it for %g s",
                    *(self._network.name(dpid), _AVOID_SECONDS),
                )
            raise

    def _name(self, instance: Instance) -> str:
        return self._network.name(instance.switch)
