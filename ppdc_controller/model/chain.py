"""Service chains: the VNFs that traffic must pass, in order."""

import operator
from collections.abc import Iterable
from itertools import accumulate
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field, create_model, model_validator

from ppdc_controller.model.match import Match
from ppdc_controller.model.placement import Slot
from ppdc_controller.model.schema import Bandwidth, Bytes, Name, Strict, SwitchName, require_unique
from ppdc_controller.model.vnf_types import TYPES
from ppdc_controller.model.vnf_types.base import VnfType

DEFAULT_CHAIN = "default"
MAX_VNFS = 64
MAX_REPLICAS = 1024

_TYPE_KEYS = {key: field for each in TYPES.values() for key, field in each.model_fields.items()}

if TYPE_CHECKING:

    class _Typed(Strict):
        name: Name
        type: str = "waypoint"
else:
    # A VNF is written and stored as one flat mapping, with every type's keys.
    _Typed = create_model(
        "_Typed",
        __base__=Strict,
        name=(Name, ...),
        type=(Literal[tuple(TYPES)], "waypoint"),
        **{key: (field.annotation, field) for key, field in _TYPE_KEYS.items()},
    )


class Vnf(_Typed):
    size: Bytes | None = None
    traffic_ratio: float = Field(default=1.0, ge=1e-4, le=1e3)  # bytes out per byte in
    throughput: Bandwidth | None = None  # what one instance can take in, both directions together
    switches: tuple[SwitchName, ...] | None = Field(default=None, min_length=1)  # None: any
    on_failure: Literal["drop", "bypass"] = "drop"
    transfer_state: bool = True

    @model_validator(mode="after")
    def _keys_fit_the_type(self) -> "Vnf":
        for key, field in _TYPE_KEYS.items():
            if getattr(self, key) != field.default and key not in TYPES[self.type].model_fields:
                owners = (name for name, each in TYPES.items() if key in each.model_fields)
                raise ValueError(f"{key} needs type: {' or '.join(owners)}")
        self.behaviour.check()
        return self

    @property
    def behaviour(self) -> VnfType:
        """This VNF's type, filled in with its keys."""
        kind = TYPES[self.type]
        return kind.model_construct(**{key: getattr(self, key) for key in kind.model_fields})

    @property
    def function(self) -> dict[str, Any]:
        """What an instance does, as JSON. A change here takes a new instance."""
        return self.model_dump(
            mode="json", include={"name", "type", *_TYPE_KEYS}, exclude_defaults=True
        )

    @property
    def stateful(self) -> bool:
        return self.type != "waypoint"

    def takes_state_from(self, other: "Vnf") -> bool:
        mine, theirs = ((vnf.type, vnf.behaviour.program_name("")) for vnf in (self, other))
        return self.stateful and self.transfer_state and mine == theirs


def _bare_name(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


_VnfOrName = Annotated[Vnf, BeforeValidator(_bare_name, json_schema_input_type=Vnf | Name)]


class Chain(Strict):
    name: Name = DEFAULT_CHAIN
    match: Match = Match()
    vnfs: tuple[_VnfOrName, ...] = Field(min_length=1, max_length=MAX_VNFS)
    symmetric: bool = False
    replicas: int = Field(default=1, ge=1, le=MAX_REPLICAS, strict=True)

    @model_validator(mode="after")
    def _distinct(self) -> "Chain":
        require_unique((vnf.name for vnf in self.vnfs), "VNFs are named")
        return self

    @property
    def shape(self) -> tuple[tuple[str, str], ...]:
        """Instances of chains with different shapes must not share a packet."""
        return tuple((vnf.name, vnf.type) for vnf in self.vnfs)

    @property
    def stateful(self) -> bool:
        return any(vnf.stateful for vnf in self.vnfs)

    @property
    def directions(self) -> tuple[bool, ...]:
        """The values that `reply` takes for this chain's traffic."""
        return (False, True) if self.symmetric else (False,)

    def volumes(self, reply: bool = False) -> list[float]:
        """Bytes on each of the n + 1 legs per byte sent, listed from the client's end."""
        step = -1 if reply else 1
        ratios = [vnf.traffic_ratio for vnf in self.vnfs[::step]]
        return list(accumulate(ratios, operator.mul, initial=1.0))[::step]

    def slots(self, replica: int = 0) -> list[Slot]:
        return [Slot(self.name, replica, vnf.name) for vnf in self.vnfs]


class TrafficClass(NamedTuple):
    """One direction of a chain, and the packets that it claims."""

    chain: Chain
    reply: bool
    match: Match


def traffic_classes(chains: Iterable[Chain]) -> list[TrafficClass]:
    """In the order that they are tried: the first match wins."""
    return [
        TrafficClass(chain, reply, chain.match.reversed() if reply else chain.match)
        for chain in chains
        for reply in chain.directions
    ]


def waypoints(count: int) -> Chain:
    """The default chain, with the VNFs f1 to f<count>."""
    return Chain(vnfs=tuple(Vnf(name=f"f{j + 1}") for j in range(count)))
