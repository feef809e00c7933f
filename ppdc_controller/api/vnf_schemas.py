"""The shapes of the requests and answers about VNF instances."""

from typing import Literal

from pydantic import BaseModel, Field

from ppdc_controller.model.match import Match
from ppdc_controller.model.schema import Strict

StandbyState = Literal["starting", "copying", "in_step", "behind", "ready", "outdated"]


class _Placed(BaseModel):
    chain: str
    replica: int
    vnf: str
    switch: str


class VnfHealth(_Placed):
    type: str
    healthy: bool
    pinned: bool
    restarts: int = Field(description="Replacements after a death, since this controller began.")


class VnfStandby(_Placed):
    standby: StandbyState


class VnfDeath(BaseModel):
    time: float = Field(description="Seconds since the Unix epoch.")
    switch: str
    cause: str


class VnfRestart(BaseModel):
    time: float = Field(description="Seconds since the Unix epoch.")
    failure: str | None = Field(description="Why the old instance was kept.")


class RuleDrops(BaseModel):
    rule: str = Field(
        description="`deny[0]` and so on; `allow`: not allowed; `invalid`: part of no connection."
    )
    match: Match | None
    packets: int


class Backend(BaseModel):
    address: str
    healthy: bool
    dead_services: list[str] = Field(description="Such as tcp/80; at most 8.")
    connections: int | None = Field(description="Those that it has been given in its turn.")


class VnfInstance(VnfHealth):
    """Counts start with the instance. One that does not apply, or cannot be read, is null."""

    id: str | None = Field(description="Null for a waypoint.")
    server: str | None = Field(description="The address of its agent.")
    finishing: bool = Field(description="It has been replaced, and finishes its connections.")
    standby: StandbyState | None = Field(
        description="Null unless it is a standby. One that is `ready` has no state to mirror."
    )
    fault: str | None = Field(description="Why it is not healthy.")
    deaths: list[VnfDeath] = Field(description="The latest, oldest first.")
    last_restart: VnfRestart | None = Field(description="The latest that was asked for.")
    counters_error: str | None = Field(description="Why the counts cannot be read.")
    packets_in: int | None
    packets_out: int | None
    bytes_in: int | None
    bytes_out: int | None
    connections: int | None = Field(description="Those that it tracks, or that end in it.")
    conntrack_limit: int | None
    conntrack_drops: int | None = Field(description="Packets that found the table full.")
    drops: list[RuleDrops] | None
    backends: list[Backend] | None


class VnfInstances(BaseModel):
    vnfs: list[VnfInstance]


class LogQuery(Strict):
    chain: str | None = None
    replica: int | None = Field(default=None, ge=0)


class RestartRequest(Strict):
    chain: str | None = Field(default=None, description="Needed if several have such a VNF.")
    replica: int | None = Field(default=None, ge=0, strict=True, description="By default all.")


class VnfLog(_Placed):
    id: str
    died: float | None = Field(description="Seconds since the Unix epoch.")
    cause: str | None
    text: str = Field(description="Plain text, with control characters spelt out.")
    error: str | None = Field(description="Why the log cannot be read.")


class VnfLogs(BaseModel):
    logs: list[VnfLog]
