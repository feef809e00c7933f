"""The shapes of requests, which are validated, and of answers, which OpenAPI describes."""

import re
from typing import Literal

from pydantic import BaseModel, Field, StrictBool

from ppdc_controller.api.usage_schemas import RefusedChain, UsageReport
from ppdc_controller.api.vnf_schemas import VnfHealth, VnfStandby
from ppdc_controller.control.decide.decision import Action
from ppdc_controller.control.events import Transition
from ppdc_controller.control.maintenance import MaintenanceState
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import BuiltInAlgorithm
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.match import Match, Prefix
from ppdc_controller.model.placement import Placement, Slot
from ppdc_controller.model.schema import NAME_PATTERN, NAME_RULE, Strict


class ReplanRequest(Strict):
    dry_run: StrictBool = False
    mu: float | None = Field(default=None, ge=0, le=1e18, strict=True)
    algorithm: BuiltInAlgorithm | None = None


class MoveRequest(Strict):
    vnf: str
    switch: str
    chain: str | None = Field(default=None, description="Needed if several have such a VNF.")
    replica: int | None = Field(default=None, ge=0, strict=True, description="Likewise.")
    dry_run: StrictBool = False


class PlacementRecord(Strict):
    chain: str = "default"
    replica: int = Field(default=0, ge=0, strict=True)
    vnf: str
    switch: str


class PlacementRequest(Strict):
    placement: list[PlacementRecord] = Field(min_length=1)
    # Ignored; accepted so that the answer to GET can be sent back as it is.
    communication_cost: float | None = None

    def to_placement(self) -> Placement:
        placement: dict[Slot, str] = {}
        for record in self.placement:
            slot = Slot(record.chain, record.replica, record.vnf)
            if slot in placement:
                raise InputError(f"the placement names {record.vnf} twice")
            placement[slot] = record.switch
        return placement


class TraceQuery(Match):
    """With `chain`, the flow is taken to be in that chain whatever its protocol and ports."""

    src: Prefix
    dst: Prefix
    chain: str | None = None
    reply: bool = False
    via: Prefix | None = Field(default=None, description="The gateway that the flow passes.")


class OverviewQuery(BaseModel):
    """The flows between these two are listed even if they are not among the fastest."""

    src: str | None = None
    dst: str | None = None


class ChainQuery(Strict):
    before: str | None = Field(default=None, description="The chain that this one is to precede.")


class DrainQuery(Strict):
    server: bool = Field(default=False, description="All switches of this switch's server.")


def chain_name(name: str) -> str:
    if not re.fullmatch(NAME_PATTERN, name):
        raise InputError(f"name: {NAME_RULE}, not {name!r}")
    return name


class Error(BaseModel):
    error: str


class Alarm(BaseModel):
    id: int
    kind: str
    place: str = Field(description="Empty where it concerns the whole fabric or the controller.")
    message: str = Field(description="What is wrong, and the cure.")
    since: float = Field(description="Seconds since the Unix epoch.")
    switches: list[str] = Field(description="Those that it concerns.")
    dismissible: bool


class Event(BaseModel):
    id: int
    time: float = Field(description="Seconds since the Unix epoch.")
    kind: str
    transition: Transition = Field(description="An alarm `began` or `ended`; the rest `happened`.")
    place: str
    message: str


class Events(BaseModel):
    events: list[Event]


class DrainedSwitch(BaseModel):
    switch: str
    state: MaintenanceState = Field(description="It can be turned off once it is `drained`.")
    hosts: list[str] = Field(description="Those that are cut off when it is turned off.")


class Status(BaseModel):
    ready: bool
    reason: str | None
    role: Literal["leader", "standby"]
    leader: str | None  # a standby gives the leader's URL
    switches: int
    links: int
    hosts: int
    flows: int
    pinned: bool
    drained: list[DrainedSwitch]
    refused: list[RefusedChain]
    warnings: list[str]
    alarms: list[Alarm]


class Node(BaseModel):
    id: str
    kind: Literal["switch", "host"]


class Edge(BaseModel):
    source: str
    target: str
    weight: float
    bandwidth: float | None = Field(default=None, description="Of one cable, in bytes a second.")
    cables: int = 1
    delay: float | None = Field(default=None, description="One way, in seconds.")


class Topology(BaseModel):
    nodes: list[Node]
    links: list[Edge]
    edges: list[Edge]


class Flow(BaseModel):
    src: str
    dst: str
    rate: float
    chain: str
    reply: bool


class Flows(BaseModel):
    flows: list[Flow]


class Ratio(BaseModel):
    chain: str
    vnf: str
    reply: bool
    ratio: float
    source: Literal["configured", "measured", "default"]


class Ratios(BaseModel):
    ratios: list[Ratio]


class Leg(BaseModel):
    source: str
    target: str
    links: list[tuple[str, str]] = Field(description="Those of every shortest path, directed.")


class Filter(PlacementRecord):
    deny: list[Match]
    allow: list[Match] | None = Field(None, description="If given, it drops all but these too.")


class Trace(BaseModel):
    src: str
    dst: str
    chain: str | None
    reply: bool
    switches: list[str]
    vnfs: list[PlacementRecord]
    cost: float
    via: str | None = Field(description="The gateway by which the flow enters or leaves.")
    dropped: str | None = Field(description="Why the flow does not arrive.")
    dropped_at: PlacementRecord | None
    legs: list[Leg] = Field(description="To each VNF and then the last switch, as far as it gets.")
    filters: list[Filter] = Field(description="The firewalls on the way that deny a part of it.")
    taps: list[PlacementRecord] = Field(description="The taps that get a copy of it.")


class CurrentPlacement(BaseModel):
    placement: list[PlacementRecord]
    communication_cost: float


class Move(BaseModel):
    chain: str
    replica: int
    vnf: str
    source: str = Field(alias="from")
    to: str


class AssignedPair(BaseModel):
    chain: str
    client: str
    server: str
    replica: int


class Decision(CurrentPlacement):
    id: int | None = Field(description="Null for a dry run.")
    time: float = Field(description="Seconds since the Unix epoch.")
    trigger: str
    action: Action
    reason: str
    cost_before: float
    algorithm: str = Field(description="A built-in name, or a user's FILE:NAME or MODULE:NAME.")
    policy: str | None = Field(None, description="The policy that decided, if one was asked.")
    moves: list[Move]
    migration_cost: float
    total_cost: float
    lower_bound: float
    optimal: bool
    max_utilization: float | None = Field(None, description="Null where no limit is known.")
    bottleneck: str | None = Field(None, description="The fullest link or instance.")
    assignment: list[AssignedPair] = Field(
        [], description="Pairs of switches that use another replica than their nearest, if any."
    )
    refused: list[RefusedChain] = []
    seconds: float
    phases: dict[str, float]
    state_bytes: int
    failure: str | None
    preview: str | None = Field(None, description="Of a dry run that would change something.")


class Decisions(BaseModel):
    decisions: list[Decision]


class Drained(BaseModel):
    drained: list[DrainedSwitch]
    decision: Decision


class Released(BaseModel):
    released: list[str]


class Pins(BaseModel):
    pinned: bool


class Chains(BaseModel):
    chains: list[Chain]


class ChainsChanged(Chains):
    warnings: list[str]
    decision: Decision | None


class DrawnSwitch(BaseModel):
    name: str
    x: float
    y: float
    tier: str | None
    pod: int | None
    hosts: int
    down: bool


class LinkLoad(BaseModel):
    source: str
    target: str
    rate: float
    utilization: float | None = Field(description="Null where no bandwidth is known.")
    congested: bool


class DrawnLink(LinkLoad):
    cables: int = Field(description="Those that are up.")
    lost: int = Field(description="Those that are down.")


class LinkDirection(LinkLoad):
    port: int = Field(description="On the source.")
    weight: float
    delay: float | None = Field(description="In seconds; null unless it is given or measured.")
    bandwidth: float | None
    queue_seconds: float | None = Field(description="While congested; 0 if it only drops.")


class Links(BaseModel):
    links: list[LinkDirection]


class Overview(Decisions, Events, Flows):
    status: Status
    shape: str | None
    switches: list[DrawnSwitch]
    links: list[DrawnLink]
    placement: list[PlacementRecord]
    vnfs: list[VnfHealth]
    standbys: list[VnfStandby]
    usage: UsageReport
    costs: list[tuple[float, float]] = Field(description="Times and communication costs.")
    migrations: list[float] = Field(description="Their times.")
