"""Takes the network from one deployment to the next, or leaves it where it was.

start, probe   new instances come up beside the old
copy           state is copied, and kept in step from then on
flip           traffic turns to the new instances
drain          packets in the old ones arrive, and the last state follows
stop           the old instances go, but for those that have connections to finish
"""

import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from ppdc_controller.control import events, green
from ppdc_controller.control.act.adoption import new_instance
from ppdc_controller.control.act.finishing import carried_over, crowded_out
from ppdc_controller.control.act.instances import InstanceManager
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.act.reconfiguring import may_reconfigure
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.state.recorder import NotStoredError
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.deployment import Deployment, Instance
from ppdc_controller.steering.edits import plan_edit, strangers
from ppdc_controller.steering.transfers import StateTransfer, state_transfers

log = logging.getLogger("ppdc")

T = TypeVar("T")


@dataclass
class Outcome:
    phases: dict[str, float] = field(default_factory=dict)  # seconds
    state_bytes: int = 0
    failure: str | None = None
    undone: bool = False


@contextlib.contextmanager
def _passing_over(loss: str) -> Iterator[None]:
    try:
        yield
    except UnavailableError as error:
        events.announce("state_lost", "", f"{loss}: {error}", logging.WARNING)


class Rollout:
    """A voluntary rollout is undone if any step fails.

    A `forced` one has nothing to go back to: it goes as far as it can, and a VNF that did not
    start counts as dead.

    `commit` stores the request that it serves, and is called at the last moment from which it can
    be undone. NotStoredError undoes any rollout, and is passed on.

    The slots in `restart` get a new instance even where nothing about them has changed.
    """

    def __init__(
        self,
        network: Network,
        vnfs: InstanceManager,
        reconciler: Reconciler,
        chains: tuple[Chain, ...],
        switches: Mapping[Slot, int],
        assigned: Mapping[tuple[str, int, int], int],
        *,
        forced: bool,
        commit: Callable[[Deployment], None],
        restart: frozenset[Slot] = frozenset(),
    ) -> None:
        self._commit = commit
        self._vnfs, self._reconciler, self._forced = vnfs, reconciler, forced
        self._old = reconciler.deployment
        self._outcome = Outcome()
        self._instances: dict[Slot, Instance] = {}
        self._new = Deployment(chains, self._instances, network.wiring(), assigned)
        self._network = network
        self._fresh: list[Slot] = []
        self._in_place: list[Slot] = []  # whose instances stay, and take other keys
        self._copied: list[StateTransfer] = []
        self._last_seen = reconciler.follower.last_seen
        down = vnfs.down()
        # Another VNF that does not start must not undo a restart.
        left_down = set(down).difference(restart or vnfs.to_replace())
        if not (forced or restart):  # nor may a tap undo any change; a repair sees to it
            left_down |= {slot for slot in down if self._old.vnf(slot).is_tap}
        placed = {chain.name: chain for chain in self._old.chains if self._old.replicas(chain)}
        edits = self._edits = {
            chain.name: plan_edit(placed[chain.name], chain)
            for chain in chains
            if chain.name in placed and placed[chain.name].shape != chain.shape
        }
        self._paused = frozenset(name for name, edit in edits.items() if edit.needs_pause)
        for slot, dpid in switches.items():
            old, vnf = self._old.instances.get(slot), self._new.vnf(slot)
            if vnf.type == "waypoint":
                self._instances[slot] = Instance(dpid)
            elif old and slot in left_down and self._old.vnf(slot).function == vnf.function:
                self._instances[slot] = old if old.switch == dpid else new_instance(slot, vnf, dpid)
            elif (
                old
                and old.switch == dpid
                and slot not in down
                and slot not in restart
                and self._old.vnf(slot).function == vnf.function
                and (slot.chain not in edits or slot.vnf in edits[slot.chain].staying)
            ):
                self._instances[slot] = old
            elif (
                old
                and old.switch == dpid
                and slot not in {*down, *restart}
                and may_reconfigure(self._old, self._new, slot)
            ):
                self._instances[slot] = old
                self._in_place.append(slot)
            else:
                self._instances[slot] = new_instance(slot, vnf, dpid)
                self._fresh.append(slot)
        self._done = vnfs.finishers.done(self._old, reconciler.dead)
        lost = {
            each.id for each in self._old.all_instances() if each.switch not in network.served()
        }
        finishing = carried_over(self._old, self._new, reconciler.dead | self._done.keys() | lost)
        self._done = crowded_out(self._old, finishing) | self._done
        self._new = replace(self._new, finishing=finishing)
        self._taking_over = [
            slot
            for slot in self._fresh
            if slot in finishing
            or (slot.chain in edits and self._new.vnf(slot).behaviour.drain_seconds())
        ]

    def run(self) -> Outcome:
        with self._vnfs.moving():
            try:
                self._prepare()
                if self._forced:
                    self._commit(self._new)
                with self._phase("flip"):
                    self._each("flip", self._in_place, self._reconfigure)
                    self._turn_to(self._new, all_or_nothing=not self._forced)
                with self._phase("drain"):
                    self._reconciler.drain()
                    self._each("drain", self._fresh, self._require_alive)
                    self._each("drain", self._copied, self._finish)
                    self._each("drain", self._left_behind(), self._finish)
                    self._each("drain", self._to_open(), self._hand_over)
                if not self._forced:
                    self._commit(self._new)
            except Exception as error:
                self._undo()
                if isinstance(error, NotStoredError) or not isinstance(error, UnavailableError):
                    raise
                return self._outcome
            self._warn_of_strangers()
            kept = {instance.id for instance in self._new.all_instances() if instance.ports}
            used = {each.id for each in (*self._old.all_instances(), *self._instances.values())}
            if unused := used - kept - {""}:
                # Traffic has left them, so a failure here undoes nothing: they become orphans.
                with contextlib.suppress(UnavailableError), self._phase("stop"):
                    self._each("stop", unused, self._vnfs.driver.stop)
        return self._outcome

    def _reconfigure(self, slot: Slot) -> None:
        self._vnfs.driver.reconfigure(self._instances[slot].id, self._new.vnf(slot))

    def _replace_the_unable(self) -> None:
        """An instance whose agent cannot reconfigure it gives way to a new one."""
        running = self._vnfs.survey() if self._in_place else {}
        for slot in self._in_place.copy():
            status = running.get((old := self._instances[slot]).id)
            if not (status and status.healthy and status.function):
                self._in_place.remove(slot)
                self._fresh.append(slot)
                self._instances[slot] = new_instance(slot, self._new.vnf(slot), old.switch)

    def _prepare(self) -> None:
        self._replace_the_unable()
        if self._fresh:
            with self._phase("start"):
                self._each("start", self._fresh, self._start)
            with self._phase("probe"):
                self._each("probe", self._fresh, self._probe)
        self._last_seen, dead = self._reconciler.follower.last_seen, self._reconciler.dead
        if wanted := green.off_loop(state_transfers, self._old, self._new, self._last_seen, dead):
            with self._phase("copy"):
                self._each("copy", wanted, self._copy_state)
        self._each("copy", self._taking_over, self._hold_back)
        for slot, series in self._old.finishing.items():
            for old in (each.instance for each in series if each.instance.id in self._done):
                self._release(slot, old)

    def _turn_to(self, deployment: Deployment, *, all_or_nothing: bool) -> None:
        reconciler = self._reconciler
        if self._paused:
            paused = replace(reconciler.deployment, paused=self._paused)
            reconciler.deploy(paused, all_or_nothing=all_or_nothing)
            reconciler.drain()
        reconciler.deploy(deployment, all_or_nothing=all_or_nothing)

    def _left_behind(self) -> list[StateTransfer]:
        """The state of hosts that have come or moved since the copy, wherever it is by now."""
        now, dead = self._reconciler.follower.last_seen, self._reconciler.dead
        if now is self._last_seen:
            return []
        found: list[StateTransfer] = []
        for earlier in (now, self._last_seen):
            wanted = green.off_loop(state_transfers, self._old, self._new, now, dead, earlier)
            found += [each for each in wanted if each not in self._copied + found]
        return found

    def _warn_of_strangers(self) -> None:
        for name in self._edits:
            if unaware := strangers(self._old.chain(name), self._new.chain(name)):
                log.warning(
                    "open TCP connections of chain %s may hang: %s did not see them begin",
                    *(name, " and ".join(unaware)),
                )

    def _hold_back(self, slot: Slot) -> None:
        """Stops a new instance from accepting connections until all packets pass it.

        A connection that it accepted earlier would be lost.
        """
        if (instance := self._instances[slot]).ports:
            self._vnfs.driver.accept(instance.id, False)

    def _to_open(self) -> list[Slot]:
        """A listening program starts only now, when hosts can answer its first calls."""
        return [
            slot
            for slot in self._fresh
            if slot in self._taking_over or self._new.vnf(slot).behaviour.listen_address()
        ]

    def _hand_over(self, slot: Slot) -> None:
        self._vnfs.finishers.hand_over(self._vnfs.driver, self._new, slot)

    def _release(self, slot: Slot, old: Instance) -> None:
        """Copies a finishing instance's last state to its successor.

        A failure is ignored: that state is not worth keeping the instance in the path for.
        """
        where = self._network.name(old.switch)
        log.info("the old %s on %s goes: %s", slot.vnf, where, self._done[old.id])
        heir = self._instances.get(slot)
        with _passing_over(f"the old {slot.vnf} on {where} goes without its last state"):
            if slot not in self._taking_over:
                self._vnfs.finishers.hand_over(self._vnfs.driver, self._old, slot)
            if heir and heir.ports:
                # Even with no state to give, `finish` has it reset the connections that are left.
                wanted = self._new.vnf(slot).takes_state_from(self._old.vnf(slot))
                self._vnfs.driver.finish(old.id, heir.id, None if wanted else [])

    def _start(self, slot: Slot) -> None:
        self._instances[slot] = self._vnfs.start(slot, self._instances[slot], self._new.vnf(slot))

    def _probe(self, slot: Slot) -> None:
        instance = self._instances[slot]
        if instance.ports:
            # It counts as dead until the probe passes.
            self._instances[slot] = instance._replace(ports=None)
            self._vnfs.probe(slot, instance, self._new.vnf(slot))
            self._instances[slot] = instance

    def _copy_state(self, transfer: StateTransfer) -> None:
        size = self._vnfs.driver.copy_state(*transfer)
        self._outcome.state_bytes += size
        self._copied.append(transfer)

    def _require_alive(self, slot: Slot) -> None:
        instance = self._instances[slot]
        if instance.ports and (
            instance.id in self._reconciler.dead or not self._vnfs.is_plugged_in(instance)
        ):
            raise UnavailableError("the new instance died")

    def _finish(self, transfer: StateTransfer) -> None:
        if any(each.id == transfer.source for each in self._new.finishing_instances()):
            return  # its last state follows when it leaves the path
        size = self._vnfs.driver.finish(*transfer)
        self._outcome.state_bytes += size

    def _undo(self) -> None:
        self._outcome.undone = True
        for slot in self._taking_over:
            if slot in self._new.finishing:
                self._vnfs.finishers.take_back(self._vnfs.driver, self._old.instances[slot].id)
        flipped = "flip" in self._outcome.phases
        for slot in self._in_place if flipped else ():
            with contextlib.suppress(UnavailableError):  # the next check of instances tries again
                self._vnfs.driver.reconfigure(self._instances[slot].id, self._old.vnf(slot))
        if self._reconciler.deployment is not self._old:
            self._turn_to(self._old, all_or_nothing=False)
        if flipped:
            self._reconciler.drain()
        for source, target, pairs in self._copied:
            with _passing_over(f"the instance {source} lacks what {target} saw in an undone move"):
                self._vnfs.driver.finish(target, source, pairs)
        self._vnfs.discard(self._instances[slot].id for slot in self._fresh)

    @contextlib.contextmanager
    def _phase(self, name: str) -> Iterator[None]:
        started = time.monotonic()
        try:
            yield
        except UnavailableError as error:
            self._outcome.failure = self._outcome.failure or f"{name} failed: {error}"
            raise
        finally:
            self._outcome.phases[name] = time.monotonic() - started

    def _each(self, phase: str, items: Iterable[T], step: Callable[[T], None]) -> None:
        """Runs the step for all items at once, and to its end even if one fails."""
        failures = []

        def attempt(item: T) -> None:
            try:
                step(item)
            except UnavailableError as error:
                what = f" for {item.vnf}" if isinstance(item, Slot) else ""
                failures.append(f"{phase} failed{what}: {error}")

        green.each(attempt, items)
        if failures:
            self._outcome.failure = self._outcome.failure or failures[0]
            if not self._forced:
                raise UnavailableError(failures[0])
