"""The switches, links and hosts of one moment, from which the planner's graph is made."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import networkx as nx

from ppdc_controller.model.config import Config
from ppdc_controller.steering.wiring import Host, Link, Port


class LinkSettings:
    """What the configuration says of links, by the names of their ends in either order."""

    def __init__(self, config: Config) -> None:
        given = [(x.between[::way], x) for x in config.links for way in (1, -1)]
        self.weights = {ends: x.weight for ends, x in given if x.weight}
        self.bandwidths = {ends: x.bandwidth for ends, x in given if x.bandwidth}
        self.delays = {ends: x.delay for ends, x in given if x.delay is not None}
        self._usual = config.fabric

    def bandwidth(self, a: str, b: str) -> float | None:
        """Bytes a second, each way, of one cable between two switches."""
        return self.bandwidths.get((a, b), self._usual.bandwidth)

    def delay(self, a: str, b: str, measured: float | None = None) -> float | None:
        """Seconds one way between two switches. What is configured comes first."""
        given = self.delays.get((a, b), self._usual.delay)
        return measured if given is None else given


class _Graph(nx.Graph):  # type: ignore[misc]
    """NetworkX keeps these views, which refer back to the graph.

    A graph that is out of use would then hold its memory until a full garbage collection.
    """

    edges = property(nx.reportviews.EdgeView)
    degree = property(nx.reportviews.DegreeView)


@dataclass(frozen=True, eq=False)
class NetworkMap:
    """Quick to take on the event loop. The graph is slow, so it is made where it is needed."""

    names: Mapping[int, str]
    drained: Set[int]
    links: tuple[Link, ...]
    hosts: tuple[Host, ...]
    settings: LinkSettings
    delays: Mapping[tuple[Port, Port], float]  # measured, by a link's ends

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the graph."""
        return NetworkMap, tuple(getattr(self, each.name) for each in fields(self))

    def nodes(self) -> list[str]:
        return [*self.names.values(), *(host.ip for host in self.hosts)]

    @cached_property
    def graph(self) -> nx.Graph:
        """Switches by name and hosts by IP address. Shared, so never change it.

        An edge has `cables` if above one and, where they are known, the `bandwidth` of one cable
        and the `delay` of the slowest.
        """
        names, settings, graph = self.names, self.settings, _Graph()
        for dpid, name in names.items():
            graph.add_node(name, kind="switch", dpid=f"{dpid:016x}")
            if dpid in self.drained:
                graph.nodes[name]["drained"] = True
        for a, b, weight in sorted(self.links, key=lambda link: link.weight):
            ends = names[a.switch], names[b.switch]
            if (edge := graph.get_edge_data(*ends)) is None:
                graph.add_edge(*ends, weight=weight)
                edge = graph.get_edge_data(*ends)
            elif weight == edge["weight"]:
                edge["cables"] = edge.get("cables", 1) + 1
            else:
                continue  # a slower cable carries nothing
            if bandwidth := settings.bandwidth(*ends):
                edge["bandwidth"] = bandwidth
            if delay := settings.delay(*ends, self.delays.get((a, b))):
                edge["delay"] = max(delay, edge.get("delay", 0.0))
        for ip, mac, port in self.hosts:
            ends = ip, names[port.switch]
            graph.add_node(ip, kind="host", mac=mac, port=port.number)
            graph.add_edge(*ends, weight=settings.weights.get(ends, 1.0))
            if bandwidth := settings.bandwidths.get(ends):
                graph.edges[ends]["bandwidth"] = bandwidth
            if delay := settings.delays.get(ends):
                graph.edges[ends]["delay"] = delay
        return graph
