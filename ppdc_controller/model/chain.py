"""Service chains: the VNFs that traffic must pass, in order."""

from typing import Any, Literal

from pydantic import Field, model_validator

from ppdc_controller.model.match import Match
from ppdc_controller.model.placement import Slot
from ppdc_controller.model.schema import Bytes, Name, Rate, Strict, require_unique

DEFAULT_CHAIN = "default"
MAX_VNFS = 64


_OWN_KEYS = {"deny": "firewall", "rate": "limiter", "program": "command"}


class Vnf(Strict):
    name: Name
    type: Literal["waypoint", "firewall", "monitor", "limiter", "command"] = "waypoint"
    deny: tuple[Match, ...] = Field(default=(), max_length=1000)
    rate: Rate | None = None
    program: Name | None = None  # an entry of the agent's configuration; by default `name`
    size: Bytes | None = None
    on_failure: Literal["drop", "bypass"] = "drop"
    transfer_state: bool = True

    @model_validator(mode="before")
    @classmethod
    def _bare_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _keys_fit_the_type(self) -> "Vnf":
        for key, kind in _OWN_KEYS.items():
            if getattr(self, key) and self.type != kind:
                raise ValueError(f"{key} needs type: {kind}")
        if self.type == "limiter" and self.rate is None:
            raise ValueError("a limiter needs a rate, such as 1MB/s")
        return self

    @property
    def function(self) -> dict[str, Any]:
        """What an instance does, as JSON. A change here takes a new instance."""
        return self.model_dump(
            mode="json", include={"name", "type", *_OWN_KEYS}, exclude_defaults=True
        )

    @property
    def stateful(self) -> bool:
        return self.type != "waypoint"

    def takes_state_from(self, other: "Vnf") -> bool:
        same = (self.type, self.program) == (other.type, other.program)
        return self.stateful and self.transfer_state and same


class Chain(Strict):
    name: Name = DEFAULT_CHAIN
    vnfs: tuple[Vnf, ...] = Field(min_length=1, max_length=MAX_VNFS)

    @model_validator(mode="after")
    def _distinct(self) -> "Chain":
        require_unique((vnf.name for vnf in self.vnfs), "VNFs are named")
        return self

    @property
    def shape(self) -> tuple[tuple[str, str], ...]:
        """Instances of chains with different shapes must not share a packet."""
        return tuple((vnf.name, vnf.type) for vnf in self.vnfs)

    def slots(self, replica: int = 0) -> list[Slot]:
        return [Slot(self.name, replica, vnf.name) for vnf in self.vnfs]


def waypoints(count: int) -> Chain:
    """The default chain, with the VNFs f1 to f<count>."""
    return Chain(vnfs=tuple(Vnf(name=f"f{j + 1}") for j in range(count)))
