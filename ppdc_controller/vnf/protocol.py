"""The requests and answers between a controller and an agent, as docs/vnfs.md describes them."""

from ipaddress import ip_address
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, Field, StrictBool

from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.schema import Name, Strict

VERSION = 1
_Addresses = tuple[Annotated[str, AfterValidator(lambda text: str(ip_address(text)))], ...]


class OneInstance(Strict):
    id: Name


class Start(OneInstance):
    dpid: str = Field(pattern=r"^[0-9a-fA-F]{16}$")
    vnf: Vnf


class Accept(OneInstance):
    accept: StrictBool


class Transfer(Strict):
    source: Name
    target: Name
    pairs: tuple[tuple[_Addresses, _Addresses], ...] | None = None


class Done(BaseModel):
    """Answers ignore unknown keys, so another agent may add its own."""


class Started(BaseModel):
    ingress: int = Field(ge=1, le=0xFFFFFF00)
    egress: int = Field(ge=1, le=0xFFFFFF00)


class Transferred(BaseModel):
    bytes: int = Field(ge=0)


class InstanceStatus(BaseModel):
    id: str
    healthy: bool
    state_bytes: int = Field(default=0, ge=0, le=2**60)
    connections: int = Field(default=0, ge=0)
    accepting: bool = True


class Listed(BaseModel):
    instances: list[InstanceStatus]


class Described(BaseModel):
    """The answer to `list` with every key kept."""

    instances: list[dict[str, Any]]


class Flows(BaseModel):
    flows: list[dict[str, Any]]
