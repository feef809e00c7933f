"""`ppdc agent` as a child of the lab."""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

from ppdc_controller.lab.system import Resource, spawn, wait_until
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.vnf.client import AgentClient
from ppdc_controller.vnf.driver import DriverError


def has_crashed(agent: "subprocess.Popen[bytes] | None") -> bool:
    """Its instances then run on, until another agent adopts them and is stopped."""
    return agent is not None and agent.returncode not in (None, 0, 2)


class AgentProcess(Resource):
    """Starts an agent on `socket`, unless one answers there. Enter it once Open vSwitch runs."""

    def __init__(self, socket: Path, config: Path | None = None) -> None:
        super().__init__()
        self.socket = socket
        self.process: subprocess.Popen[bytes] | None = None
        self._config = config

    def __str__(self) -> str:
        if self.process:
            return f"VNF agent: {self.socket}"
        ignored = f", so {self._config} is not read" if self._config else ""
        return f"VNF agent: {self.socket}, already running{ignored}"

    def start(self, undo: ExitStack | None = None) -> None:
        """Return once it answers."""
        undo = undo or self._undo
        command = [sys.executable, "-m", "ppdc_controller.cli", "agent", f"--socket={self.socket}"]
        if self._config:
            command.append(f"--config={self._config}")
        log = undo.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        process = self.process = spawn(undo, command, log)
        wait_until(lambda: process.poll() is not None or self._answers(), "the agent to start")
        if process.poll() is not None:
            log.seek(0)
            why = log.read().decode(errors="replace").strip()
            raise UnavailableError(f"the agent did not start: {why[-2000:]}")
        _give_to_sudo_group(self.socket)

    def _build(self) -> None:
        if not self._answers():
            self._make_folders()
            self._undo.callback(self._clear_up_after_crash)
            self.start()

    def _clear_up_after_crash(self) -> None:
        if has_crashed(self.process) and not self._answers():
            with suppress(UnavailableError), ExitStack() as undo:
                self.start(undo)

    def _answers(self) -> bool:
        try:
            AgentClient(self.socket).instances()
        except DriverError:
            return False
        return True

    def _make_folders(self) -> None:
        for folder in reversed(self.socket.parents):
            if not folder.is_dir():
                try:
                    folder.mkdir()
                except OSError as error:
                    raise InputError(f"cannot create {folder}: {error.strerror}") from None
                self._undo.callback(_remove_if_empty, folder)
                folder.chmod(0o755)  # whatever the umask: the socket's own mode guards it


def _give_to_sudo_group(socket: Path) -> None:
    """Give the socket to the group of whoever ran sudo, so that their controller needs no root."""
    if (group := os.environ.get("SUDO_GID", "")).isdecimal():
        os.chown(socket, -1, int(group), follow_symlinks=False)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
