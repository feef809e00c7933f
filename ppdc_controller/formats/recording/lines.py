"""The lines of a recording. Every later release must read what these write today.

A new key or kind of line keeps the version only if a reader that ignores it still decides alike.
"""

import json
from typing import Annotated, Any, Literal

import networkx as nx
from pydantic import BaseModel, ConfigDict, Field

from ppdc_controller.model.config import BuiltInAlgorithm, Config
from ppdc_controller.model.placement import Assignment, Placement, Slot

FORMAT, VERSION = "ppdc-recording", 1
# What planning needs. A key that is not listed, such as a token or an address, is never written.
CONFIG_KEYS = ("chains", "planner", "switches", "fabric", "links")

_Amount = Annotated[float, Field(ge=0, le=1e30, strict=True)]
_Volume = Annotated[float, Field(gt=0, strict=True)]
_Count = Annotated[int, Field(ge=0, le=2**53)]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)


class Seat(_Part):
    chain: str
    replica: _Count
    vnf: str
    switch: str
    state_bytes: _Amount = 0

    @property
    def slot(self) -> Slot:
        return Slot(self.chain, self.replica, self.vnf)


class AssignedPair(_Part):
    chain: str
    client: str
    server: str
    replica: _Count


class _Placed(_Part):
    placement: list[Seat]
    assignment: list[AssignedPair] = []

    def where(self) -> tuple[Placement, Assignment]:
        return (
            {seat.slot: seat.switch for seat in self.placement},
            {(each.chain, each.client, each.server): each.replica for each in self.assignment},
        )


class Proposal(_Placed):
    """What a review chose, which the network may yet refuse."""

    action: Literal["place", "migrate", "hold"]
    reason: str
    unproved: _Count = 0


class StartLine(_Part):
    format: Literal["ppdc-recording"]
    version: Literal[1]
    started: _Amount  # when the controller did, which tells one run from the next


class _Node(_Part):
    model_config = ConfigDict(extra="allow")
    id: str
    kind: Literal["switch", "host"]


class _Link(_Part):
    model_config = ConfigDict(extra="allow")
    source: str
    target: str


class TopologyLine(_Part):
    nodes: list[_Node] = Field(min_length=1)
    links: list[_Link]


class ReviewLine(_Placed):
    time: _Amount
    clock: _Amount  # the policy's `now`
    asked: _Count | None  # how often the policy had been before; None if it was not this time
    algorithm: BuiltInAlgorithm | None = None  # where the configured one could not plan
    pinned: list[str] = []
    avoided: list[str] = []
    capacity: _Count | dict[str, _Count] | None = None
    allowed: dict[str, dict[str, tuple[str, ...]]] = {}  # switches, by chain and VNF
    volumes: dict[str, tuple[list[_Volume], list[_Volume]]] = {}
    proposal: Proposal
    flows: list[tuple[str, str, _Amount, str, bool]]


class _Moved(_Part):
    chain: str


class DecisionLine(_Part):
    """The rest of it is for people and their scripts."""

    trigger: str
    action: str
    moves: list[_Moved] = []


def line(kind: str, /, **keys: Any) -> str:
    """In ASCII, so that a line which is cut off anywhere is still text."""
    return json.dumps({"kind": kind, **keys}, separators=(",", ":")) + "\n"


def start_line(started: float) -> str:
    return line("start", format=FORMAT, version=VERSION, started=started)


def topology_line(graph: nx.Graph) -> str:
    """In the graph's order, which breaks the planner's ties."""
    nodes = [{"id": node, **data} for node, data in graph.nodes(data=True)]
    links = [{"source": a, "target": b, **data} for a, b, data in graph.edges(data=True)]
    return line("topology", nodes=nodes, links=links)


def config_line(config: Config) -> str:
    """The planner's defaults are written out, since a later release may have others."""
    keys = config.model_dump(mode="json", include=set(CONFIG_KEYS), exclude_defaults=True)
    chains = [
        {"name": chain.name, **chain.model_dump(mode="json", exclude_defaults=True)}
        for chain in config.chains
    ]
    planner = config.planner.model_dump(mode="json", exclude_none=True)
    return line("config", config={**keys, "chains": chains, "planner": planner})
