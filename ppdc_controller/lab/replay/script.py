"""An experiment's network and traffic, in the form that a lab can build and play."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import networkx as nx
import numpy as np

from ppdc_controller.lab.traffic import FULL_FRAME
from ppdc_controller.model.config import Config, LinkConfig
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Floats, Indices, is_host
from ppdc_controller.model.placement import Placement
from ppdc_controller.study.experiment.events import Event
from ppdc_controller.study.experiment.scenario import Scenario

MAX_PEAK = 1e7  # bytes a second; one thread sends and receives every frame
_LIGHTEST, _HEAVIEST = 1e-3, 1e6  # the weights that a controller takes


class PlayedFlow(NamedTuple):
    src: str
    dst: str
    chain: str
    reply: bool


class Script:
    """`rates` is steps x `flows`, in bytes a second. All names are the planner's.

    A flow that starts or ends at a switch gets a host there. Those hosts are `stand_ins`, and
    their links are no part of the experiment's network.
    """

    def __init__(self, scenario: Scenario, seconds: float, first: Placement | None = None) -> None:
        assert scenario.network is not None
        self.scenario, self.seconds = scenario, seconds
        self.first = first  # the placement to start from, where the workload brings one
        self.configs = [scenario.config_at(step) for step in range(len(scenario))]
        self.config = scenario.config
        workload, chains = scenario.workload, scenario.config.chains
        ends = workload.fabric.endpoints
        columns = workload.src, workload.dst, scenario.chain, scenario.reply.tolist()
        flows = (
            PlayedFlow(ends[a], ends[b], chains[chain].name, reply)
            for a, b, chain, reply in zip(*columns, strict=True)
        )
        self._lay_out(scenario.network, flows, workload.rates)

    def _lay_out(self, network: nx.Graph, flows: Iterable[PlayedFlow], rates: Floats) -> None:
        self.graph = nx.Graph()
        self.graph.add_nodes_from(network.nodes(data=True))
        # Of parallel links the lightest is added last, and stays.
        self.graph.add_edges_from(sorted(network.edges(data=True), key=lambda e: -e[2]["weight"]))
        self.stand_ins: dict[tuple[str, bool], str] = {}
        self.flows = [self._between_hosts(flow) for flow in flows]
        self.rates = rates.copy()
        for step, config in enumerate(self.configs):  # a chain's traffic comes and goes with it
            there = {chain.name for chain in config.chains}
            self.rates[step, [flow.chain not in there for flow in self.flows]] = 0
        if not FULL_FRAME <= (peak := self.rates.sum(axis=1).max()) <= MAX_PEAK * (1 + 1e-9):
            raise InputError(
                f"the busiest step has {peak:,.6g} bytes a second, and a replay can send from "
                f"{FULL_FRAME:,} to {MAX_PEAK:,.0f}; scale it with --peak"
            )

    def _between_hosts(self, flow: PlayedFlow) -> PlayedFlow:
        # The second host of a switch is for flows that come back to it.
        src, dst = (
            self._host_at(end, is_second=flow.src == flow.dst and is_server)
            for end, is_server in ((flow.src, flow.reply), (flow.dst, not flow.reply))
        )
        return flow._replace(src=src, dst=dst)

    def _host_at(self, node: str, is_second: bool) -> str:
        if is_host(self.graph.nodes[node]):
            return node
        if (key := (node, is_second)) not in self.stand_ins:
            names = (f"h{number}" for number in itertools.count(1))
            host = self.stand_ins[key] = next(name for name in names if name not in self.graph)
            self.graph.add_node(host, kind="host")
            self.graph.add_edge(host, node, weight=0)
        return self.stand_ins[key]

    def events_at(self, step: int) -> list[Event]:
        return [event for event in self.scenario.events if event.step == step]

    def with_links(self, config: Config) -> Config:
        """A controller cannot see the topology's weights, bandwidths or delays, so it is told."""
        given = {frozenset(link.between): link for link in config.links}
        for a, b, data in self.graph.edges(data=True):
            if data["weight"] != 1 or data.get("bandwidth") or "delay" in data:
                link = given.get(frozenset((a, b))) or LinkConfig(between=(a, b), weight=1)
                weight = min(max(data["weight"], _LIGHTEST), _HEAVIEST)
                known = {"weight": weight} | {key: data.get(key) for key in ("bandwidth", "delay")}
                given[frozenset((a, b))] = link.model_copy(update=known)
        return config.model_copy(update={"links": tuple(given.values())})


def frame_counts(volumes: Floats) -> Indices:
    """Bytes as whole frames. Rounding carries over, so many tiny flows still add up."""
    return np.asarray(np.diff(np.rint(volumes.cumsum() / FULL_FRAME), prepend=0).astype(np.intp))


def interleaved(counts: Indices) -> Indices:
    """Each frame's flow, in an order that spreads every flow evenly."""
    flows = np.repeat(np.arange(len(counts)), counts)
    number = np.arange(len(flows)) - (counts.cumsum() - counts)[flows]
    order: Indices = flows[np.argsort((number + 0.5) / counts[flows])]
    return order
