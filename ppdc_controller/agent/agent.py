"""The instances of this machine, with a method for each request of the protocol."""

import logging
import shutil
import socket
import ssl
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from ppdc_controller.agent import readings, switch
from ppdc_controller.agent.activity import Activity
from ppdc_controller.agent.programs import Programs
from ppdc_controller.agent.runtime import logs
from ppdc_controller.agent.runtime.record import RECORD, Record
from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.agent.transfer.peer import Peer
from ppdc_controller.agent.transfer.transfers import Transfers, TransferStep
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.vnf.allotment import allot, series
from ppdc_controller.vnf.protocol import (
    Counted,
    Flows,
    Join,
    Logged,
    Served,
    Started,
    Transferred,
)

log = logging.getLogger("ppdc")

_DEAD_LOGS = 128


def _series(vnf: Vnf) -> str:
    return series(vnf.name, vnf.behaviour.listen_address())


def _require_same_type(source: str, target: str) -> None:
    if source != target:
        raise InputError(f"a {target} cannot take the state of a {source}")


class Agent:
    def __init__(self, folder: Path, programs: Programs, tls: ssl.SSLContext | None) -> None:
        """Adopts the instances recorded in `folder`, whose name also marks their ports.

        `tls` is for calling other agents.
        """
        self._folder, self._programs, self._tls = folder, programs, tls
        self._bridges = switch.Bridges()
        self._lock = threading.Lock()  # for the tables only, never held during work
        self._instances: dict[str, RunningVnf] = {}
        self._transfers = Transfers()
        self._dead_logs: dict[str, str] = {}  # of removed instances, oldest first
        self._closed = False
        self.activity = Activity()
        for each in folder.iterdir():
            if (each / RECORD).exists():
                self._instances[each.name] = RunningVnf.adopt(each)
                log.info("adopted %s", each.name)
            else:
                shutil.rmtree(each)
        # Open vSwitch remembers ports across a reboot. It need not be running yet.
        with suppress(UnavailableError):
            known = {name for each in self._instances.values() for name in each.outside}
            switch.unplug([name for name in switch.marked(folder.name) if name not in known])

    def start(
        self, id: str, dpid: str, vnf: Vnf, cpu: float | None = None, **given: int | None
    ) -> Started:
        """`given` is what the controller has allotted to it. The agent chooses the rest."""
        wanted = vnf.behaviour.program_name(vnf.name)
        program = self._programs.get(wanted) if wanted else None
        needs_hooks = vnf.behaviour.drain_seconds() and not vnf.behaviour.listen_address()
        if program and needs_hooks and not program.accept:
            raise InputError(f"drain needs the program {wanted!r} to have accept and connections")
        record = Record(dpid=dpid.lower(), vnf=vnf, program=program, cpu=cpu)
        instance = RunningVnf(self._folder / id, record)
        with instance.lock:
            with self._lock:
                if self._closed:
                    raise UnavailableError("the agent is stopping")
                if self._instances.setdefault(id, instance) is not instance:
                    raise InputError(f"the instance {id} exists already")
                others = (each.record for each in self._instances.values() if each.record.ports)
                chosen = allot(vnf, [(_series(each.vnf), each.allotment) for each in others])
                for key, value in chosen.items():
                    setattr(record, key, value if given.get(key) is None else given[key])
            try:
                ports = instance.start()
            except Exception:
                with suppress(UnavailableError):
                    self._remove(instance)
                raise
        log.info("started %s (%s, %s) on %s", id, vnf.name, vnf.type, record.dpid)
        return Started(**ports._asdict())

    def probe(self, id: str) -> None:
        self._find(id).probe()

    def accept(self, id: str, accept: bool) -> None:
        self._find(id).accept(accept)

    def reconfigure(self, id: str, vnf: Vnf) -> None:
        self._find(id).reconfigure(vnf)
        log.info("reconfigured %s", id)

    def transfer(self, step: TransferStep) -> Transferred:
        """Between two instances of this agent."""
        with self._or_abandon(step):
            source, target = self._find(step.source), self._find(step.target)
            if source is target:
                raise InputError("source and target are the same instance")
            _require_same_type(source.record.vnf.type, target.record.vnf.type)
        return Transferred(bytes=self._transfers.run_both(step, source, target))

    def transfer_with(
        self, address: str, step: TransferStep, generation: int | None
    ) -> Transferred:
        """With an instance of the agent at `address`."""
        is_source = step.source in self._instances
        with self._or_abandon(step):
            own = self._find(step.source if is_source else step.target)
            request = {
                "source": step.source,
                "target": step.target,
                "pairs": step.pairs,
                "step": step.op,
                "generation": generation,
                "yours": "target" if is_source else "source",
                "type": own.record.vnf.type,
            }
            peer = Peer.connect(address, self._tls, request)
        return Transferred(bytes=self._transfers.run(step, own, peer))

    def answer_peer(self, request: Join) -> Callable[[socket.socket], object]:
        """Checks another agent's request, and gives what to do with its connection."""
        step = TransferStep(request.source, request.target, request.pairs, request.step)
        is_source = request.yours == "source"
        own = self._find(step.source if is_source else step.target)
        types = own.record.vnf.type, request.type
        _require_same_type(*(types if is_source else reversed(types)))
        return lambda link: self._transfers.run(step, own, Peer(link))

    def stop(self, id: str) -> None:
        if instance := self._instances.get(id):
            with instance.lock:  # waits for a start that is under way
                if self._instances.get(id) is instance:
                    self._remove(instance)
                    log.info("stopped %s", id)

    def describe(self) -> Served:
        survey, running = self._bridges.latest(), self._instances.copy().values()
        for each in running:
            each.fabric_mtu = survey.mtu
        instances = [each.describe() for each in running]
        for entry in instances:
            if status := self._transfers.lasting.status(entry["id"]):
                entry["mirror"] = status.model_dump()
        return Served(instances=instances, switches=sorted(survey.dpids.values()))

    def stats(self, id: str) -> Flows:
        instance = self._find(id)
        return Flows(flows=instance.plane.flows(instance))

    def counters(self) -> Counted:
        interfaces = readings.interface_counts()
        live = [each for each in self._instances.copy().values() if not each.fault]
        return Counted(instances={each.id: each.counters(interfaces) for each in live})

    def log(self, id: str) -> Logged:
        instance = self._instances.get(id)
        text = logs.tail(instance.log_file) if instance else None
        text = text or self._dead_logs.get(id, text)  # it may have been removed meanwhile
        if text is None:
            raise InputError(f"there is no instance {id}, and its log is not kept")
        return Logged(text=text)

    def refuse_starts(self) -> None:
        with self._lock:
            self._closed = True

    def is_moving(self) -> bool:
        """Whether a move is under way that this agent's exit would harm."""
        running = self._instances.copy().values()
        waits_for_path = any(not (each.record.launched or each.fault) for each in running)
        return waits_for_path or self._transfers.has_move() or self.activity.is_recent()

    def leave_running(self) -> None:
        """Ends the mirrors first: a mirrored instance holds packets for the agent to send again."""
        for name in list(self._instances):
            self._transfers.abandon_all(name)
            self._transfers.lasting.close(name)
        log.info("%d instances run on, for the next agent to adopt", len(self._instances))

    def close(self) -> None:
        def stop(name: str) -> None:
            try:
                self.stop(name)
            except (UnavailableError, OSError) as error:
                log.warning("the ports of %s may remain in Open vSwitch: %s", name, error)

        self.refuse_starts()
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(stop, list(self._instances)))

    @contextmanager
    def _or_abandon(self, step: TransferStep) -> Iterator[None]:
        try:
            yield
        except (InputError, UnavailableError):
            self._transfers.abandon(step)
            raise

    def _find(self, name: str) -> RunningVnf:
        if not (instance := self._instances.get(name)):
            raise InputError(f"there is no instance {name}")
        instance.require_healthy()
        return instance

    def _remove(self, instance: RunningVnf) -> None:
        self._transfers.abandon_all(instance.id)
        self._transfers.lasting.close(instance.id, is_removed=True)
        # The controller may have found it dead, by its ports or a probe, where this agent has not.
        if instance.folder.exists():
            text = logs.tail(instance.log_file)
            with self._lock:
                self._dead_logs[instance.id] = text
                if len(self._dead_logs) > _DEAD_LOGS:
                    del self._dead_logs[next(iter(self._dead_logs))]
        instance.remove()
        with self._lock:
            del self._instances[instance.id]
