"""The configuration, with its defaults."""

import re
from collections.abc import Iterable
from ipaddress import IPv4Address
from typing import TYPE_CHECKING, Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from ppdc_controller.model.algorithms import (
    ALGORITHMS,
    DEFAULT_ALGORITHM,
    DEFAULT_POLICY,
    POLICIES,
    beside,
    require_spec,
)
from ppdc_controller.model.chain import Chain, Vnf, check_addresses, waypoints
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.schema import (
    Bandwidth,
    Bytes,
    Cores,
    Delay,
    FileName,
    Name,
    Seconds,
    SecondsOrZero,
    Strict,
    SwitchName,
    require_unique,
    unless_default,
)

MAX_CHAINS = 128
DEFAULT_SIZE = 1e6
"""Bytes that a move is charged besides the state, so that a trickle of traffic moves nothing."""

# All that a request may name, since a request must never load code.
if TYPE_CHECKING:
    BuiltInAlgorithm = str
else:
    BuiltInAlgorithm = Literal[tuple(ALGORITHMS)]


class PlannerConfig(Strict):
    algorithm: str = DEFAULT_ALGORITHM
    policy: str = DEFAULT_POLICY
    period: Seconds = 10.0
    horizon: Seconds = 60.0
    time_limit: Seconds = 2.0
    min_gain: float = Field(default=0.02, ge=0, lt=1)
    mu: float | None = Field(default=None, ge=0, le=1e18)
    memory: SecondsOrZero = 3600.0
    max_utilization: float = Field(default=0.8, gt=0, le=1)
    memory_limit: Annotated[Bytes, Field(ge=1e8)] = 2e9

    @field_validator("algorithm", "policy")
    @classmethod
    def _names_code(cls, spec: str, info: ValidationInfo) -> str:
        require_spec(spec, ALGORITHMS if info.field_name == "algorithm" else POLICIES)
        return beside(spec, info.context["folder"]) if info.context else spec

    def mu_of(self, vnf: Vnf, state_bytes: float = 0) -> float:
        """The rate that a move must save, per unit of distance, to pay within the horizon."""
        if self.mu is not None:
            return self.mu
        return (DEFAULT_SIZE + state_bytes if vnf.size is None else vnf.size) / self.horizon


_Capacity = Annotated[int, Field(ge=0, le=10**6, strict=True)]


class SwitchesConfig(Strict):
    # By switch name; the key `default` stands for the rest.
    capacity: _Capacity | dict[SwitchName, _Capacity] = 1
    exclude: tuple[SwitchName, ...] = ()
    cpu: Cores | dict[SwitchName, Cores] | None = unless_default(None)  # None: unlimited


class LinkConfig(Strict):
    between: tuple[SwitchName, SwitchName]
    # Forwarding needs every link to bring a packet measurably closer.
    weight: float | None = Field(default=None, ge=1e-3, le=1e6)
    bandwidth: Bandwidth | None = None
    delay: Delay | None = unless_default(None)

    @model_validator(mode="after")
    def _says_something(self) -> "LinkConfig":
        if self.weight is None and self.bandwidth is None and self.delay is None:
            raise ValueError("a link needs a weight, a bandwidth or a delay")
        return self


def _ipv4(text: str) -> str:
    try:
        return str(IPv4Address(text.strip()))
    except ValueError:
        raise ValueError(f"expected an IPv4 address, not {text!r}") from None


class FabricConfig(Strict):
    bandwidth: Bandwidth | None = None  # of each link between switches, each way
    delay: Delay | None = unless_default(None)  # of each link between switches, one way
    weights: Literal["hops", "delay"] = "hops"
    ipv6: bool = False  # off by default, or it would pass by matches and denials on IPv4 prefixes
    dhcp_servers: tuple[Annotated[str, AfterValidator(_ipv4)], ...] = Field(
        default=(), max_length=16
    )


class LimitsConfig(Strict):
    hosts: int = Field(default=16_384, ge=2, le=10**6, strict=True)
    flows: int = Field(default=200_000, ge=1, le=10**7, strict=True)
    packet_ins: int = Field(default=500, ge=10, le=10**6, strict=True)  # a second, for each switch


class ApiConfig(Strict):
    token: str | None = Field(default=None, pattern=r"^[!-~]+$", repr=False)


_Url = Annotated[str, Field(pattern=r"^https?://[^\s/?#@]+/?$")]


class ClusterConfig(Strict):
    etcd: tuple[_Url, ...] = Field(min_length=1, max_length=16)
    name: Name = "ppdc"  # the prefix of its keys
    advertise: _Url | None = None  # where others reach this controller's REST
    ca: FileName | None = None
    cert: FileName | None = None
    key: FileName | None = None
    compact: bool = Field(default=True, strict=True)  # etcd's history, which is shared by all keys

    @model_validator(mode="after")
    def _usable(self) -> "ClusterConfig":
        for url in filter(None, (*self.etcd, self.advertise)):
            try:
                if not urlsplit(url).hostname or urlsplit(url).port == 0:
                    raise ValueError
            except ValueError:
                raise ValueError(f"{url} has no valid host and port") from None
        if bool(self.cert) != bool(self.key):
            raise ValueError("`cert` and `key` go together")
        if (self.ca or self.cert) and not all(url.startswith("https:") for url in self.etcd):
            raise ValueError("with `ca` or `cert`, every address in `etcd` must begin with https")
        return self


def _agent(address: str) -> str:
    if "://" in address and not re.fullmatch(r"tls://(\[[0-9a-fA-F:]+\]|[\w.-]+):\d{1,5}", address):
        raise ValueError(f"expected a socket's path or tls://HOST:PORT, not {address!r}")
    if "://" in address and not 0 < int(address.rpartition(":")[2]) < 2**16:
        raise ValueError(f"the port of {address} is not from 1 to 65535")
    return address


class Config(Strict):
    chains: tuple[Chain, ...] = Field(default=(waypoints(3),), max_length=MAX_CHAINS)
    planner: PlannerConfig = PlannerConfig()
    switches: SwitchesConfig = SwitchesConfig()
    fabric: FabricConfig = FabricConfig()
    links: tuple[LinkConfig, ...] = ()
    agent: FileName | None = None
    agents: tuple[Annotated[FileName, AfterValidator(_agent)], ...] = Field(
        default=(), max_length=1024
    )
    agent_tls: FileName | None = None  # the folder of the certificates
    agent_timeout: Seconds = 10.0
    state: FileName | None = None
    record: FileName | None = None
    cluster: ClusterConfig | None = None
    limits: LimitsConfig = LimitsConfig()
    api: ApiConfig = ApiConfig()

    @field_validator("chains")
    @classmethod
    def _one_name_each(cls, chains: tuple[Chain, ...]) -> tuple[Chain, ...]:
        require_unique((chain.name for chain in chains), "chains are named")
        check_addresses(chains)
        return chains

    @field_validator("links")
    @classmethod
    def _one_weight_each(cls, links: tuple[LinkConfig, ...]) -> tuple[LinkConfig, ...]:
        require_unique((" and ".join(sorted(link.between)) for link in links), "links are between")
        return links

    @model_validator(mode="after")
    def _one_store(self) -> "Config":
        if self.state and self.cluster:
            raise ValueError("a cluster keeps its state in etcd; remove `state` or `cluster`")
        return self

    @model_validator(mode="after")
    def _agents_can_be_called(self) -> "Config":
        require_unique(self.all_agents, "agents are at")
        if self.agent and "://" in self.agent:
            raise ValueError(f"`agent` takes a socket's path; list {self.agent} under `agents`")
        if self.agent_tls is None and any("://" in address for address in self.agents):
            raise ValueError(
                "an agent at tls:// needs `agent_tls`: the folder that `ppdc certificates` wrote"
            )
        return self

    @property
    def all_agents(self) -> tuple[str, ...]:
        return (self.agent, *self.agents) if self.agent else self.agents

    @property
    def may_share(self) -> bool:
        """Whether VNFs share switches where they must: no chain and no capacity was asked for."""
        return not (
            "chains" in self.model_fields_set or "capacity" in self.switches.model_fields_set
        )

    def with_chains(self, chains: Iterable[Chain]) -> "Config":
        if (chains := tuple(chains)) == self.chains:
            return self  # a copy would count the default chain as asked for
        changed = self.model_copy(update={"chains": chains})
        if len(changed.chains) > MAX_CHAINS:
            raise InputError(f"there can be at most {MAX_CHAINS} chains")
        try:
            self._one_name_each(changed.chains)
        except ValueError as error:
            raise InputError(str(error)) from None
        return changed

    def require_agent(self) -> None:
        """Planning needs none, so only the live controller asks."""
        for vnf in (vnf for chain in self.chains for vnf in chain.vnfs):
            if vnf.type != "waypoint" and not self.all_agents:
                raise InputError(
                    f"{vnf.name} has type {vnf.type}, which needs the key `agent`: "
                    "the socket of a running `ppdc agent`"
                )
