"""A program's state: what its `save` prints and its `restore` reads."""

import json
import os
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from typing import IO

from ppdc_controller.agent.running import RunningVnf
from ppdc_controller.agent.state.transfer import StateTransfer
from ppdc_controller.agent.system import last_words
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.timeouts import stretched

_STEP_SECONDS = 4  # save and restore together must fit in the controller's `agent_timeout`


class SaveAndRestore(StateTransfer):
    def begin(self) -> int:
        return self._pipe("copy")

    def hand_over(self) -> int:
        return self._pipe("final")

    def _pipe(self, phase: str) -> int:
        old, new = self.source.record.program, self.target.record.program
        if not (old and old.save and new and new.restore):
            return 0
        with tempfile.TemporaryFile() as state, tempfile.NamedTemporaryFile("w") as pairs:
            json.dump(self.traffic.pairs, pairs)
            pairs.flush()
            variables = {"PPDC_PHASE": phase, "PPDC_PAIRS": pairs.name}
            _execute(self.source, "save", old.save, variables, stdout=state)
            size = state.seek(0, os.SEEK_END)
            os.lseek(state.fileno(), 0, os.SEEK_SET)
            _execute(self.target, "restore", new.restore, variables, stdin=state)
        self.source.state_bytes = size
        return size


def _execute(
    vnf: RunningVnf,
    step: str,
    command: Sequence[str],
    variables: Mapping[str, str],
    stdin: IO[bytes] | int = subprocess.DEVNULL,
    stdout: IO[bytes] | int = subprocess.DEVNULL,
) -> None:
    with vnf.sandbox.entered(), tempfile.TemporaryFile() as errors:
        process = subprocess.Popen(
            ["nsenter", f"--pid=/proc/{vnf.sandbox.pid}/ns/pid_for_children", "--", *command],
            stdin=stdin,
            stdout=stdout,
            stderr=errors,
            env={**os.environ, **vnf.environment, **variables},
            start_new_session=True,
        )
        timeout = stretched(_STEP_SECONDS)
        try:
            status = process.wait(timeout)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            raise UnavailableError(f"{step} took more than {timeout:g} s") from None
        if status:
            raise UnavailableError(f"{step} ended with status {status}: {last_words(errors)}")
