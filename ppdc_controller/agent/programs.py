"""The agent's file, which is read again for each instance that runs a program."""

import os
import shutil
from pathlib import Path

from ppdc_controller.agent.config import AgentConfig, Program
from ppdc_controller.agent.runtime.container import require_image
from ppdc_controller.formats.config import load_yaml
from ppdc_controller.model.errors import InputError, UnavailableError


class Programs:
    def __init__(self, path: Path | None) -> None:
        self._path = path.absolute() if path else None

    def check_all(self) -> None:
        for name, program in self._read().items():
            require_runnable(name, program)

    def get(self, name: str) -> Program:
        """As it is defined now. An instance keeps its definition, so edits do not reach it."""
        try:
            programs = self._read()
        except InputError as error:
            raise InputError(f"the agent cannot use its --config: {error}") from None
        if name not in programs:
            known = ", ".join(programs) or "none"
            raise InputError(f"the agent's --config has no program {name!r}; it has {known}")
        require_runnable(name, programs[name])
        return programs[name]

    def _read(self) -> dict[str, Program]:
        return load_yaml(self._path, AgentConfig).programs if self._path else {}


def require_runnable(name: str, program: Program) -> None:
    """The commands inside an image cannot be seen from here."""
    if program.image:
        try:
            require_image(program.image)
        except UnavailableError as error:
            raise UnavailableError(f"programs.{name}: {error}") from None
        for path in program.files.values():
            if not os.path.exists(path):
                raise InputError(f"programs.{name}: there is no file {path}")
        return
    hooks = program.save, program.restore, program.accept, program.connections
    for command in (program.run, *hooks):
        if command and not shutil.which(command[0], path=program.env.get("PATH")):
            raise InputError(f"programs.{name}: {command[0]!r} is not an executable")
