"""Where a topology's nodes are, and the lengths of its links on the globe."""

import math
import statistics
from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np

from ppdc_controller.formats.names import kind_of, some
from ppdc_controller.model.errors import warn

Point = tuple[float, float]

EARTH_RADIUS = 6371.0088  # km, the mean


def positions(graph: nx.Graph) -> tuple[dict[Any, Point], bool]:
    """The coordinates of the nodes that have any, and whether they are (longitude, latitude)."""
    nodes = {
        node: {str(key).lower(): value for key, value in data.items()}
        for node, data in graph.nodes(data=True)
    }
    for read, may_be_degrees in ((_degrees, True), (_pos, True), (_drawn, False)):
        if found := {node: at for node, data in nodes.items() if (at := _point(read(data)))}:
            fits = all(abs(x) <= 180 and abs(y) <= 90 for x, y in found.values())
            return found, fits and bool(graph.graph.get("geographic", may_be_degrees))
    return {}, False


def _degrees(data: Mapping[str, Any]) -> Any:
    return tuple(
        next((data[key] for key in keys if key in data), None)
        for keys in (("longitude", "lon", "lng", "long"), ("latitude", "lat"))
    )


def _pos(data: Mapping[str, Any]) -> Any:
    pos = data.get("pos")
    return pos.strip("()[]!").replace(",", " ").split() if isinstance(pos, str) else pos


def _drawn(data: Mapping[str, Any]) -> Any:
    if not isinstance(graphics := data.get("graphics"), dict):
        return data.get("x"), data.get("y")
    point = _point((graphics.get("x"), graphics.get("y")))
    return point and (point[0], -point[1])  # GML's y grows downward, as on a screen


def _point(pair: Any) -> Point | None:
    try:
        x, y = map(float, pair)
    except (TypeError, ValueError, OverflowError):
        return None
    return (x, y) if math.isfinite(x) and math.isfinite(y) else None


def kilometres(graph: nx.Graph) -> dict[tuple[Any, Any], float]:
    """The great-circle length of each link of a geographic graph, by its ends in `graph.edges`.

    A node without coordinates stands amid its neighbours that are nearer, in hops, to a node with
    them. In a component that has none, each link gets the median length of the others.
    """
    known = positions(graph)[0]
    degrees = np.array(list(known.values()))
    if len(known) > 3 and not ((degrees % 1).any() and (abs(degrees) > 1).any()):
        warn("the coordinates look like a drawing's, but km takes them for longitude and latitude")
    lon, lat = np.radians(degrees).T
    # Vectors from the Earth's centre, whose mean is right across the date line too.
    vectors = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    at = dict(zip(known, vectors, strict=True))
    both_ways = graph.to_undirected(as_view=True)
    for layer in list(nx.bfs_layers(both_ways, list(known)))[1:]:
        sums = {node: sum(at[each] for each in both_ways[node] if each in at) for node in layer}
        at |= {node: total / (np.linalg.norm(total) or 1) for node, total in sums.items()}
    lengths = {
        (u, v): 2 * EARTH_RADIUS * math.asin(min(1, math.dist(at[u], at[v]) / 2))
        for u, v in graph.edges()
        if u in at
    }
    usual = statistics.median(lengths.values() or [1.0])
    switches = [node for node, data in graph.nodes(data=True) if kind_of(node, data) == "switch"]
    if placed := [node for node in switches if node in at and node not in known]:
        warn(f"no coordinates for {some(placed)}; each is put amid its neighbours")
    if apart := [node for node in switches if node not in at and graph.degree(node)]:
        warn(f"no coordinates for or near {some(apart)}; their links count as {usual:,.0f} km")
    return {ends: lengths.get(ends, usual) for ends in graph.edges()}
