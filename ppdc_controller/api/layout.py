"""Where to draw each switch, in a unit square."""

from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from ppdc_controller.model.fabric import is_host
from ppdc_controller.model.shape import recognise

_ROWS = {"core": 0.0, "aggregation": 0.5, "edge": 1.0, "spine": 0.1, "leaf": 0.9}
_POD_GAP = 0.5


class Lost(NamedTuple):
    """The switches and links that are down."""

    switches: frozenset[str] = frozenset()
    links: frozenset[tuple[str, str]] = frozenset()


class Drawing:
    """The dashboard's layout. A lost switch keeps its place, and dismissing it moves no other."""

    def __init__(self) -> None:
        self._last: tuple[Any, dict[str, Any]] = None, {}
        self._drawn: tuple[nx.Graph, dict[str, dict[str, Any]]] = nx.Graph(), {}

    def of(self, graph: nx.Graph, edge_hint: frozenset[str], lost: Lost) -> dict[str, Any]:
        asked, answer = self._last
        if asked != (graph, edge_hint, lost):
            answer = self._draw(graph, edge_hint, lost)
            self._last = (graph, edge_hint, lost), answer
        return answer

    def _draw(self, graph: nx.Graph, edge_hint: frozenset[str], lost: Lost) -> dict[str, Any]:
        hosts = {node for node, data in graph.nodes(data=True) if is_host(data)}
        wiring = _in_order((set(graph) - hosts) | lost.switches, [*graph.edges, *lost.links])
        whole = wiring.copy()
        whole.add_nodes_from(hosts, kind="host")
        whole.add_edges_from(graph.edges(hosts))
        shape = recognise(whole, edge_hint)
        before, spots = self._drawn
        is_known = set(wiring) <= set(before) and all(e in before.edges for e in wiring.edges)
        if shape or not is_known:
            tier, pod = (shape.tier, shape.pod) if shape else ({}, {})
            places = _by_tier(wiring, tier, pod) if shape else _by_distance(wiring)
            spots = {
                name: {"x": x, "y": y, "tier": tier.get(name), "pod": pod.get(name)}
                for name, (x, y) in places.items()
            }
            self._drawn = wiring, spots
        return {
            "shape": shape.describe() if shape else None,
            "switches": [
                {
                    "name": name,
                    **spots[name],
                    "hosts": len(hosts.intersection(whole[name])),
                    "down": name not in graph,
                }
                for name in wiring
            ],
        }


def _in_order(switches: set[str], links: list[tuple[str, str]]) -> nx.Graph:
    """s2 before s10, and the same whichever connected first."""
    wiring = nx.Graph()
    wiring.add_nodes_from(sorted(switches, key=lambda name: (len(name), name)))
    order = {name: position for position, name in enumerate(wiring)}
    ends = (sorted(link, key=order.__getitem__) for link in links if switches.issuperset(link))
    wiring.add_edges_from(sorted(ends, key=lambda link: (order[link[0]], order[link[1]])))
    return wiring


def _by_tier(
    graph: nx.Graph, tier: dict[str, str], pod: dict[str, int]
) -> dict[str, tuple[float, float]]:
    order = {name: position for position, name in enumerate(graph)}

    def key(name: str) -> tuple[int, int]:
        if tier[name] == "core":  # beside the cores that serve the same aggregation switches
            return min(map(order.__getitem__, graph[name])), order[name]
        return pod.get(name, 0), order[name]

    places = {}
    for row in dict.fromkeys(tier.values()):
        names = sorted((name for name in tier if tier[name] == row), key=key)
        offsets = [i + _POD_GAP * pod.get(name, 0) for i, name in enumerate(names)]
        for name, offset in zip(names, offsets, strict=True):
            places[name] = (offset + 0.5) / (offsets[-1] + 1), _ROWS[row]
    return places


def _by_distance(wiring: nx.Graph) -> dict[str, tuple[float, float]]:
    if not wiring:
        return {}
    if 2 < len(wiring) <= 200:  # slow beyond that
        # Parts with no link between them are set just apart, or they would squeeze each other.
        hops = dict(nx.shortest_path_length(wiring))
        apart = 1 + max(max(row.values()) for row in hops.values()) / 2
        distances = {a: {b: hops[a].get(b, apart) for b in wiring} for a in wiring}
        found = nx.kamada_kawai_layout(wiring, dist=distances)
    else:
        found = nx.spring_layout(wiring, weight=None, seed=0)
    points = np.array(list(found.values()))
    points -= (points.max(axis=0) + points.min(axis=0)) / 2
    points = 0.5 + points / np.maximum(np.ptp(points, axis=0), 0.5) * (0.94, 1)
    return {name: (float(x), float(y)) for name, (x, y) in zip(found, points, strict=True)}
