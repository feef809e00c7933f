"""Ties the parts together: events update what is known, and background loops act on it."""

import logging
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ppdc_controller.control import alarms, green
from ppdc_controller.control.act.follower import Follower
from ppdc_controller.control.act.instances import InstanceManager
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.decide.decision import Decision
from ppdc_controller.control.decide.placer import Placer
from ppdc_controller.control.decide.recording import RecordingWriter
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.hosts.edge import Edge
from ppdc_controller.control.hosts.error_relay import ErrorRelay
from ppdc_controller.control.leadership import Leadership
from ppdc_controller.control.links.link_monitor import LinkMonitor
from ppdc_controller.control.maintenance import Maintenance
from ppdc_controller.control.phase import LifeCycle, Phase
from ppdc_controller.control.scheduler import Scheduler
from ppdc_controller.control.sessions import Sessions
from ppdc_controller.control.state.last_seen import LastSeen
from ppdc_controller.control.state.recorder import Recorder, Save
from ppdc_controller.control.state.running_config import RunningConfig, require_runnable
from ppdc_controller.control.state.saved import Saved
from ppdc_controller.control.state.state_file import StateFile
from ppdc_controller.control.telemetry import Telemetry
from ppdc_controller.control.throttle import PacketInLimiter
from ppdc_controller.control.traffic.counters import Counters
from ppdc_controller.control.traffic.rates import Rates
from ppdc_controller.control.traffic.ratios import Ratios
from ppdc_controller.formats.config import load_config
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.traffic_limits import traffic_limits
from ppdc_controller.model.warnings import config_warnings
from ppdc_controller.vnf.agents import connect

log = logging.getLogger("ppdc")

_TICK = 0.1
_HEALTH = 0.5
_SETTLED = 0.5
_SAMPLE, _FLOWS_A_SECOND = 2.0, 4000
_FIXED_KEYS = ("agent", "agents", "agent_tls", "agent_timeout", "state", "cluster", "limits", "api")

_CONFIGURATION = AlarmKind("configuration", "")
_NOT_RELOADED = AlarmKind("reload", "correct the file and send SIGHUP, or restart")
_PARTITION = AlarmKind("partition", "mend the links or switches between the parts")


def report_reload(path: Path | None, error: Exception | None = None) -> None:
    """Every reload gets its line in the log, even one that fails as the last did."""
    if error:
        what = f"reload refused, and the configuration is unchanged: {error}"
        log.error("%s", what)
        _NOT_RELOADED.set("", what, quiet=True, dismiss=lambda: None)
    else:
        log.info("reloaded %s", path)
        _NOT_RELOADED.clear("")


def reread(path: Path, running: Config) -> Config:
    """The file as it is now, unless it has changed what only a restart can."""
    file = load_config(path)
    for key in _FIXED_KEYS:
        if getattr(file, key) != getattr(running, key):
            raise InputError(f"a change of `{key}` takes a restart")
    return file


def _stored(
    config: Config, folder: Path, leadership: Leadership | None
) -> tuple[Saved, Save | None]:
    if leadership:
        return leadership.store.saved, leadership.save
    if not config.state:
        return Saved(), None
    file = StateFile(folder / config.state)
    return file.saved, partial(green.off_loop, file.save)


def _cautions(config: Config) -> tuple[list[str], list[str]]:
    return config_warnings(config), list(traffic_limits(config.chains, config.fabric.ipv6))


class Controller:
    def __init__(
        self,
        config: Config,
        path: Path | None,
        on_decision: Callable[[Decision], None] = lambda _: None,
        leadership: Leadership | None = None,
    ) -> None:
        """`path` is the file that `config` came from; paths in it are relative to that."""
        self._path, folder = path, path.parent if path else Path()
        self._wake = green.Event()
        self._traffic_limits: list[str] = []  # only logged, as a healthy chain has them too
        require_runnable(config, 0)
        self.leadership = leadership
        saved, save = _stored(config, folder, leadership)
        driver = connect(config, folder, leadership.lease() if leadership else None)

        life_cycle = self.life_cycle = LifeCycle()
        network = self.network = Network(self._changed, config)
        network.maintenance = {each.dpid: each for each in saved.maintenance}
        rates, ratios, limiter = Rates(), Ratios(), PacketInLimiter(config.limits.packet_ins)
        edge = Edge(network, config.limits.hosts, limiter)
        self.rates, self.edge, self.telemetry = rates, edge, Telemetry()
        self.links = LinkMonitor(network, life_cycle, edge.hosts.verify, edge.prober)
        if network.weighs_delays:  # so that a restart keeps its routes while it times them again
            network.timed_weights.update({(a, b): weight for a, b, weight in saved.fabric.links})
        last_seen = LastSeen(network, life_cycle, saved)
        recorder = self.recorder = Recorder(save, saved, last_seen)
        follower = Follower(driver, saved)
        errors = ErrorRelay(network, rates, config.limits.packet_ins)
        reconciler = self.reconciler = Reconciler(
            network, edge, errors, saved, recorder, follower, 2 * limiter.rate
        )
        vnfs = self.vnfs = InstanceManager(driver, network, reconciler)
        recording = self._recording = RecordingWriter(folder)
        self.placer = Placer(
            config,
            saved,
            network,
            rates,
            ratios,
            reconciler,
            vnfs,
            recorder,
            recording,
            on_decision,
        )
        self.standbys = self.placer.standby_placer.standbys
        network.configure(self.config)  # with the chains that were added over REST
        counters = Counters(network, rates, config.limits.flows)
        self.sessions = Sessions(
            network,
            self.links,
            edge,
            errors,
            counters,
            ratios,
            limiter,
            self.telemetry,
            reconciler,
            last_seen,
            self.standbys.alert,
        )
        outages = self.links.discovery.outages
        self.maintenance = Maintenance(network, reconciler, vnfs, self.placer, outages)
        self.scheduler = Scheduler(
            life_cycle,
            network,
            reconciler,
            vnfs,
            self.placer,
            last_seen,
            recorder,
            outages,
            self.links.is_timing,
        )

    def start(self) -> None:
        self.placer.planning.start()
        self._recording.write(self.config)
        self._warn_of_config()
        self.links.start()
        green.every(self._reconcile, lambda: self._wake.wait(green.on_the_beat(_TICK)))
        green.every(self._tick, lambda: green.doze(_TICK))
        green.every(self._check_health, lambda: green.doze(_HEALTH))
        green.every(self._take_over, self.standbys.await_alert)
        green.every(self._keep_standbys, lambda: green.doze(_TICK))
        green.every(self._sample, lambda: green.doze(_SAMPLE + len(self.rates) / _FLOWS_A_SECOND))
        green.every(self._check_alarms, lambda: green.doze(2 * _TICK))
        green.every(self.scheduler.step, lambda: green.doze(_TICK))

    @property
    def config(self) -> Config:
        return self.placer.config

    def amend(
        self, trigger: str, change: Callable[[RunningConfig], RunningConfig]
    ) -> Decision | None:
        """There is no decision while there is no fabric to place anything on."""
        try:
            coming = change(self.placer.running).config()
        except InputError:  # it may yet be valid after the changes that are queued before it
            coming = self.config
        with self.links.timed_for(coming):
            decision = self.placer.amend(trigger, change, self.life_cycle)
        self._warn_of_config()
        return decision

    def reload(self) -> None:
        try:
            if self._path is None:
                raise InputError("the controller was started without --ppdc-config")
            file = reread(self._path, self.config)
            with self.placer.planning.reloading(file.planner):
                self.amend("reload", lambda running: running.with_file(file))
        except (InputError, UnavailableError) as error:
            report_reload(self._path, error)
        else:
            report_reload(self._path)

    def require_fabric(self) -> None:
        if not self.life_cycle.in_service:
            raise UnavailableError(f"not ready: {self.why_not_ready()}")

    def why_not_ready(self) -> str | None:
        phase = self.life_cycle.phase
        if phase is Phase.WAITING:
            return "no switch has connected"
        if not self.life_cycle.in_service:
            return "discovering the fabric"
        for name, why in self.placer.unplaced.items():
            return f"chain {name} cannot be placed, so its traffic is dropped: {why}"
        if self.reconciler.failure:
            return self.reconciler.failure
        if down := self.vnfs.down():
            why = self.vnfs.trouble or self.placer.failure or "replacing it"
            return f"{down[0].vnf} is not running: {why}"
        if phase is Phase.REPAIRING or self.reconciler.is_behind or self.placer.lacks_switches():
            return "installing rules"
        return None

    def _warn_of_config(self) -> None:
        warnings, limits = green.off_loop(_cautions, config := self.config)
        if config is not self.config:
            return  # a later change has its own
        before, self._traffic_limits = self._traffic_limits, limits
        _CONFIGURATION.sync({warning: warning for warning in warnings})
        for limit in self._traffic_limits:
            if limit not in before:
                log.warning("%s", limit)

    def _check_alarms(self) -> None:
        alarms.expire()
        self.maintenance.check()
        # A fabric that is still changing is often in parts for a moment.
        if not self.life_cycle.in_service or not (cut_off := self.network.cut_off()):
            _PARTITION.clear("", "the fabric is no longer partitioned")
        elif time.monotonic() - self.network.changed_at >= _SETTLED:
            what = f"the fabric is partitioned; no chain can be reached from {' '.join(cut_off)}"
            _PARTITION.set("", what, switches=cut_off)

    def _changed(self) -> None:
        self.scheduler.count_switches()
        self.reconciler.touch()
        self.standbys.alert()
        self._wake.set()

    def _tick(self) -> None:
        self.vnfs.hangs.tick()
        self.sessions.tick()

    def _reconcile(self) -> None:
        self._wake.clear()
        if self.life_cycle.in_service:
            self.standbys.take_over()  # first, or a dead instance could be bypassed for a moment
            self.reconciler.step()

    def _take_over(self) -> None:
        """Has a loop of its own, as an update of the rules may be waiting for a switch."""
        if self.life_cycle.in_service:
            self.standbys.take_over()

    def _keep_standbys(self) -> None:
        if self.life_cycle.in_service:
            self.placer.standby_placer.step()

    def _check_health(self) -> None:
        if self.life_cycle.in_service:
            self.vnfs.check()

    def _sample(self) -> None:
        if self.life_cycle.in_service:
            self.telemetry.sample(self.placer.snapshot())
