"""One running VNF: its start, its health and its end."""

import hashlib
import logging
import shutil
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ppdc_controller.agent import readings, switch
from ppdc_controller.agent.netlink import Netlink
from ppdc_controller.agent.runtime import logs, mtu
from ppdc_controller.agent.runtime.cgroup import Cgroup
from ppdc_controller.agent.runtime.plane import plane_of
from ppdc_controller.agent.runtime.process import Runtime
from ppdc_controller.agent.runtime.record import RECORD, Record
from ppdc_controller.agent.runtime.sandbox import Sandbox, start_time
from ppdc_controller.agent.system import batch, last_words, replace_file
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.vnf_type import INSIDE
from ppdc_controller.vnf.driver import Ports
from ppdc_controller.vnf.protocol import ENDED, InstanceCounters, function_digest
from ppdc_controller.vnf.timeouts import stretched

log = logging.getLogger("ppdc")

_CHECK_SECONDS = 1.0  # for the ruleset; the end of the process is seen at once
_PROBE_SECONDS = 5.0
_FAILED_CHECKS = 3  # in a row before they are reported, as one fails whenever an instance dies


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:11]


class RunningVnf:
    def __init__(self, folder: Path, record: Record) -> None:
        self.id, self.record, self.folder = folder.name, record, folder
        self._mark = folder.parent.name
        # The switch's ends of the two veth pairs.
        self.outside = [f"vnf{digest(f'{self._mark}/{self.id}')}{end}" for end in "ie"]
        self.plane = plane_of(record.vnf)
        self.runner = self.plane.runner(folder, record)
        self.log_file = folder / "log"
        self._vitals: dict[str, Any] = {}
        self._check_error: str | None = None
        self.connections = 0
        self.fabric_mtu = self._mtu = mtu.USUAL
        self._drains = bool(record.vnf.behaviour.drain_seconds())
        self._mode_lock = threading.Lock()  # so that no count is older than the mode
        self._rules_lock = threading.Lock()  # so that its own change is not taken for tampering
        self.state_bytes, self.next_measure = 0, 0.0
        self.lock = threading.Lock()  # held while it starts or stops
        self._sandbox: Sandbox | None = None
        self._watcher: threading.Thread | None = None
        self._fault: str | None = "it has not finished starting"

    @classmethod
    def adopt(cls, folder: Path) -> "RunningVnf":
        record = Record.model_validate_json((folder / RECORD).read_bytes())
        instance = cls(folder, record)
        if record.pid and start_time(record.pid) == record.birth:
            with suppress(ProcessLookupError):
                instance._sandbox = Sandbox(record.pid)
        if record.ports and instance._sandbox:
            instance.connections = int(instance._drains)  # 0 would have it stopped before a count
            instance._watch()
        elif record.ports:
            instance._fault = ENDED
        return instance

    def start(self) -> Ports:
        record = self.record
        survey = switch.survey()
        bridge = survey.bridge_of(record.dpid)
        self._build(survey.mtu)
        try:
            record.ports = switch.plug(bridge, self.outside, self._mark)
        except UnavailableError:
            if self.sandbox.ended():  # then its interfaces are gone, which is the real cause
                self._fault = ENDED
                self.require_healthy()
            raise
        self._save()
        self._watch()
        return record.ports

    def try_out(self) -> None:
        """Builds it on no switch, probes it and takes it down again."""
        try:
            self._build(mtu.USUAL)
            self._fault = None
            self.probe()
        finally:
            self._dismantle()

    def remove(self) -> None:
        """If Open vSwitch cannot be told, the record stays so that this can be tried again."""
        was_healthy, self._fault = not self.fault, "it is being removed"
        if not self.folder.exists():
            return
        try:
            switch.unplug(self.outside)
            if was_healthy:
                self.sandbox.ended(self.plane.linger)
                self.runner.terminate(self.sandbox)
        finally:
            self._dismantle()
        shutil.rmtree(self.folder)

    @property
    def sandbox(self) -> Sandbox:
        assert self._sandbox
        return self._sandbox

    @property
    def fault(self) -> str | None:
        if not self._fault and self._sandbox and self._sandbox.ended():
            return ENDED
        return self._fault

    def require_healthy(self) -> None:
        if fault := self.fault:
            words = ""
            with suppress(OSError), self.log_file.open("rb") as output:
                words = last_words(output)
            raise UnavailableError(f"{self.id} is not running: {fault}{words and ': '}{words}")

    def describe(self) -> dict[str, Any]:
        record, fault = self.record, self.fault
        has_ended = fault == ENDED and self._sandbox
        return {
            "id": self.id,
            "name": record.vnf.name,
            "type": record.vnf.type,
            "dpid": record.dpid,
            "ports": record.ports,
            "pid": record.pid if self._sandbox and not self._sandbox.ended() else None,
            "healthy": not fault,
            "fault": fault,
            "state_bytes": self.state_bytes,
            "connections": 0 if fault else self.connections,
            "accepting": record.accepting,
            "passes_probes": not record.vnf.is_tap and (not record.program or record.program.probe),
            **({"function": function_digest(record.vnf)} if self.plane.keys.reconfigurable else {}),
            **record.allotment,
            **({"address": address} if (address := self.plane.keys.listen_address()) else {}),
            **({} if fault else self._vitals),
            **({"check_error": self._check_error} if self._check_error else {}),
            **({"exit_status": self.sandbox.exit_status} if has_ended else {}),
        }

    def counters(self, interfaces: Mapping[str, Sequence[int]]) -> InstanceCounters:
        try:
            found = InstanceCounters(**self.plane.counters(self.sandbox))
        except (OSError, UnavailableError) as error:
            return InstanceCounters(error=str(error))
        if all(port in interfaces for port in self.outside):
            # These are the switch's ends, so what they send goes into the instance.
            totals = map(sum, zip(*(interfaces[port] for port in self.outside), strict=True))
            found.bytes_out, found.packets_out, found.bytes_in, found.packets_in = totals
        found.connections = self.connections if self._drains else None
        return found

    def accept(self, accept: bool) -> None:
        if not self._drains:
            raise InputError(f"{self.id} ends no connections: it has no drain")
        with self._mode_lock:
            self.plane.accept(self, accept)
            self.record.accepting = accept
            self._save()
            self._count()

    def reconfigure(self, vnf: Vnf) -> None:
        record = self.record
        if not record.vnf.can_become(vnf):
            raise InputError(f"{self.id} cannot take these keys while it runs")
        with self.lock, self._rules_lock:
            self.require_healthy()
            with self.sandbox.entered(), Netlink() as link:
                if readings.ruleset_generation(link) != record.fingerprint:
                    raise UnavailableError(f"somebody has changed the ruleset of {self.id}")
                try:
                    self.plane.reconfigure(vnf.behaviour)
                    record.vnf = vnf
                finally:
                    record.fingerprint = readings.ruleset_generation(link)
                    self._save()

    def _count(self) -> None:
        try:
            self.connections = self.plane.connections(self)
        except (OSError, UnavailableError):
            self.connections = max(1, self.connections)  # unknown must not read as none
            raise

    def probe(self) -> None:
        self.require_healthy()
        if self.record.program and not self.record.program.probe:
            return
        self.plane.probe(self, stretched(_PROBE_SECONDS))

    def _build(self, size: int) -> None:
        record = self.record
        self.folder.mkdir()
        self._save()
        outer = self.plane.has_outer_namespace
        sandbox = self._sandbox = self.runner.create_sandbox(self.log_file, outer=outer)
        record.pid, record.birth = sandbox.pid, start_time(sandbox.pid)
        self._save()
        sandbox.wire(self.outside, outer=outer)
        if outer:
            with sandbox.entered(outer=True):
                self.plane.build_outer()
        self.plane.allotment = record.allotment
        with sandbox.entered():
            self.plane.build()
        self._raise_mtu(size)
        if not record.program:  # which is free to change its own ruleset
            with sandbox.entered(), Netlink() as link:
                record.fingerprint = readings.ruleset_generation(link)
        if self.plane.launches_in_path:
            record.launched = record.accepting = False
        else:
            self.launch()

    def launch(self) -> None:
        self.record.launched = True
        cgroup = self._join_cgroup()
        self.runner.launch(self.sandbox)
        if cgroup and self.record.cpu:  # only now, or it would slow podman's start
            cgroup.limit(self.record.cpu)

    @property
    def _cgroup(self) -> Cgroup:
        return Cgroup(f"ppdc-{self.outside[0][:-1]}")

    def _join_cgroup(self) -> Cgroup | None:
        if not self.record.cpu or self.plane.runner is Runtime:  # the kernel does its work
            return None
        cgroup = self._cgroup
        try:
            cgroup.create()
            for pid in self.sandbox.waiting():
                cgroup.add(pid)
        except (OSError, UnavailableError) as error:
            log.warning("the cpu of %s is not enforced: %s", self.id, error)
            return None
        return cgroup

    def _raise_mtu(self, size: int) -> None:
        """It is never lowered: that would drop packets, and a wide instance does no harm."""
        if size <= self._mtu:
            return
        with self.sandbox.entered():
            self.plane.set_mtu(size)
            # A bridge follows its ports. What a program has made is its own to change.
            inside = INSIDE if self.record.program else mtu.veths()
            batch("ip", [f"link set {name} mtu {size}" for name in inside])
        batch("ip", [f"link set {name} mtu {size}" for name in self.outside])
        self._mtu = size

    def _check(self) -> bool:
        """False if somebody has changed the ruleset."""
        if not self.record.program:
            with self._rules_lock, self.sandbox.entered(), Netlink() as link:
                if readings.ruleset_generation(link) != self.record.fingerprint:
                    return False
                self._vitals = self._vitals | self.plane.vitals(link)
        logs.trim(self.log_file)
        if self._drains:
            with self._mode_lock:
                self._count()
        self.plane.transfer.measure(self)
        self._raise_mtu(self.fabric_mtu)
        return True

    def _dismantle(self) -> None:
        if self._sandbox:
            self._sandbox.kill()
        if self._watcher:
            self._watcher.join()
        batch("ip", [f"link delete {name}" for name in self.outside], check=False)
        self.runner.clean_up()
        if self.record.cpu:
            self._cgroup.remove()

    def _save(self) -> None:
        replace_file(self.folder / RECORD, self.record.model_dump_json(exclude_defaults=True))

    def _watch(self) -> None:
        self._fault = None
        with suppress(UnavailableError):  # it has ended, which the watcher reports
            self.plane.watch(self)
        self._watcher = threading.Thread(target=self._until_dead, daemon=True)
        self._watcher.start()

    def _until_dead(self) -> None:
        fault, failures = ENDED, 0
        while True:
            try:
                if not self._check():
                    fault = "its ruleset was changed"
                    break
                failures, self._check_error = 0, None
            except (OSError, UnavailableError) as error:
                if (failures := failures + 1) == _FAILED_CHECKS:
                    self._check_error = str(error)
                    log.warning("%s cannot be checked: %s", self.id, error)
            if self.sandbox.ended(_CHECK_SECONDS):
                break
        if not self._fault:
            self._fault = fault
            log.error("%s (%s) is dead: %s", self.id, self.record.vnf.name, fault)
            # Stop traffic now: a namespace lives on while any socket or process is in it.
            batch("ip", [f"link set {name} down" for name in self.outside], check=False)
            self.sandbox.kill()
            with suppress(UnavailableError):  # its removal tries again, and reports it
                self.runner.clean_up()
