"""The driver that runs instances on this machine."""

import json
import logging
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from ppdc_controller.agent import switch
from ppdc_controller.agent.command import AgentConfig
from ppdc_controller.agent.function import Carry, Scope
from ppdc_controller.agent.instance import RECORD, Instance, Record, digest
from ppdc_controller.agent.monitor import Monitor
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.vnf.driver import Pairs, Ports

log = logging.getLogger("ppdc")

_Key = tuple[str, str, str]  # two instances in either order, and the pairs


class Agent:
    def __init__(self, folder: Path, config: AgentConfig) -> None:
        """Adopts the instances recorded in `folder`, whose name also marks their ports."""
        self._folder, self._config = folder, config
        self._lock = threading.Lock()  # for the tables only, never held during work
        self._instances: dict[str, Instance] = {}
        self._carries: dict[_Key, Carry] = {}
        self._closed = False
        for each in folder.iterdir():
            if (each / RECORD).exists():
                self._instances[each.name] = Instance.adopt(each)
                log.info("adopted %s", each.name)
            else:
                shutil.rmtree(each)
        # Open vSwitch remembers ports across a reboot. It need not be running yet.
        with suppress(UnavailableError):
            known = {name for each in self._instances.values() for name in each.outside}
            switch.unplug([name for name in switch.marked(folder.name) if name not in known])

    def start(self, name: str, dpid: str, vnf: Vnf) -> Ports:
        program = None
        if vnf.type == "command":
            wanted = vnf.program or vnf.name
            if not (program := self._config.programs.get(wanted)):
                known = ", ".join(self._config.programs) or "none"
                raise InputError(f"the agent's --config has no program {wanted!r}; it has {known}")
        instance = Instance(self._folder / name, Record(dpid=dpid, vnf=vnf, program=program))
        with instance.lock:
            with self._lock:
                if self._closed:
                    raise UnavailableError("the agent is stopping")
                if self._instances.setdefault(name, instance) is not instance:
                    raise InputError(f"the instance {name} exists already")
            try:
                ports = instance.start()
            except Exception:
                with suppress(UnavailableError):
                    self._remove(instance)
                raise
        log.info("started %s (%s, %s) on %s", name, vnf.name, vnf.type, dpid)
        return ports

    def probe(self, name: str) -> None:
        self._find(name).probe()

    def carry(self, source: str, target: str, pairs: Pairs | None) -> int:
        key = self._key(source, target, pairs)
        carry = self._between(source, target, pairs)
        size = carry.begin()
        # Or the next plan would take the new instance for empty until it is first measured.
        carry.target.state_bytes = max(carry.target.state_bytes, size)
        with self._lock:
            earlier, self._carries[key] = self._carries.get(key), carry
        if earlier:
            earlier.close()
        return size

    def finish(self, source: str, target: str, pairs: Pairs | None) -> int:
        with self._lock:
            carry = self._carries.pop(self._key(source, target, pairs), None)
        size = carry.close() if carry else 0
        return size + self._between(source, target, pairs).hand_over()

    def stop(self, name: str) -> None:
        if instance := self._instances.get(name):
            with instance.lock:  # waits for a start that is under way
                if self._instances.get(name) is instance:
                    self._remove(instance)
                    log.info("stopped %s", name)

    def describe(self) -> list[dict[str, Any]]:
        return [instance.describe() for instance in self._instances.copy().values()]

    def stats(self, name: str) -> list[dict[str, Any]]:
        instance = self._find(name)
        if not isinstance(instance.function, Monitor):
            raise InputError(f"{name} is a {instance.record.vnf.type}; only a monitor has counts")
        return instance.function.flows()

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

    def _find(self, name: str) -> Instance:
        if not (instance := self._instances.get(name)):
            raise InputError(f"there is no instance {name}")
        instance.require_healthy()
        return instance

    @staticmethod
    def _key(source: str, target: str, pairs: Pairs | None) -> _Key:
        return min(source, target), max(source, target), json.dumps(pairs)

    def _between(self, source: str, target: str, pairs: Pairs | None) -> Carry:
        old, new = self._find(source).function, self._find(target).function
        if old is new:
            raise InputError("source and target are the same instance")
        if old.vnf.type != new.vnf.type:
            raise InputError(f"a {new.vnf.type} cannot take the state of a {old.vnf.type}")
        return old.carry(old, new, Scope(pairs), digest(str(self._key(source, target, pairs))))

    def _remove(self, instance: Instance) -> None:
        with self._lock:
            ended = [self._carries.pop(key) for key in [*self._carries] if instance.id in key[:2]]
        for carry in ended:
            with suppress(UnavailableError):
                carry.close()
        instance.remove()
        with self._lock:
            del self._instances[instance.id]
