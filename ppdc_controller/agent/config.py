"""The file given to `ppdc agent --config`: the programs that `command` VNFs may run."""

from typing import Annotated

from pydantic import Field, model_validator

from ppdc_controller.model.schema import Name, Strict

_Word = Annotated[str, Field(pattern=r"^[^\x00]*$", coerce_numbers_to_str=True)]
_Argv = Annotated[tuple[_Word, ...], Field(min_length=1)]


class Program(Strict):
    run: _Argv
    save: _Argv | None = None
    restore: _Argv | None = None
    accept: _Argv | None = None
    connections: _Argv | None = None
    probe: bool = True

    @model_validator(mode="after")
    def _both_or_neither(self) -> "Program":
        if bool(self.save) != bool(self.restore):
            raise ValueError("save and restore need each other")
        if bool(self.accept) != bool(self.connections):
            raise ValueError("accept and connections need each other")
        return self


class AgentConfig(Strict):
    programs: dict[Name, Program] = Field(default_factory=dict)
