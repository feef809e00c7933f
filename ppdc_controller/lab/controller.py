"""The controller as the lab sees it: a child process to run, or an address to attach to."""

import json
import signal
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

from ppdc_controller.api.client import TOKEN_VARIABLE, Client
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import Resource, spawn, uninterrupted, wait_until
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.vnf.timeouts import stretched

MANAGER = (sys.executable, "-m", "ppdc_controller.openflow.launcher")
"""This installation's `ryu-manager`, whatever the path holds under sudo."""


class ControllerProcess(Resource):
    """`ryu-manager ppdc_controller` on loopback, with its configuration and log in `directory`."""

    def __init__(
        self,
        directory: Path,
        config: Mapping[str, Any] | None = None,
        ports: Sequence[int] = (6653, 8080),
        manager: Sequence[str] = MANAGER,
    ) -> None:
        super().__init__()
        openflow_port, api_port = ports
        self.directory = directory
        self.config = config or {}
        self.address = ("127.0.0.1", openflow_port)
        self.api = Client(f"http://127.0.0.1:{api_port}", stretched(60))
        self._manager = tuple(manager)
        self._arguments = [
            "ppdc_controller",
            "--ppdc-config=ppdc.yaml",
            f"--ofp-tcp-listen-port={openflow_port}",
            f"--wsapi-port={api_port}",
        ]

    @property
    def log(self) -> str:
        return (self.directory / "controller.log").read_text(errors="replace")

    def start(self) -> None:
        """Return once the REST API answers. After a restart the log continues."""
        self.launch()
        wait_until(self._answers, "the controller to start", 60)

    def launch(self) -> None:
        self._write(json.dumps(self.config))
        with (self.directory / "controller.log").open("ab") as log:
            self.process = self._spawn(log)

    def reconfigure(self, text: str) -> None:
        """Rewrite the configuration file, and have it reloaded."""
        self._write(text)
        self.process.send_signal(signal.SIGHUP)

    def stop(self) -> None:
        with uninterrupted():
            self._undo.close()

    def _build(self) -> None:
        self.start()

    def _spawn(self, log: IO[bytes]) -> "subprocess.Popen[bytes]":
        return spawn(self._undo, [*self._manager, *self._arguments], log, self.directory)

    def _write(self, text: str) -> None:
        (self.directory / "ppdc.yaml").write_text(text)

    def _answers(self) -> bool:
        if self.process.poll() is not None:
            raise UnavailableError(f"the controller stopped: {self.log[-2000:].strip()}")
        with suppress(UnavailableError):
            return bool(self.api.get("/status"))
        return False


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [listener.getsockname()[1] for listener in sockets]


def parse_address(text: str) -> tuple[str, int]:
    """HOST:PORT as an IPv4 address and a port. Open vSwitch may be built without a resolver."""
    host, _, port = text.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"the controller's address must be HOST:PORT, not {text!r}")
    try:
        return socket.gethostbyname(host), int(port)
    except (OSError, UnicodeError):
        raise InputError(f"the controller's host {host!r} has no IPv4 address") from None


def wait_ready(api: Client, timeout: float = 60, **counts: int) -> None:
    """Wait until the rules are live and the status shows these counts, such as `hosts=16`."""
    status: dict[str, Any] = {}

    def ready() -> bool:
        status.update(api.get("/status"))
        return status.items() >= {"ready": True, **counts}.items()

    try:
        wait_until(ready, f"the controller to be ready with {counts}", timeout)
    except UnavailableError as error:
        found = {key: status[key] for key in counts if key in status}
        why = f"; it has {found}" * bool(found) + f": {status.get('reason') or 'ready'}"
        raise UnavailableError(f"{error}{why}" if status else error) from None


def introduce(lab: EmulatedNetwork, api: Client, timeout: float = 60) -> None:
    """Wait until the controller has found the fabric, then make every host known to it."""
    wait_ready(api, timeout, **lab.size)
    lab.announce()
    wait_ready(api, timeout, hosts=len(lab.hosts))


def attach(lab: EmulatedNetwork, api: Client) -> str:
    """Introduce the lab to a controller that may not be there, and say how that went."""
    try:
        api.get("/status")
    except InputError:
        lab.announce()
        return f"Note: set {TOKEN_VARIABLE} for the lab to wait until the controller is ready."
    except UnavailableError as error:
        lab.announce()
        return f"Note: {error}. The switches keep trying; start {lab.CONTROLLER}."
    try:
        wait_until(lab.connected, "a switch to reach the controller's OpenFlow port", 15)
        introduce(lab, api, 15 + len(lab.switches) / 2)
    except UnavailableError as error:
        return f"Note: {error}."
    return "The controller is ready."
