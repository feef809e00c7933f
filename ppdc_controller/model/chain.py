"""Service chains: the VNFs that traffic must pass, in order."""

from typing import Any

from pydantic import Field, model_validator

from ppdc_controller.model.placement import Slot
from ppdc_controller.model.schema import Bytes, Name, Strict, require_unique

DEFAULT_CHAIN = "default"
MAX_VNFS = 64


class Vnf(Strict):
    name: Name
    size: Bytes | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value


class Chain(Strict):
    name: Name = DEFAULT_CHAIN
    vnfs: tuple[Vnf, ...] = Field(min_length=1, max_length=MAX_VNFS)

    @model_validator(mode="after")
    def _distinct(self) -> "Chain":
        require_unique((vnf.name for vnf in self.vnfs), "VNFs are named")
        return self

    def slots(self, replica: int = 0) -> list[Slot]:
        return [Slot(self.name, replica, vnf.name) for vnf in self.vnfs]


def waypoints(count: int) -> Chain:
    """The default chain, with the VNFs f1 to f<count>."""
    return Chain(vnfs=tuple(Vnf(name=f"f{j + 1}") for j in range(count)))
