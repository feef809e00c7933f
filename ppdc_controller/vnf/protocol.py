"""What a controller and an agent exchange; see docs/reference/agent-protocol.md."""

import hashlib
import json
from collections.abc import Callable
from ipaddress import ip_address
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    StrictBool,
    WrapValidator,
    create_model,
)

from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.schema import FileName, Name, Strict
from ppdc_controller.vnf.allotment import ALLOTTED

VERSION = 1
MAX_CPU = 10_000  # cores; a larger limit is none
LOG_BYTES = 2**15  # the end of an instance's log that can be read
ENDED = "its process ended"  # a `fault`, and part of the error of a request that it fails
_Dpid = Annotated[str, Field(pattern=r"^[0-9a-fA-F]{16}$")]
_Addresses = tuple[Annotated[str, AfterValidator(lambda text: str(ip_address(text)))], ...]


class OneInstance(Strict):
    id: Name


_ALLOTTED_FIELDS: dict[str, Any] = {
    key: (int | None, Field(default=None, ge=values.start, lt=values.stop, strict=True))
    for key, values in ALLOTTED.items()
}
Start = create_model(
    "Start",
    __base__=OneInstance,
    dpid=(_Dpid, ...),
    vnf=(Vnf, ...),
    cpu=(float | None, Field(default=None, gt=0, le=MAX_CPU)),
    **_ALLOTTED_FIELDS,
)


class Reconfigure(OneInstance):
    vnf: Vnf


def function_digest(vnf: Vnf) -> str:
    return hashlib.sha256(json.dumps(vnf.function, sort_keys=True).encode()).hexdigest()[:16]


class Accept(OneInstance):
    accept: StrictBool


class _TwoInstances(Strict):
    source: Name
    target: Name
    pairs: tuple[tuple[_Addresses, _Addresses], ...] | None = None


class Transfer(_TwoInstances):
    peer: FileName | None = None  # the agent that has one of the two


class Mirror(Strict):
    source: Name  # the active instance
    target: Name
    peer: FileName | None = None


class Join(_TwoInstances):
    """From one agent to another, which then does its half of that `step`."""

    step: Literal["carry", "finish", "mirror"]
    yours: Literal["source", "target"]
    type: Name


class Done(BaseModel):
    """Answers ignore unknown keys, so another agent may add its own."""


class Started(BaseModel):
    ingress: int = Field(ge=1, le=0xFFFFFF00)
    egress: int = Field(ge=1, le=0xFFFFFF00)


class Transferred(BaseModel):
    bytes: int = Field(ge=0)


class Conntrack(BaseModel):
    entries: int = Field(ge=0)
    limit: int = Field(ge=0)  # 0 is none


def _or_none(value: Any, validate: Callable[[Any], Any]) -> Any:
    try:
        return validate(value)
    except ValueError:
        return None


class MirrorStatus(BaseModel):
    """How well a standby follows its active instance."""

    active: str
    state: Literal["copying", "in_step", "behind"]


class InstanceStatus(BaseModel):
    model_config = ConfigDict(extra="allow")  # for the keys of its allotment

    id: str
    healthy: bool
    state_bytes: int = Field(default=0, ge=0, le=2**60)
    connections: int = Field(default=0, ge=0)
    accepting: bool = True
    name: Any = None
    # For a controller that could not store them. Another agent may mean other things by these keys.
    dpid: Annotated[_Dpid | None, WrapValidator(_or_none)] = None
    ports: Annotated[tuple[int, int] | None, WrapValidator(_or_none)] = None
    function: Annotated[str | None, WrapValidator(_or_none)] = None  # if it takes `reconfigure`
    fault: Any = None
    exit_status: int | None = None  # negative for a signal
    check_error: str | None = None
    passes_probes: bool | None = None
    mirror: Annotated[MirrorStatus | None, WrapValidator(_or_none)] = None
    conntrack: Conntrack | None = None
    dead_backends: dict[str, list[str]] = {}


class InstanceCounters(BaseModel):
    packets_in: int | None = None
    packets_out: int | None = None
    bytes_in: int | None = None
    bytes_out: int | None = None
    connections: int | None = None
    conntrack: Conntrack | None = None
    conntrack_drops: int | None = None
    rules: dict[str, int] = {}  # packets, by a firewall's rule or a balancer's backend
    dead_backends: dict[str, list[str]] = {}
    draining: dict[str, int] = {}  # the connections that each such backend has left
    error: str | None = None


class Counted(BaseModel):
    instances: dict[str, InstanceCounters]


class Logged(BaseModel):
    text: str


class Listed(BaseModel):
    instances: list[InstanceStatus]
    switches: list[_Dpid] | None = None  # None: all, and it hands no state to another agent


class Described(BaseModel):
    """The answer to `list` with every key kept."""

    instances: list[dict[str, Any]]


class Served(Described):
    switches: list[str]


class Flows(BaseModel):
    flows: list[dict[str, Any]]
