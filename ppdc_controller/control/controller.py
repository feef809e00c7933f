"""Ties the parts together: events update what is known, and background loops act on it."""

import logging
from collections.abc import Callable
from pathlib import Path

from ppdc_controller.control import green
from ppdc_controller.control.act.fleet import Fleet
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.decide.decision import Decision
from ppdc_controller.control.decide.placer import Placer
from ppdc_controller.control.decide.policy import Policy, require_runnable
from ppdc_controller.control.observe.network import Network
from ppdc_controller.control.observe.notices import notices
from ppdc_controller.control.observe.rates import Rates
from ppdc_controller.control.schedule import Schedule
from ppdc_controller.control.sessions import Sessions
from ppdc_controller.control.state.memory import Memory
from ppdc_controller.formats.config import load_config
from ppdc_controller.model.chain import shadowed
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.vnf.client import AgentClient

log = logging.getLogger("ppdc")

_TICK = 0.1
_HEALTH = 0.5
_SAMPLE, _FLOWS_A_SECOND = 2.0, 4000
_FIXED_KEYS = ("agent", "agent_timeout", "state", "limits", "api")


class Controller:
    def __init__(self, config: Config, path: Path | None) -> None:
        """`path` is the file that `config` came from; paths in it are relative to that."""
        self._path = path
        folder = path.parent if path else Path()
        self._wake = green.Event()
        network = self.network = Network(self._changed, config.links)
        rates = self.rates = Rates()
        reconciler = self.reconciler = Reconciler(network, Deployment(config.chains))
        driver = AgentClient(folder / config.agent, config.agent_timeout) if config.agent else None
        fleet = self.fleet = Fleet(driver, network, reconciler)
        placer = self.placer = Placer(Policy(config), network, rates, reconciler, fleet)
        require_runnable(config, 0)
        state = folder / config.state if config.state else None
        memory = self.memory = Memory(state, network, reconciler, placer)
        self.sessions = Sessions(network, rates, reconciler, memory, config.limits)
        self.telemetry = self.sessions.telemetry
        self.schedule = Schedule(network, reconciler, fleet, placer, memory)
        reconciler.on_live = self.sessions.hosts.now_live
        reconciler.save = placer.save = lambda: memory.save(fabric_known=reconciler.acting)
        self._shadowed: list[str] = []

    def start(self) -> None:
        self._warn_of_shadows()
        green.every(self._reconcile, lambda: self._wake.wait(_TICK))
        green.every(self.sessions.tick, lambda: green.sleep(_TICK))
        green.every(self._check_health, lambda: green.sleep(_HEALTH))
        green.every(self._sample, lambda: green.sleep(_SAMPLE + len(self.rates) / _FLOWS_A_SECOND))
        green.every(self.schedule.step, lambda: green.sleep(_TICK))

    @property
    def config(self) -> Config:
        return self.placer.config

    def amend(self, trigger: str, change: Callable[[Policy], Policy]) -> Decision | None:
        """There is no decision while there is no fabric to place anything on."""
        links = self.config.links
        decision = self.placer.amend(trigger, change, lambda: self.reconciler.acting)
        if links != self.config.links:
            self.network.weigh(self.config.links)
            self.network.rewired()
        self._warn_of_shadows()
        return decision

    def reload(self) -> None:
        try:
            if self._path is None:
                raise InputError("the controller was started without --ppdc-config")
            file = load_config(self._path)
            for key in _FIXED_KEYS:
                if getattr(file, key) != getattr(self.config, key):
                    raise InputError(f"a change of `{key}` takes a restart")
            self.amend("reload", lambda policy: policy.with_file(file))
        except (InputError, UnavailableError) as error:
            log.error("reload refused, and the configuration is unchanged: %s", error)
        else:
            log.info("reloaded %s", self._path)

    def why_not_ready(self) -> str | None:
        if not self.network.switches:
            return "no switch has connected"
        if not self.schedule.settled:
            return "discovering the fabric"
        for name, why in self.placer.unplaced.items():
            return f"chain {name} cannot be placed, so its traffic is dropped: {why}"
        if self.reconciler.failure:
            return self.reconciler.failure
        if down := self.fleet.down():
            why = self.fleet.trouble or self.placer.failure or "replacing it"
            return f"{down[0].vnf} is not running: {why}"
        behind = self.reconciler.live_version != self.network.version
        if behind or self.schedule.repairing or self.schedule.homeless():
            return "installing rules"
        return None

    def warnings(self) -> list[str]:
        partition = self.network.partition() if self.schedule.settled else None
        troubles = partition, self.fleet.trouble, self.memory.trouble
        return [*self._shadowed, *filter(None, troubles), *notices.current()]

    def _warn_of_shadows(self) -> None:
        before, self._shadowed = self._shadowed, green.off_loop(shadowed, self.config.chains)
        for warning in self._shadowed:
            if warning not in before:
                log.warning("%s", warning)

    def _changed(self) -> None:
        if not self.network.switches:
            self.reconciler.acting = self.schedule.settled = False
        self.reconciler.touch()
        self._wake.set()

    def _reconcile(self) -> None:
        self._wake.clear()
        if self.schedule.settled:
            self.reconciler.step()

    def _check_health(self) -> None:
        if self.schedule.settled:
            self.fleet.check()

    def _sample(self) -> None:
        if self.schedule.settled:
            self.telemetry.sample(self.placer.survey())
