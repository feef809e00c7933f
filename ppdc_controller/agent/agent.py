"""The instances of this machine, with a method for each request of the protocol."""

import json
import logging
import random
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from ppdc_controller.agent import switch
from ppdc_controller.agent.config import AgentConfig
from ppdc_controller.agent.programs.nginx import PORT_BLOCKS
from ppdc_controller.agent.record import RECORD, Record
from ppdc_controller.agent.running import RunningVnf, digest
from ppdc_controller.agent.state import conntrack, counters, objects, program
from ppdc_controller.agent.state.transfer import PairFilter, StateTransfer
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.vnf.driver import Pairs
from ppdc_controller.vnf.protocol import Described, Flows, Started, Transferred

log = logging.getLogger("ppdc")

_Key = tuple[str, str, str]  # two instances in either order, and the pairs
_TRANSFERS: dict[str, type[StateTransfer]] = {  # by a VNF type's `state`
    "none": StateTransfer,
    "conntrack": conntrack.ConntrackMirror,
    "counters": counters.CounterTransfer,
    "objects": objects.ObjectCopy,
    "program": program.SaveAndRestore,
}


def _measure(instance: RunningVnf) -> None:
    _TRANSFERS[instance.record.vnf.behaviour.state].measure(instance)


class Agent:
    def __init__(self, folder: Path, config: AgentConfig) -> None:
        """Adopts the instances recorded in `folder`, whose name also marks their ports."""
        self._folder, self._config = folder, config
        self._lock = threading.Lock()  # for the tables only, never held during work
        self._instances: dict[str, RunningVnf] = {}
        self._transfers: dict[_Key, StateTransfer] = {}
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

    def start(self, id: str, dpid: str, vnf: Vnf) -> Started:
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
                    record.port_block = self._port_block(vnf)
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
        with self._lock:
            earlier, self._transfers[key] = self._transfers.get(key), transfer
        if earlier:
            earlier.close()
        return Transferred(bytes=size)

    def finish(self, source: str, target: str, pairs: Pairs | None) -> Transferred:
        with self._lock:
            transfer = self._transfers.pop(self._key(source, target, pairs), None)
        size = transfer.close() if transfer else 0
        return Transferred(bytes=size + self._between(source, target, pairs).hand_over())

    def stop(self, id: str) -> None:
        if instance := self._instances.get(id):
            with instance.lock:  # waits for a start that is under way
                if self._instances.get(id) is instance:
                    self._remove(instance)
                    log.info("stopped %s", id)

    def describe(self) -> Described:
        return Described(instances=[each.describe() for each in self._instances.copy().values()])

    def stats(self, id: str) -> Flows:
        instance = self._find(id)
        if instance.record.vnf.behaviour.state != "counters":
            raise InputError(f"{id} is a {instance.record.vnf.type}; only a monitor has counts")
        return Flows(flows=counters.flows(instance))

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
        """One that the fewest caches have, those of the same name before all."""
        caches = [each.record for each in self._instances.values() if each.record.ports]
        caches = [each for each in caches if each.vnf.type == vnf.type]

        def users(block: int) -> tuple[int, int, float]:
            names = [each.vnf.name for each in caches if each.port_block == block]
            return names.count(vnf.name), len(names), random.random()

        return min(PORT_BLOCKS, key=users)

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
        return _TRANSFERS[had.behaviour.state](old, new, PairFilter(pairs), label)

    def _remove(self, instance: RunningVnf) -> None:
        with self._lock:
            keys = [key for key in self._transfers if instance.id in key[:2]]
            ended = [self._transfers.pop(key) for key in keys]
        for transfer in ended:
            with suppress(UnavailableError):
                transfer.close()
        instance.remove()
        with self._lock:
            del self._instances[instance.id]
