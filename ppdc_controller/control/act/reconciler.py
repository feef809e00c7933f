"""The one step that makes the switches hold what they should."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence

from ppdc_controller.control import green
from ppdc_controller.control.act.drain import Drain
from ppdc_controller.control.observe.network import Network
from ppdc_controller.control.observe.switch import Switch, SwitchError
from ppdc_controller.model.errors import InfeasibleError, UnavailableError
from ppdc_controller.steering import fixed
from ppdc_controller.steering.compile import compile_tables
from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.steering.pipeline import Stage
from ppdc_controller.steering.rules import Installed, Key, stage_of
from ppdc_controller.steering.tags import Tags
from ppdc_controller.steering.update import Change, Phase, Update, plan_update, record, removal
from ppdc_controller.steering.wiring import Host, Link

log = logging.getLogger("ppdc")

SETTLE = 0.05  # a barrier does not wait for Open vSwitch to refresh its cached flows
_RETRY = 1.0


class Reconciler:
    def __init__(self, network: Network, deployment: Deployment) -> None:
        self.deployment = deployment
        self.tags = Tags()
        self.dead: frozenset[str] = frozenset()  # instances that must get no traffic
        self.live_version: int | None = None  # the network's version that the rules are for
        self.failure: str | None = None
        self._network = network
        self.acting = False  # whether the fabric is known well enough to change its rules
        self.on_live: Callable[[dict[str, Host]], None] = lambda _: None
        self.save: Callable[[], None] = lambda: None
        self._changes = 0
        self._links: frozenset[Link] = frozenset()  # that the rules were last compiled for
        self._installed: dict[Switch, Installed] = {}
        self._doubted: set[Switch] = set()  # rejected a change, so may not hold what we think
        self._stale: dict[tuple[Switch, Key | int], Drain] = {}
        self._lock = green.Lock()
        self._dirty = False
        self._retry_at = 0.0

    def adopt(self, switch: Switch) -> None:
        """Reads a new switch and prepares it for discovery. Its own rules keep forwarding."""
        installed = switch.read_tables()
        stages = {key: stage_of(cookie) for key, cookie in installed.rules.items()}
        # A rule from another writer could let packets skip their chain.
        changes: list[Change] = [key for key, stage in stages.items() if stage is None]
        changes += [rule for rule in fixed.BASE if installed.rules.get(rule.key) != rule.cookie]
        if fixed.ARP_REFRESH.key not in installed.rules:
            switch.apply([fixed.ARP_REFRESH])
        installed.rules = {
            key: cookie for key, cookie in installed.rules.items() if stages[key] != Stage.LOOSE
        }
        if failure := _apply(switch, installed, changes):
            raise SwitchError(failure)
        if switch.connected:
            self._installed[switch] = installed

    def audit(self, switch: Switch) -> None:
        """Notices rules that went without our doing, as when somebody flushes the tables."""
        if self._lock.locked():
            return
        if switch in self._doubted:
            self._doubted.discard(switch)
            with self._lock:
                self.adopt(switch)  # a group may have gone, which no count of rules shows
            return
        changes, count = self._changes, switch.count_rules()
        if (
            changes == self._changes
            and switch in self._installed
            and count != len(self._installed[switch].rules)
        ):
            with self._lock:
                log.warning(
                    "switch %s has lost rules; restoring them", self._network.name(switch.dpid)
                )
                self.adopt(switch)
            self._network.touch()

    def release(self, switch: Switch) -> None:
        self._installed.pop(switch, None)
        self._doubted.discard(switch)

    def touch(self) -> None:
        self._dirty = True

    def mark_dead(self, instance: str) -> None:
        self.dead |= {instance}
        self._network.touch()

    def step(self) -> None:
        """Catches up with the network, and removes what has drained."""
        with self._lock:
            if self._dirty or (self.failure and time.monotonic() >= self._retry_at):
                self._sync(all_or_nothing=False)
            self._sweep()

    def deploy(self, deployment: Deployment, *, all_or_nothing: bool) -> None:
        """Turns traffic to `deployment`; with `all_or_nothing`, back again if a switch fails."""
        with self._lock:
            previous, self.deployment = self.deployment, deployment
            self._sync(all_or_nothing)
            if (failure := self.failure) and all_or_nothing:
                self.deployment = previous
                self._sync(all_or_nothing=False)
                raise UnavailableError(failure)

    def drain(self, *, always: bool = False) -> None:
        """Returns once packets on the old paths have arrived and those paths are gone.

        A pair that changes replica may leave no stale rule, and then it takes `always` to wait.
        """
        drains = set(self._stale.values())
        if always:
            drains.add(Drain(self._network))
        for drain in drains:
            drain.wait()
        if drains:
            self.step()

    def _sync(self, all_or_nothing: bool) -> None:
        network = self._network
        self._dirty = False
        self._changes += 1
        version, wiring, hosts = network.version, network.wiring(), dict(network.hosts)
        switches = dict(network.switches)
        installed = {dpid: self._installed[switch] for dpid, switch in switches.items()}

        def difference() -> Update:
            wanted = compile_tables(wiring, hosts.values(), self.deployment, self.tags, self.dead)
            return plan_update(installed, wanted)

        try:
            update = green.off_loop(difference)
        except InfeasibleError as error:
            self._failed(str(error))
            return
        self.save()  # first, so that after a crash the next controller knows these tags
        failures: dict[int, str] = {}
        # A packet on the old path can meet a new rule that points back, and is dropped. Waiting
        # between reroutes prevents that, and is worth it unless a lost link is dropping more.
        unhurried = self._links.issubset(wiring.links)
        self._links = frozenset(wiring.links)
        unsettled = False
        for phase in update.phases:
            careful = phase.name == "reroute" and unhurried and version == network.version
            if unsettled and (phase.turns_traffic or careful):
                green.sleep(SETTLE)
            # After a flip too: a cached flow would send a host's replies to its old MAC or port.
            unsettled = phase.name != "enter"
            # A switch that missed a phase gets no later one: it could admit traffic unclassified.
            healthy = {dpid: switch for dpid, switch in switches.items() if dpid not in failures}
            failures |= _run(phase, healthy, installed)
            if failures and all_or_nothing:
                break
        self._retire([(switches[at], item) for at, items in update.stale.items() for item in items])
        self.on_live({ip: host for ip, host in hosts.items() if host.port.switch not in failures})
        if failures:
            self._doubted.update(switches[each] for each in failures if switches[each].connected)
            dpid = max(failures, key=lambda each: switches[each].connected)
            self._failed_on(switches[dpid], failures[dpid])
        else:
            self.failure, self.live_version = None, version

    def _retire(self, stale: list[tuple[Switch, Key | int]]) -> None:
        """What was stale before keeps its drain, and the rest share a new one."""
        self._stale = {entry: self._stale[entry] for entry in stale if entry in self._stale}
        if news := [entry for entry in stale if entry not in self._stale]:
            self._stale |= dict.fromkeys(news, Drain(self._network))

    def _failed_on(self, switch: Switch, why: str) -> None:
        """A switch that has gone was reported as it went."""
        self._failed(f"switch {self._network.name(switch.dpid)} {why}", news=switch.connected)

    def _failed(self, why: str, *, news: bool = True) -> None:
        if news and why != self.failure:
            log.error("rules are not up to date: %s", why)
        self.failure, self._retry_at = why, time.monotonic() + _RETRY
        self._stale = {}  # a switch that missed the flip still uses the old paths

    def _sweep(self) -> None:
        due: dict[int, list[Key | int]] = {}
        switches = {}
        for switch, item in [entry for entry, drain in self._stale.items() if drain.is_over]:
            del self._stale[switch, item]
            if switch in self._installed:
                switches[switch.dpid] = switch
                due.setdefault(switch.dpid, []).append(item)
        installed = {dpid: self._installed[switch] for dpid, switch in switches.items()}
        for phase in removal(due):
            self._changes += 1
            for dpid, why in _run(phase, switches, installed).items():
                self._failed_on(switches[dpid], why)


def _run(
    phase: Phase, switches: Mapping[int, Switch], installed: Mapping[int, Installed]
) -> dict[int, str]:
    """Applies a phase on all switches at once; gives what went wrong on each."""
    running = {}
    for dpid, changes in phase.changes.items():
        if dpid in switches:
            running[dpid] = green.spawn(_apply, switches[dpid], installed[dpid], changes)
            green.sleep(0)  # encoding for hundreds of switches in one go would stall the loop
    return {dpid: failure for dpid, thread in running.items() if (failure := thread.wait())}


def _apply(switch: Switch, installed: Installed, changes: Sequence[Change]) -> str | None:
    try:
        rejected = switch.apply(changes)
    except SwitchError as error:
        return str(error)
    for position, change in enumerate(changes):
        if position not in rejected:
            record(installed, change)
    return f"rejected a rule ({next(iter(rejected.values()))})" if rejected else None
