"""The instances of this machine, with a method for each request of the protocol."""

import json
import logging
import shutil
import socket
import ssl
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from ppdc_controller.agent import readings, switch
from ppdc_controller.agent.config import AgentConfig
from ppdc_controller.agent.runtime import logs
from ppdc_controller.agent.runtime.record import RECORD, Record
from ppdc_controller.agent.runtime.running import RunningVnf, digest
from ppdc_controller.agent.transfer import conntrack, conntrack_half, counters, objects, program
from ppdc_controller.agent.transfer.peer import Peer
from ppdc_controller.agent.transfer.transfer import PairFilter, StateTransfer, TransferHalf
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.vnf.driver import Pairs
from ppdc_controller.vnf.protocol import (
    Counted,
    Flows,
    Join,
    Logged,
    Served,
    Started,
    Transferred,
    free_port_block,
)

log = logging.getLogger("ppdc")

_DEAD_LOGS = 128
_Key = tuple[str, str, str]  # two instances in either order, and the pairs
# By a VNF type's `state`: within this agent, and with another.
_TRANSFERS: dict[str, tuple[type[StateTransfer], type[TransferHalf]]] = {
    "none": (StateTransfer, TransferHalf),
    "conntrack": (conntrack.ConntrackMirror, conntrack_half.ConntrackHalf),
    "counters": (counters.CounterTransfer, counters.CounterHalf),
    "objects": (objects.ObjectCopy, objects.ObjectHalf),
    "program": (program.SaveAndRestore, program.ProgramHalf),
}


def _measure(instance: RunningVnf) -> None:
    _TRANSFERS[instance.record.vnf.behaviour.state][0].measure(instance)


class Agent:
    def __init__(self, folder: Path, config: AgentConfig, tls: ssl.SSLContext | None) -> None:
        """Adopts the instances recorded in `folder`, whose name also marks their ports.

        `tls` is for calling other agents.
        """
        self._folder, self._config, self._tls = folder, config, tls
        self._bridges = switch.Bridges()
        self._lock = threading.Lock()  # for the tables only, never held during work
        self._instances: dict[str, RunningVnf] = {}
        self._transfers: dict[_Key, StateTransfer | TransferHalf] = {}
        self._dead_logs: dict[str, str] = {}  # of removed instances, oldest first
        self._closed = False
        for each in folder.iterdir():
            if (each / RECORD).exists():
                self._instances[each.name] = RunningVnf.adopt(each, _measure)
                log.info("adopted %s", each.name)
            else:
                shutil.rmtree(each)
        # Open vSwitch remembers ports across a reboot. It need not be running yet.
        with suppress(UnavailableError):
            known = {name for each in self._instances.values() for name in each.outside}
            switch.unplug([name for name in switch.marked(folder.name) if name not in known])

    def start(self, id: str, dpid: str, vnf: Vnf, port_block: int | None) -> Started:
        wanted, programs = vnf.behaviour.program_name(vnf.name), self._config.programs
        if wanted and wanted not in programs:
            known = ", ".join(programs) or "none"
            raise InputError(f"the agent's --config has no program {wanted!r}; it has {known}")
        if wanted and vnf.behaviour.drain_seconds() and not programs[wanted].accept:
            raise InputError(f"drain needs the program {wanted!r} to have accept and connections")
        record = Record(dpid=dpid.lower(), vnf=vnf, program=programs[wanted] if wanted else None)
        instance = RunningVnf(self._folder / id, record)
        with instance.lock:
            with self._lock:
                if self._closed:
                    raise UnavailableError("the agent is stopping")
                if self._instances.setdefault(id, instance) is not instance:
                    raise InputError(f"the instance {id} exists already")
                if vnf.type == "cache":
                    record.port_block = self._port_block(vnf) if port_block is None else port_block
            try:
                ports = instance.start(_measure)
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

    def carry(self, source: str, target: str, pairs: Pairs | None) -> Transferred:
        key = self._key(source, target, pairs)
        transfer = self._between(source, target, pairs)
        size = transfer.begin()
        # Otherwise the next plan would take the new instance for empty until it is first measured.
        transfer.target.state_bytes = max(transfer.target.state_bytes, size)
        self._keep(key, transfer)
        return Transferred(bytes=size)

    def finish(self, source: str, target: str, pairs: Pairs | None) -> Transferred:
        size = self._end(self._key(source, target, pairs))
        return Transferred(bytes=size + self._between(source, target, pairs).hand_over())

    def call(self, address: str, join: dict[str, Any]) -> Transferred:
        """A `carry` or a `finish` with an instance of the agent at `address`."""
        is_source = join["source"] in self._instances
        key = self._key(join["source"], join["target"], join["pairs"])
        try:
            own = self._find(join["source" if is_source else "target"])
            join = {**join, "yours": "target" if is_source else "source"}
            peer = Peer.call(address, self._tls, {**join, "type": own.record.vnf.type})
        except (InputError, UnavailableError):
            with suppress(UnavailableError):
                self._end(key)
            raise
        return Transferred(bytes=self._half(own, is_source, peer, join["step"], key, join["pairs"]))

    def join(self, request: Join) -> Callable[[socket.socket], object]:
        """Checks another agent's call, and gives what to do with its connection."""
        source, target, pairs = request.source, request.target, request.pairs
        is_source = request.yours == "source"
        own, key = self._find(source if is_source else target), self._key(source, target, pairs)
        if (kind := own.record.vnf.type) != request.type:
            had, has = (kind, request.type) if is_source else (request.type, kind)
            raise InputError(f"a {has} cannot take the state of a {had}")
        return lambda link: self._half(own, is_source, Peer(link), request.step, key, pairs)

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
        return Served(instances=instances, switches=sorted(survey.dpids.values()))

    def stats(self, id: str) -> Flows:
        instance = self._find(id)
        if instance.record.vnf.behaviour.state != "counters":
            raise InputError(f"{id} is a {instance.record.vnf.type}; only a monitor has counts")
        return Flows(flows=counters.flows(instance))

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

    def close(self) -> None:
        def stop(name: str) -> None:
            try:
                self.stop(name)
            except (UnavailableError, OSError) as error:
                log.warning("the ports of %s may remain in Open vSwitch: %s", name, error)

        with self._lock:
            self._closed = True
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(stop, list(self._instances)))

    def _port_block(self, vnf: Vnf) -> int:
        records = (each.record for each in self._instances.values() if each.record.ports)
        caches = [(each.vnf.name, each.port_block) for each in records if each.vnf.type == vnf.type]
        return free_port_block(vnf.name, caches)

    def _half(
        self,
        own: RunningVnf,
        is_source: bool,
        peer: Peer,
        step: str,
        key: _Key,
        pairs: Pairs | None,
    ) -> int:
        kind = _TRANSFERS[own.record.vnf.behaviour.state][1]
        half = kind(own, is_source, peer, PairFilter(pairs), digest(str(key)))
        if step == "finish":
            with peer.link, peer.reporting():
                mirrored = self._end(key)
                peer.tell(mirrored)
                return mirrored + int(peer.hear()) + half.hand_over()
        with suppress(UnavailableError):
            self._end(key)  # first, as its end would tell a NAT that it is no longer mirrored
        size = half.begin()
        own.state_bytes = max(own.state_bytes, size)
        self._keep(key, half)
        return size

    def _keep(self, key: _Key, transfer: StateTransfer | TransferHalf) -> None:
        with self._lock:
            earlier, self._transfers[key] = self._transfers.get(key), transfer
        if earlier:
            earlier.close()

    def _end(self, key: _Key) -> int:
        with self._lock:
            transfer = self._transfers.pop(key, None)
        return transfer.close() if transfer else 0

    def _find(self, name: str) -> RunningVnf:
        if not (instance := self._instances.get(name)):
            raise InputError(f"there is no instance {name}")
        instance.require_healthy()
        return instance

    @staticmethod
    def _key(source: str, target: str, pairs: Pairs | None) -> _Key:
        return min(source, target), max(source, target), json.dumps(pairs)

    def _between(self, source: str, target: str, pairs: Pairs | None) -> StateTransfer:
        old, new = self._find(source), self._find(target)
        if old is new:
            raise InputError("source and target are the same instance")
        if (had := old.record.vnf).type != (has := new.record.vnf).type:
            raise InputError(f"a {has.type} cannot take the state of a {had.type}")
        label = digest(str(self._key(source, target, pairs)))
        return _TRANSFERS[had.behaviour.state][0](old, new, PairFilter(pairs), label)

    def _remove(self, instance: RunningVnf) -> None:
        with self._lock:
            keys = [key for key in self._transfers if instance.id in key[:2]]
            ended = [self._transfers.pop(key) for key in keys]
        for transfer in ended:
            with suppress(UnavailableError):
                transfer.close()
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
