"""The user's program, and the hooks that the agent's configuration gives it."""

import os
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from typing import IO

from ppdc_controller.agent.config import Program
from ppdc_controller.agent.runtime.process import Runtime
from ppdc_controller.agent.runtime.sandbox import Sandbox
from ppdc_controller.agent.system import last_words
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.vnf_type import INSIDE
from ppdc_controller.vnf.timeouts import stretched

_HOOK_SECONDS = 4  # two hooks together must fit in the controller's `agent_timeout`


class UserProgram(Runtime):
    @property
    def program(self) -> Program:
        assert self.record.program
        return self.record.program

    def command(self) -> Sequence[str]:
        return self.program.run

    def environment(self) -> Mapping[str, str]:
        return {
            "PPDC_INGRESS": INSIDE[0],
            "PPDC_EGRESS": INSIDE[1],
            "PPDC_VNF": self.record.vnf.name,
            "PPDC_DIR": str(self.folder / "own"),
        }

    def launch(self, sandbox: Sandbox) -> None:
        (self.folder / "own").mkdir()
        sandbox.release()

    def accept(self, sandbox: Sandbox, accept: bool) -> None:
        self.hook(sandbox, "accept", {"PPDC_ACCEPT": "true" if accept else "false"})

    def connections(self, sandbox: Sandbox) -> int:
        with tempfile.TemporaryFile() as output:
            self.hook(sandbox, "connections", {}, stdout=output)
            output.seek(0)
            printed = output.read(18).strip()
        if not printed.isdigit():
            raise UnavailableError(f"connections must print a whole number, not {printed!r}")
        return int(printed)

    def hook(
        self,
        sandbox: Sandbox,
        name: str,
        variables: Mapping[str, str],
        stdin: IO[bytes] | int = subprocess.DEVNULL,
        stdout: IO[bytes] | int = subprocess.DEVNULL,
    ) -> None:
        command = getattr(self.program, name)
        with sandbox.entered(), tempfile.TemporaryFile() as errors:
            process = subprocess.Popen(
                ["nsenter", f"--pid=/proc/{sandbox.pid}/ns/pid_for_children", "--", *command],
                stdin=stdin,
                stdout=stdout,
                stderr=errors,
                env={**os.environ, **self.environment(), **variables},
                start_new_session=True,
            )
            timeout = stretched(_HOOK_SECONDS)
            try:
                status = process.wait(timeout)
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
                raise UnavailableError(f"{name} took more than {timeout:g} s") from None
            if status:
                raise UnavailableError(f"{name} ended with status {status}: {last_words(errors)}")
