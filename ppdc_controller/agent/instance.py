"""One running VNF, and the record by which a later agent finds it again."""

import hashlib
import logging
import secrets
import shutil
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from ppdc_controller.agent import switch
from ppdc_controller.agent.command import Command, Program, last_words
from ppdc_controller.agent.firewall import Firewall
from ppdc_controller.agent.function import PROBE_TYPE, Function, Limiter
from ppdc_controller.agent.monitor import Monitor
from ppdc_controller.agent.sandbox import Sandbox, batch, birth
from ppdc_controller.agent.system import replace_file
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.driver import Ports
from ppdc_controller.vnf.patience import stretched

log = logging.getLogger("ppdc")

RECORD = "record.json"
_BUILT_IN = {"waypoint": Function, "firewall": Firewall, "monitor": Monitor, "limiter": Limiter}
_CHECK_SECONDS = 1.0  # for the ruleset; the end of the process is seen at once
_PROBE_SECONDS = 5.0
_ALL_FRAMES = 3
_ENDED = "its process ended"


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:11]


class Record(BaseModel):
    dpid: str
    vnf: Vnf
    program: Program | None = None
    pid: int | None = None
    birth: str = ""
    fingerprint: int = 0
    ports: Ports | None = None  # set last: without them the instance is half made


class Instance:
    def __init__(self, folder: Path, record: Record) -> None:
        self.id, self.record, self._folder = folder.name, record, folder
        self._mark = folder.parent.name
        self.outside = [f"vnf{digest(f'{self._mark}/{self.id}')}{end}" for end in "ie"]
        self.function = (
            Command(record.vnf, folder, self.outside, record.program)
            if record.program
            else _BUILT_IN[record.vnf.type](record.vnf, folder, self.outside)
        )
        self.lock = threading.Lock()  # held while it starts or stops
        self._sandbox: Sandbox | None = None
        self._watcher: threading.Thread | None = None
        self._fault: str | None = "it has not finished starting"

    @classmethod
    def adopt(cls, folder: Path) -> "Instance":
        record = Record.model_validate_json((folder / RECORD).read_bytes())
        instance = cls(folder, record)
        if record.pid and birth(record.pid) == record.birth:
            with suppress(ProcessLookupError):
                instance._sandbox = instance.function.sandbox = Sandbox(record.pid)
        if record.ports and instance._sandbox:
            instance._watch()
        elif record.ports:
            instance._fault = _ENDED
        return instance

    def start(self) -> Ports:
        record = self.record
        bridge = switch.bridge_of(record.dpid)
        sandbox = self._build()
        try:
            record.ports = switch.plug(bridge, self.outside, self._mark)
        except UnavailableError:
            if sandbox.ended():  # and took its interfaces along
                self._fault = _ENDED
                self.require_healthy()
            raise
        self._save()
        self._watch()
        return record.ports

    def try_out(self) -> None:
        """Builds it on no switch, probes it and takes it down again."""
        try:
            self._build()
            self._fault = None
            self.probe()
        finally:
            self._dismantle()

    def remove(self) -> None:
        """If Open vSwitch cannot be told, the record stays so that this can be tried again."""
        self._fault = "it is being removed"
        if not self._folder.exists():
            return
        try:
            switch.unplug(self.outside)
        finally:
            self._dismantle()
        shutil.rmtree(self._folder)

    @property
    def fault(self) -> str | None:
        if not self._fault and self._sandbox and self._sandbox.ended():
            return _ENDED
        return self._fault

    def require_healthy(self) -> None:
        if fault := self.fault:
            words = ""
            with suppress(OSError), (self._folder / "log").open("rb") as output:
                words = last_words(output)
            raise UnavailableError(f"{self.id} is not running: {fault}{words and ': '}{words}")

    def describe(self) -> dict[str, Any]:
        record, fault = self.record, self.fault
        return {
            "id": self.id,
            "name": record.vnf.name,
            "type": record.vnf.type,
            "dpid": record.dpid,
            "pid": record.pid if self._sandbox and not self._sandbox.ended() else None,
            "healthy": not fault,
            "fault": fault,
            "state_bytes": self.function.state_bytes,
        }

    def probe(self) -> None:
        self.require_healthy()
        if not self.function.answers_probes:
            return
        token = secrets.token_bytes(46)
        frame = bytes.fromhex(f"020000000002 020000000001 {PROBE_TYPE:04x}") + token
        patience = stretched(_PROBE_SECONDS)
        deadline = time.monotonic() + patience
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as link:
            link.settimeout(0.02)
            while time.monotonic() < deadline:
                try:
                    link.bind((self.outside[1], _ALL_FRAMES))
                    link.sendto(frame, (self.outside[0], PROBE_TYPE))
                    while token not in link.recv(2048) and time.monotonic() < deadline:
                        pass
                except TimeoutError:
                    pass
                except OSError:  # a port is down or gone
                    time.sleep(0.02)
                else:
                    if time.monotonic() < deadline:
                        return
                self.require_healthy()
        raise UnavailableError(f"no packet came through {self.id} in {patience:g} s")

    def _build(self) -> Sandbox:
        record = self.record
        self._folder.mkdir()
        self._save()
        sandbox = Sandbox.create(*self.function.program(), self._folder / "log")
        self._sandbox = self.function.sandbox = sandbox
        record.pid, record.birth = sandbox.pid, birth(sandbox.pid)
        self._save()
        sandbox.wire(self.outside)
        self.function.build()
        record.fingerprint = self.function.fingerprint()
        sandbox.release()
        return sandbox

    def _dismantle(self) -> None:
        if self._sandbox:
            self._sandbox.kill()
        if self._watcher:
            self._watcher.join()
        batch("ip", [f"link delete {name}" for name in self.outside], check=False)

    def _save(self) -> None:
        replace_file(self._folder / RECORD, self.record.model_dump_json(exclude_defaults=True))

    def _watch(self) -> None:
        self._fault = None
        self._watcher = threading.Thread(target=self._until_dead, daemon=True)
        self._watcher.start()

    def _until_dead(self) -> None:
        assert self._sandbox
        fault = _ENDED
        while True:
            try:
                if self.function.fingerprint() != self.record.fingerprint:
                    fault = "its ruleset was changed"
                    break
                self.function.measure()
            except (OSError, UnavailableError) as error:
                log.debug("%s could not be checked: %s", self.id, error)
            if self._sandbox.ended(_CHECK_SECONDS):
                break
        if not self._fault:
            self._fault = fault
            log.error("%s (%s) is dead: %s", self.id, self.record.vnf.name, fault)
            # The kernel removes a namespace at leisure, and not while a visitor is inside.
            batch("ip", [f"link set {name} down" for name in self.outside], check=False)
            self._sandbox.kill()
