"""The running VNF instances: starting them, watching them, collecting the unwanted."""

import contextlib
import logging
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from ppdc_controller.control import events, green
from ppdc_controller.control.act import reconfiguring, symptoms
from ppdc_controller.control.act.backoff import Backoff
from ppdc_controller.control.act.deaths import Death, Deaths, place, reported_cause
from ppdc_controller.control.act.finishing import Finishers
from ppdc_controller.control.act.hangs import Hangs
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.act.standby_record import Standby
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.deployment import Instance
from ppdc_controller.vnf.driver import (
    Driver,
    DriverError,
    DriverTimeoutError,
    DriverUnreachableError,
)
from ppdc_controller.vnf.protocol import ENDED, InstanceCounters, InstanceStatus

log = logging.getLogger("ppdc")

_FAILURES_TO_AVOID = 2
_AVOID_SECONDS = 60.0
_PORT_CHECKS = 150

_AGENT_LOST = AlarmKind("agent_lost", "check that `ppdc agent` runs there")
_AVOIDED = AlarmKind("switch_avoided", "see the log of that switch's agent")
_NOT_STOPPED = AlarmKind("vnf_not_stopped", "it is tried again; see the log of its agent")


def _naming(agent: str, error: DriverError) -> str:
    return str(error) if agent in str(error) else f"{agent}: {error}"


def _is_program(vnf: Vnf) -> bool:
    return bool(vnf.behaviour.program_name(vnf.name))


class InstanceManager:
    def __init__(self, driver: Driver | None, network: Network, reconciler: Reconciler) -> None:
        self._driver = driver
        self._silent: dict[str, green.Thread] = {}  # the agents that the last survey left out
        self.state_bytes: dict[str, int] = {}
        self.deaths = Deaths(network.name)
        self.finishers = Finishers()
        self.standbys: dict[Slot, Standby] = {}
        self.takeovers = 0
        self.hangs = Hangs(network, reconciler, self._bury_hung)
        self._backoff = Backoff()
        self._network, self._reconciler = network, reconciler
        self._busy = 0  # moves under way, whose instances are in no deployment yet or any more
        self._moves = 0
        self._failures: Counter[int] = Counter()
        self._avoided: dict[int, tuple[float, str]] = {}  # until when, and the alarm's place

    @property
    def driver(self) -> Driver:
        if self._driver is None:
            raise DriverUnreachableError("no agent is configured")
        return self._driver

    @property
    def _lost(self) -> dict[str, str]:
        """Why, for each agent that cannot be asked."""
        lost = self._driver.lost if self._driver else {}
        return {agent: _naming(agent, error) for agent, error in lost.items()}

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

    def switches_by_server(self) -> dict[str, frozenset[int]]:
        return self._driver.switches_by_agent() if self._driver else {}

    @property
    def is_moving(self) -> bool:
        return self._busy > 0

    def survey(self) -> dict[str, InstanceStatus]:
        """The instances of the agents that answer."""
        running: dict[str, InstanceStatus] = {}

        def ask(agent: str) -> None:
            try:
                running.update({each.id: each for each in self.driver.instances(agent)})
            except DriverError as error:
                self._lose(agent, error)
                if isinstance(error, DriverTimeoutError) and len(self.driver.agents) > 1:
                    self._silent[agent] = green.spawn(self._await, agent)
            else:
                _AGENT_LOST.clear(agent, f"the agent answers again at {agent}")

        self._silent = {agent: wait for agent, wait in self._silent.items() if not wait.dead}
        if self._driver:
            green.each(ask, [a for a in self._driver.agents if a not in self._silent], at_once=64)
        return running

    def counters(self) -> tuple[dict[str, InstanceCounters], dict[str, str]]:
        """Read now, by instance; and why, for each agent that gives none."""
        found: dict[str, InstanceCounters] = {}
        errors = self._lost

        def ask(agent: str) -> None:
            try:
                found.update(self.driver.counters(agent))
            except DriverError as error:
                errors[agent] = str(error)

        if self._driver:
            with self.hangs.paused():
                green.each(ask, [a for a in self._driver.agents if a not in errors], at_once=64)
            for instance, counters in found.items():
                self.hangs.discount(instance, counters)
        return found, errors

    def log(self, instance: str) -> str:
        if why := self._lost.get(self.driver.agent_of(instance) or ""):
            raise DriverUnreachableError(why)
        return self.driver.log(instance)

    def server_of(self, instance: Instance) -> str | None:
        return self._driver.agent_of(instance.id) if self._driver and instance.id else None

    def _lose(self, agent: str, error: DriverError) -> None:
        if any(each.server == agent for each in self._network.maintenance.values()):
            _AGENT_LOST.clear(agent, f"the server of {agent} is drained, so it may be off")
            return
        _AGENT_LOST.set(agent, f"VNF instances cannot be checked or moved: {_naming(agent, error)}")

    def _await(self, agent: str) -> None:
        """Polls a silent agent by itself, so that its timeouts do not delay the others' checks."""
        while True:
            try:
                self.driver.instances(agent)
                return
            except DriverError as error:
                self._lose(agent, error)
                if not isinstance(error, DriverTimeoutError):
                    return
            green.sleep(0.1)

    def _is_failing(self, instance: str, running: Mapping[str, InstanceStatus]) -> bool:
        """While an agent is unreachable, its instances' health is judged by their ports."""
        if instance in running:
            return not running[instance].healthy
        agent, unheard = self.driver.agent_of(instance), {*self.driver.lost, *self._silent}
        return agent not in unheard if agent else not unheard

    @contextlib.contextmanager
    def moving(self) -> Iterator[None]:
        self._busy += 1
        self._moves += 1
        try:
            yield
        finally:
            self._busy -= 1
            self._review()

    def avoided(self) -> set[int]:
        return {dpid for dpid, (until, _) in self._avoided.items() if time.monotonic() < until}

    def down(self) -> list[Slot]:
        """The VNFs that are placed but not running."""
        deployment = self._reconciler.deployment
        return [
            slot
            for slot, instance in deployment.instances.items()
            if instance.id and (not instance.ports or instance.id in self._reconciler.dead)
        ]

    def to_replace(self) -> list[Slot]:
        """Those that are down, but for programs that wait because they keep crashing."""
        waiting = self._backoff.waiting()
        return [slot for slot in self.down() if slot not in waiting]

    def restarted(self, slot: Slot, failure: str | None) -> None:
        """Notes how an operator's restart went."""
        self.deaths.note_restart(slot, failure)
        what = f"was not restarted: {failure}" if failure else "was restarted on request"
        events.add("restart", "happened", place(slot), f"{slot.vnf} of chain {slot.chain} {what}")
        if not failure:
            self._backoff.forget(slot)

    def start(self, slot: Slot, instance: Instance, vnf: Vnf) -> Instance:
        with self._counting_failures(slot, instance, vnf):
            ports = self.driver.start(instance.id, instance.switch, vnf)
        instance = instance._replace(ports=ports)
        self._network.vnf_ports.update(instance.switch_ports)
        return instance

    def probe(self, slot: Slot, instance: Instance, vnf: Vnf) -> None:
        with self._counting_failures(slot, instance, vnf, is_probe=True):
            self.driver.probe(instance.id)
        with self._counting_failures(slot, instance, vnf):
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
            try:
                self.driver.stop(instance)
            except DriverError as error:
                _NOT_STOPPED.set(instance, f"the unused instance {instance} may remain: {error}")
            else:
                _NOT_STOPPED.clear(instance)

    def check(self) -> None:
        """Finds dead instances, and stops those that a crash or a failed stop left unused."""
        if self._driver is None:
            return
        deployment, moves, busy = self._reconciler.deployment, self._moves, self._busy
        instances, closed = deployment.instances, self.finishers.closed()
        started = [each for each in self.standbys.values() if each.instance.ports]
        running, dead = self.survey(), {}
        for standby in started:
            id = standby.instance.id
            standby.note(running.get(id), is_failing=self._is_failing(id, running))
        for slot, instance in instances.items():
            if not instance.ports or instance != self._reconciler.deployment.instances.get(slot):
                continue
            is_cut = instance.switch in self._network.switches and not self.is_plugged_in(instance)
            is_new = instance.id not in self._reconciler.dead
            if is_new and (is_cut or self._is_failing(instance.id, running)):
                dead[slot] = instance
        self._bury(dead, running)
        self.hangs.note(running)
        self._review()
        symptoms.review(deployment, running, self._network.name)
        for alarm in _NOT_STOPPED.present():
            if alarm.place not in running:  # or its agent is lost, which has its own alarm
                _NOT_STOPPED.clear(alarm.place)
        for old in deployment.finishing_instances():
            is_healthy = not self._is_failing(old.id, running)
            is_reachable = old.switch in self._network.served() and self.is_plugged_in(old)
            if not (is_healthy and is_reachable) and old.id not in self._reconciler.dead:
                self._reconciler.mark_dead(old.id)  # traffic passes it by at once
        if self.has_no_agent:
            return
        self.state_bytes = {each.id: each.state_bytes for each in running.values()}
        is_still = not busy and moves == self._moves and deployment is self._reconciler.deployment
        if is_still and not self._reconciler.failure:
            used = {instance.id for instance in deployment.all_instances()}
            used |= {each.instance.id for each in self.standbys.values()}
            self._reconciler.dead &= used
            self._reconciler.substitutes.clear()
            reconfiguring.correct(self._driver, deployment, running)
            if moves != self._moves:
                return
            self.finishers.check(self._driver, deployment, running, closed)
            if moves == self._moves and (orphans := running.keys() - used):
                log.info("removing unused VNF instances: %s", " ".join(sorted(orphans)))
                with self.moving():
                    self._reconciler.drain()  # a move cut short may have left packets in them
                    self.discard(orphans)

    def report_lost(self, slot: Slot, instance: Instance) -> None:
        """Records the death of one that a standby replaces before `check` has seen it."""

        def inquire() -> None:
            with self.moving():  # so that it is not stopped before its agent has told why
                self._bury({slot: instance}, self.survey())

        if instance.switch in self._network.served():
            green.spawn(inquire)
        else:
            green.spawn(self._keep_log, self.deaths.record(slot, instance, "its switch was lost"))

    def _bury(self, dead: Mapping[Slot, Instance], running: Mapping[str, InstanceStatus]) -> None:
        """Takes traffic off them at once, then finds each one's cause and keeps its log."""
        for instance in dead.values():
            self._reconciler.mark_dead(instance.id)
        if any(each.id in running and running[each.id].healthy for each in dead.values()):
            # The ports may have gone down since the agent's last answer.
            running = {**running, **self.survey()}
        for slot, instance in dead.items():
            if (status := running.get(instance.id)) and not status.healthy:
                cause, deployment = reported_cause(status), self._reconciler.deployment
                if deployment.instances.get(slot) == instance and _is_program(deployment.vnf(slot)):
                    self._backoff.crashed(slot, deployment.vnf(slot), cause)
            elif not status and self._is_failing(instance.id, running):
                cause = "its agent no longer has it"
            else:
                cause = "its ports went down"
            green.spawn(self._keep_log, self.deaths.record(slot, instance, cause))

    def _bury_hung(self, slot: Slot, instance: Instance, cause: str) -> None:
        deployment = self._reconciler.deployment
        self._reconciler.mark_dead(instance.id)
        if deployment.instances.get(slot) == instance:  # and not one that was finishing
            if _is_program(vnf := deployment.vnf(slot)):
                self._backoff.crashed(slot, vnf, cause)
            green.spawn(self._keep_log, self.deaths.record(slot, instance, cause))
            self._review()

    def _keep_log(self, death: Death) -> None:
        try:
            death.log = self.log(death.instance)
        except DriverError as error:  # a request for the log tries again
            log.info("the log of the instance %s was not fetched: %s", death.instance, error)

    def _review(self) -> None:
        is_live = not self._busy and not self._reconciler.failure
        self.deaths.review(self._reconciler.deployment, self.down(), is_live=is_live)
        if is_live:
            self._backoff.review(self._reconciler.deployment, self.down())
        for dpid in self._avoided.keys() - self.avoided():
            _AVOIDED.clear(self._avoided.pop(dpid)[1])

    @contextlib.contextmanager
    def _counting_failures(
        self, slot: Slot, instance: Instance, vnf: Vnf, *, is_probe: bool = False
    ) -> Iterator[None]:
        """Counts a failure against the program or against the switch."""
        try:
            yield
        except DriverError as error:
            self.deaths.failed_to_start(instance, str(error))
            if isinstance(error, DriverUnreachableError):
                raise  # not this switch's fault
            old = self._reconciler.deployment.instances.get(slot)
            is_up = old and old.id and slot not in self.down()
            # The agent's probe does not pass the switch.
            has_crashed = is_probe or ENDED in str(error)
            if _is_program(vnf) and has_crashed and not isinstance(error, DriverTimeoutError):
                if not is_up:
                    self._backoff.crashed(slot, vnf, str(error))
                raise
            if old and is_up and old.switch == instance.switch:
                raise  # the old instance runs well there
            dpid, name = instance.switch, self._name(instance)
            self._failures[dpid] += 1
            if self._failures[dpid] >= _FAILURES_TO_AVOID and dpid not in self.avoided():
                self._avoided[dpid] = time.monotonic() + _AVOID_SECONDS, name
                what = f"VNFs keep failing to start on {name}; avoiding it for {_AVOID_SECONDS:g} s"
                _AVOIDED.set(name, f"{what} (the last: {error})", switches=[name])
            raise

    def _name(self, instance: Instance) -> str:
        return self._network.name(instance.switch)
