"""The running VNF instances: starting them, watching them, collecting the unwanted."""

import contextlib
import logging
import secrets
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from ppdc_controller.control import green
from ppdc_controller.control.act.finishing import Finishers
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.observe.network import Network
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.deployment import Instance
from ppdc_controller.vnf.driver import (
    Driver,
    DriverError,
    DriverTimeoutError,
    DriverUnreachableError,
)
from ppdc_controller.vnf.protocol import InstanceStatus

log = logging.getLogger("ppdc")

_FAILURES_TO_AVOID = 2
_AVOID_SECONDS = 60.0
_PORT_CHECKS = 150

_AGENT_LOST = AlarmKind("agent_lost", "check that `ppdc agent` runs there")


class InstanceManager:
    def __init__(self, driver: Driver | None, network: Network, reconciler: Reconciler) -> None:
        self._driver = driver
        self._lost: dict[str, str] = {}  # why, for each agent that cannot be asked
        self._silent: set[str] = set()  # those that are being called in the background
        self.state_bytes: dict[str, int] = {}
        self.deaths: Counter[Slot] = Counter()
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

    @property
    def trouble(self) -> str | None:
        return "; ".join(self._lost.values()) or None

    @property
    def has_no_agent(self) -> bool:
        """Whether all agents are lost, so that nothing can be started."""
        return bool(self._lost) and len(self._lost) == len(self.driver.agents)

    def servers(self) -> frozenset[int] | None:
        """The switches where an instance can start, or None for all."""
        return self._driver.switches() if self._driver else None

    def survey(self) -> dict[str, InstanceStatus]:
        """The instances of the agents that answer."""
        running: dict[str, InstanceStatus] = {}

        def ask(agent: str) -> None:
            try:
                running.update({each.id: each for each in self.driver.instances(agent)})
            except DriverError as error:
                why = str(error) if agent in str(error) else f"{agent}: {error}"
                _AGENT_LOST.set(agent, f"VNF instances cannot be checked or moved: {why}")
                self._lost[agent] = why
                if isinstance(error, DriverTimeoutError) and len(self.driver.agents) > 1:
                    self._silent.add(agent)
                    green.spawn(self._await, agent)
            else:
                self._lost.pop(agent, None)
                _AGENT_LOST.clear(agent, f"the agent answers again at {agent}")

        if self._driver:
            green.each(ask, [a for a in self._driver.agents if a not in self._silent], at_once=64)
        return running

    def _await(self, agent: str) -> None:
        """Waits out a silent agent's timeouts, which would slow the checks of the others."""
        try:
            while True:
                with contextlib.suppress(DriverTimeoutError):
                    self.driver.instances(agent)
                    return
                green.sleep(0.1)
        except DriverError:
            pass
        finally:
            self._silent.discard(agent)

    def _is_failing(self, instance: str, running: Mapping[str, InstanceStatus]) -> bool:
        """Of a lost agent's instances only the ports tell."""
        if instance in running:
            return not running[instance].healthy
        agent = self.driver.agent_of(instance)
        return agent not in self._lost if agent else not self._lost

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
        running = self.survey()
        for slot, instance in instances.items():
            if not instance.ports or instance != self._reconciler.deployment.instances.get(slot):
                continue
            if instance.switch in self._network.switches and not self.is_plugged_in(instance):
                self._mark_dead(slot, instance, "its ports went down")
            elif self._is_failing(instance.id, running):
                self._mark_dead(slot, instance, "it failed its health check")
        for old in deployment.finishing_instances():
            is_healthy = not self._is_failing(old.id, running)
            is_reachable = old.switch in self._network.served() and self.is_plugged_in(old)
            if not (is_healthy and is_reachable) and old.id not in self._reconciler.dead:
                self._reconciler.mark_dead(old.id)  # traffic passes it by at once
        if self.has_no_agent:
            return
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
            self.deaths[slot] += 1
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
