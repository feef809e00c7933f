"""The user's program, and the hooks that the agent's configuration gives it."""

import os
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import IO

from ppdc_controller.agent.config import Program
from ppdc_controller.agent.runtime.container import Container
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

    @cached_property
    def container(self) -> Container | None:
        return Container(self.folder, self.program) if self.program.image else None

    @property
    def own_folder(self) -> Path:
        """PPDC_DIR, which has the same path inside a container."""
        return self.folder / "own"

    def command(self) -> Sequence[str]:
        if self.container:
            attach = self.record.vnf.behaviour.attachment() or "wire"
            return self.container.command(attach, self.own_folder, self.environment())
        assert self.program.run
        return self.program.run

    def environment(self) -> Mapping[str, str]:
        return {
            **self.program.env,
            "PPDC_INGRESS": INSIDE[0],
            "PPDC_EGRESS": INSIDE[1],
            "PPDC_VNF": self.record.vnf.name,
            "PPDC_DIR": str(self.own_folder),
        }

    def create_sandbox(self, log: Path, *, outer: bool = False) -> Sandbox:
        self.own_folder.mkdir()
        if self.container:  # podman makes the other namespaces
            self.own_folder.chmod(0o1777)  # for the image's user; outside, only root reaches it
            return Sandbox.create(self.command(), {}, log, own_pids=False, outer=outer)
        return Sandbox.create(self.command(), self.environment(), log, own_proc=True, outer=outer)

    def launch(self, sandbox: Sandbox) -> None:
        sandbox.release()
        if self.container:
            self.container.wait_until_created(sandbox)

    def terminate(self, sandbox: Sandbox) -> None:
        if self.program.grace:
            sandbox.terminate(self.program.grace, own_pids=not self.container)

    def clean_up(self) -> None:
        if self.container:
            self.container.remove()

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
        if self.container:
            command, variables = self.container.inside(command, variables), {}
        else:
            proc = f"/proc/{sandbox.pid}"
            spaces = f"--pid={proc}/ns/pid_for_children", f"--mount={proc}/ns/mnt"
            command = ["nsenter", *spaces, f"--wd={proc}/cwd", "--", *command]
            variables = {**self.environment(), **variables}
        with sandbox.entered(), tempfile.TemporaryFile() as errors:
            process = subprocess.Popen(
                command,
                stdin=stdin,
                stdout=stdout,
                stderr=errors,
                env={**os.environ, **variables},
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
