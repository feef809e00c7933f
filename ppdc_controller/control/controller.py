"""Ties the parts together: events update what is known, and background loops act on it."""

import logging
import random
import time
from collections.abc import Callable
from pathlib import Path

from ppdc_controller.control import frames, green
from ppdc_controller.control.decision import Decision
from ppdc_controller.control.discovery import Discovery
from ppdc_controller.control.fleet import Fleet
from ppdc_controller.control.hosts import Hosts
from ppdc_controller.control.network import Network
from ppdc_controller.control.placer import Placer
from ppdc_controller.control.policy import Policy, require_runnable
from ppdc_controller.control.rates import Rates
from ppdc_controller.control.reconciler import Reconciler
from ppdc_controller.control.report import log_fabric
from ppdc_controller.control.switch import FlowKey, PacketIn, Switch, SwitchError
from ppdc_controller.formats.config import load_config
from ppdc_controller.model.chain import shadowed
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.steering import fixed
from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.steering.pipeline import Table
from ppdc_controller.steering.wiring import Port
from ppdc_controller.vnf.client import AgentClient

log = logging.getLogger("ppdc")

QUIET = 1.2  # the fabric counts as known once it outlasts a round of LLDP unchanged
_TICK = 0.1
_POLL = 1.0
_HEALTH = 0.5
_LONGEST_PAUSE = 8.0


class Controller:
    def __init__(self, config: Config, path: Path | None) -> None:
        """`path` is the file that `config` came from; paths in it are relative to that."""
        require_runnable(config, 0)
        self._path = path
        folder = path.parent if path else Path()
        self.network = Network(self._changed, config.links)
        self.discovery = Discovery(self.network)
        self.hosts = Hosts(self.network)
        self.rates = Rates()
        self.reconciler = Reconciler(self.network, Deployment(config.chains), self.hosts.now_live)
        driver = AgentClient(folder / config.agent, config.agent_timeout) if config.agent else None
        self.fleet = Fleet(driver, self.network, self.reconciler)
        self.placer = Placer(Policy(config), self.network, self.rates, self.reconciler, self.fleet)
        self.shadowed: list[str] = []
        self.settled = False  # until then the switches keep whatever rules they have
        self._wake = green.Event()
        self._checked = self._logged = -1  # network versions
        self._review_at = self._revive_at = 0.0
        self._revive_pause = _HEALTH

    def start(self) -> None:
        self._warn_of_shadows()
        green.every(self._reconcile, lambda: self._wake.wait(_TICK))
        green.every(self._tick, lambda: green.sleep(_TICK))
        green.every(self._check_health, lambda: green.sleep(_HEALTH))
        green.every(self._plan, lambda: green.sleep(_TICK))

    @property
    def config(self) -> Config:
        return self.placer.config

    def amend(self, trigger: str, change: Callable[[Policy], Policy]) -> Decision | None:
        """There is no decision while there is no fabric to place anything on."""
        links = self.config.links
        decision = self.placer.amend(trigger, change, self.settled)
        if links != self.config.links:
            self.network.weigh(self.config.links)
            self.network.rewired()
        self._checked = -1
        self._review_at = min(self._review_at, time.monotonic() + self.config.planner.period)
        self._warn_of_shadows()
        return decision

    def reload(self) -> None:
        try:
            if self._path is None:
                raise InputError("the controller was started without --ppdc-config")
            file = load_config(self._path)
            for key in ("agent", "agent_timeout"):
                if getattr(file, key) != getattr(self.config, key):
                    raise InputError(f"a change of `{key}` takes a restart")
            self.amend("reload", lambda policy: policy.with_file(file))
        except (InputError, UnavailableError) as error:
            log.error("reload refused, and the configuration is unchanged: %s", error)
        else:
            log.info("reloaded %s", self._path)

    def _warn_of_shadows(self) -> None:
        before, self.shadowed = self.shadowed, green.off_loop(shadowed, self.config.chains)
        for warning in self.shadowed:
            if warning not in before:
                log.warning("%s", warning)

    def why_not_ready(self) -> str | None:
        if not self.network.switches:
            return "no switch has connected"
        if not self.settled:
            return "discovering the fabric"
        for name, why in self.placer.unplaced.items():
            return f"chain {name} cannot be placed, so its traffic is dropped: {why}"
        if self.reconciler.failure:
            return self.reconciler.failure
        if down := self.fleet.down():
            why = self.fleet.trouble or self.placer.failure or "replacing it"
            return f"{down[0].vnf} is not running: {why}"
        if self._homeless() or self.reconciler.live_version != self.network.version:
            return "installing rules"
        return None

    def switch_up(self, switch: Switch) -> None:
        green.spawn(self._join, switch)

    def switch_down(self, switch: Switch) -> None:
        self.reconciler.release(switch)
        if self._is_member(switch):
            self.discovery.switch_down(switch)
            self.rates.forget(switch.dpid)
            self.settled = self.settled and bool(self.network.switches)

    def port_changed(self, switch: Switch, number: int) -> None:
        if self._is_member(switch):
            self.discovery.port_changed(switch, number)

    def packet_in(self, switch: Switch, packet_in: PacketIn) -> None:
        if not self._is_member(switch):
            return
        table, port, metadata, size, frame = packet_in
        now, at = time.monotonic(), Port(switch.dpid, port)
        match table, frames.decode(frame, self.discovery.secret):
            case Table.ADMIT, frames.Lldp(origin):
                self.discovery.hear(at, origin, now)
            case Table.ADMIT, frames.Arp() as arp:
                self.hosts.on_arp(at, arp, now)
            case Table.ADMIT, frames.Ipv4() as packet:
                self.hosts.on_unknown_source(at, packet, frame, now)
            case Table.ROUTE, frames.Ipv4() as packet:
                self.hosts.on_unknown_destination(packet, frame, now)
            case Table.COUNT, frames.Ipv4(_, src, dst):
                if self.rates.track(switch.dpid, flow := FlowKey(metadata, src, dst), size, now):
                    switch.write(fixed.counter(*flow))

    def _is_member(self, switch: Switch) -> bool:
        return self.network.switches.get(switch.dpid) is switch

    def _join(self, switch: Switch) -> None:
        try:
            self.reconciler.adopt(switch)
        except SwitchError as error:
            log.error("switch %016x is not used: it %s", switch.dpid, error)
            switch.close()
        if not switch.connected:
            self.reconciler.release(switch)
            return
        if earlier := self.network.switches.get(switch.dpid):
            self.switch_down(earlier)
            earlier.close()
        self.discovery.switch_up(switch)
        self._attend(switch, self.discovery.probe, lambda: self.discovery.interval)
        self._attend(switch, self._poll, lambda: _POLL)

    def _attend(
        self, switch: Switch, job: Callable[[Switch], None], interval: Callable[[], float]
    ) -> None:
        def loop() -> None:
            green.sleep(random.random() * interval())  # so that switches take turns
            while self._is_member(switch):
                job(switch)
                green.sleep(interval())

        green.spawn(loop)

    def _poll(self, switch: Switch) -> None:
        if not self.network.host_ports(switch.dpid):
            self.rates.forget(switch.dpid)
            return
        asked = time.monotonic()
        try:
            readings = switch.read_counters()
        except SwitchError:
            return  # the connection closes itself, and that is reported
        self.rates.update(switch.dpid, readings, asked, time.monotonic())

    def _changed(self) -> None:
        self.reconciler.touch()
        self._wake.set()

    def _reconcile(self) -> None:
        self._wake.clear()
        if self.settled:
            self.reconciler.step()

    def _tick(self) -> None:
        now = time.monotonic()
        self.discovery.tick(now)
        self.hosts.tick(now)

    def _check_health(self) -> None:
        if self.settled:
            self.fleet.check()

    def _homeless(self) -> bool:
        """Whether some VNF has no switch in the served part of the fabric."""
        deployment, served = self.reconciler.deployment, self.network.served()
        return not all(map(deployment.replicas, deployment.chains)) or any(
            instance.switch not in served for instance in deployment.instances.values()
        )

    def _plan(self) -> None:
        network, now = self.network, time.monotonic()
        quiet = now - network.changed_at >= QUIET
        if not network.switches or not (self.settled or quiet):
            return
        if quiet and self._logged != network.version:
            self._logged = network.version
            log_fabric(network, self.config)
        if not self.settled or self._checked != network.version:
            self._checked = network.version
            if self._homeless() or not self.settled:
                self.placer.repair("fabric" if self.settled else "start")
                self._review_at = now + self.config.planner.period
            self.settled = bool(network.switches)
        elif self.fleet.down():
            if now >= self._revive_at and not self.fleet.trouble:
                self.placer.repair("health")
                pause = min(2 * self._revive_pause, _LONGEST_PAUSE)
                self._revive_pause = pause if self.fleet.down() else _HEALTH
                self._revive_at = time.monotonic() + self._revive_pause
        elif now >= self._review_at and not self.placer.unplaced:
            self._review_at = now + self.config.planner.period
            try:
                self.placer.review()
            except (InputError, UnavailableError) as error:
                log.error("the VNFs stay where they are: %s", error)
