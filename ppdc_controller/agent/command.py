"""The user's own program on the two ports, as the agent's configuration defines it."""

import json
import os
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Annotated

from pydantic import Field, model_validator

from ppdc_controller.agent.function import Carry, Function
from ppdc_controller.agent.sandbox import INSIDE, disable_offloads
from ppdc_controller.agent.system import run
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.schema import Name, Strict
from ppdc_controller.vnf.patience import stretched

_STEP_SECONDS = 4  # save and restore together must fit in the controller's patience
_Word = Annotated[str, Field(pattern=r"^[^\x00]*$", coerce_numbers_to_str=True)]
_Argv = Annotated[tuple[_Word, ...], Field(min_length=1)]


class Program(Strict):
    run: _Argv
    save: _Argv | None = None
    restore: _Argv | None = None
    probe: bool = True

    @model_validator(mode="after")
    def _both_or_neither(self) -> "Program":
        if bool(self.save) != bool(self.restore):
            raise ValueError("save and restore need each other")
        return self


class AgentConfig(Strict):
    programs: dict[Name, Program] = Field(default_factory=dict)


def last_words(output: IO[bytes]) -> str:
    output.seek(max(0, output.seek(0, os.SEEK_END) - 300))
    return " ".join(output.read().decode(errors="replace").split())


class SaveAndRestore(Carry):
    source: "Command"
    target: "Command"

    def begin(self) -> int:
        return self._pipe("copy")

    def hand_over(self) -> int:
        return self._pipe("final")

    def _pipe(self, phase: str) -> int:
        save, restore = self.source.definition.save, self.target.definition.restore
        if not (save and restore):
            return 0
        with tempfile.TemporaryFile() as state, tempfile.NamedTemporaryFile("w") as pairs:
            json.dump(self.scope.pairs, pairs)
            pairs.flush()
            variables = {"PPDC_PHASE": phase, "PPDC_PAIRS": pairs.name}
            self.source.execute("save", save, variables, stdout=state)
            size = state.seek(0, os.SEEK_END)
            os.lseek(state.fileno(), 0, os.SEEK_SET)
            self.target.execute("restore", restore, variables, stdin=state)
        self.source.state_bytes = size
        return size


class Command(Function):
    carry = SaveAndRestore

    def __init__(self, vnf: Vnf, folder: Path, outside: Sequence[str], definition: Program) -> None:
        super().__init__(vnf, folder, outside)
        self.definition, self.answers_probes = definition, definition.probe
        self._variables = {
            "PPDC_INGRESS": INSIDE[0],
            "PPDC_EGRESS": INSIDE[1],
            "PPDC_VNF": vnf.name,
            "PPDC_DIR": str(folder / "own"),
        }

    def program(self) -> tuple[Sequence[str], Mapping[str, str]]:
        return self.definition.run, self._variables

    def build(self) -> None:
        (self.folder / "own").mkdir()
        with self.sandbox.entered():
            run("ip", "link", "set", "lo", "up")
            for name in INSIDE:
                disable_offloads(name)  # the userspace datapath finishes no checksums

    def fingerprint(self) -> int:
        return 0  # the ruleset is the program's own business

    def execute(
        self,
        step: str,
        command: Sequence[str],
        variables: Mapping[str, str],
        stdin: IO[bytes] | int = subprocess.DEVNULL,
        stdout: IO[bytes] | int = subprocess.DEVNULL,
    ) -> None:
        with self.sandbox.entered(), tempfile.TemporaryFile() as errors:
            process = subprocess.Popen(
                ["nsenter", f"--pid=/proc/{self.sandbox.pid}/ns/pid_for_children", "--", *command],
                stdin=stdin,
                stdout=stdout,
                stderr=errors,
                env={**os.environ, **self._variables, **variables},
                start_new_session=True,
            )
            patience = stretched(_STEP_SECONDS)
            try:
                status = process.wait(patience)
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
                raise UnavailableError(f"{step} took more than {patience:g} s") from None
            if status:
                raise UnavailableError(f"{step} ended with status {status}: {last_words(errors)}")
