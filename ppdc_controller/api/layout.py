"""Where to draw each switch, in a unit square."""

from functools import lru_cache
from typing import Any

import networkx as nx
import numpy as np

from ppdc_controller.model.fabric import is_host
from ppdc_controller.model.shape import recognise

_ROWS = {"core": 0.0, "aggregation": 0.5, "edge": 1.0, "spine": 0.1, "leaf": 0.9}
_POD_GAP = 0.5


@lru_cache(maxsize=1)
def layout(graph: nx.Graph, edge_hint: frozenset[str]) -> dict[str, Any]:
    switches = [node for node, data in graph.nodes(data=True) if not is_host(data)]
    shape = recognise(graph, edge_hint)
    tier, pod = (shape.tier, shape.pod) if shape else ({}, {})
    places = _by_tier(graph, tier, pod) if shape else _by_distance(graph.subgraph(switches))
    return {
        "shape": shape.describe() if shape else None,
        "switches": [
            {
                "name": name,
                "x": places[name][0],
                "y": places[name][1],
                "tier": tier.get(name),
                "pod": pod.get(name),
                "hosts": sum(is_host(graph.nodes[near]) for near in graph[name]),
            }
            for name in switches
        ],
    }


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
    tidy = 2 < len(wiring) <= 200 and nx.is_connected(wiring)  # slow beyond that
    found = (
        nx.kamada_kawai_layout(wiring, weight=None)
        if tidy
        else nx.spring_layout(wiring, weight=None, seed=0)
    )
    points = np.array(list(found.values()))
    points -= (points.max(axis=0) + points.min(axis=0)) / 2
    points = 0.5 + points / np.maximum(np.ptp(points, axis=0), 0.5) * (0.94, 1)
    return {name: (float(x), float(y)) for name, (x, y) in zip(found, points, strict=True)}
