"""The file given to `ppdc agent --config`: the programs that `command` VNFs may run."""

import os
from typing import Annotated

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from ppdc_controller.model.schema import FileName, Name, SecondsOrZero, Strict

_Word = Annotated[str, Field(pattern=r"^[^\x00]*$", coerce_numbers_to_str=True)]
_Argv = Annotated[tuple[_Word, ...], Field(min_length=1)]
_Image = Annotated[str, Field(pattern=r"^[A-Za-z0-9][\w.:/@-]*$")]
_Variable = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]
_Line = Annotated[str, Field(pattern=r"^[^\x00\r\n]*$", coerce_numbers_to_str=True)]
_Capability = Annotated[str, Field(pattern=r"^[A-Z_]+$")]
_LONGEST_GRACE = 5  # a stop must fit in the controller's `agent_timeout`


def _mountable(path: str) -> str:
    if not os.path.isabs(path):
        raise ValueError(f"{path!r} must be an absolute path")
    if ":" in path:
        raise ValueError(f"podman cannot mount {path!r}, which has a colon")
    return path


def _beside_the_file(path: str, info: ValidationInfo) -> str:
    return os.path.join(info.context["folder"], path) if info.context else path


_Inside = Annotated[FileName, AfterValidator(_mountable)]
_Outside = Annotated[FileName, AfterValidator(_beside_the_file), AfterValidator(_mountable)]


class Program(Strict):
    run: _Argv | None = None  # None: the image's own command
    image: _Image | None = None
    files: dict[_Inside, _Outside] = Field(default_factory=dict)
    capabilities: tuple[_Capability, ...] = ()
    env: dict[_Variable, _Line] = Field(default_factory=dict)
    grace: SecondsOrZero = 2.0
    save: _Argv | None = None
    restore: _Argv | None = None
    accept: _Argv | None = None
    connections: _Argv | None = None
    probe: bool = True

    @model_validator(mode="after")
    def _can_run(self) -> "Program":
        if not (self.run or self.image):
            raise ValueError("a program needs run or image")
        for key in ("files", "capabilities"):
            if getattr(self, key) and not self.image:
                raise ValueError(f"{key} needs image")
        if self.grace > _LONGEST_GRACE:
            raise ValueError(f"grace is at most {_LONGEST_GRACE}s; connections finish in `drain`")
        return self

    @model_validator(mode="after")
    def _both_or_neither(self) -> "Program":
        if bool(self.save) != bool(self.restore):
            raise ValueError("save and restore need each other")
        if bool(self.accept) != bool(self.connections):
            raise ValueError("accept and connections need each other")
        return self


class AgentConfig(Strict):
    programs: dict[Name, Program] = Field(default_factory=dict)
