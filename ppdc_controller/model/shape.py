"""Recognising a fat-tree or a leaf-spine from its wiring, never from names."""

import math
from collections import Counter
from collections.abc import Iterable, Set
from dataclasses import dataclass

import networkx as nx

from ppdc_controller.model.fabric import is_host


@dataclass(frozen=True)
class Shape:
    """Each switch's tier and, for a fat-tree's aggregation and edge switches, its pod."""

    family: str
    tier: dict[str, str]
    pod: dict[str, int]

    def describe(self) -> str:
        count = Counter(self.tier.values())
        if self.family == "leaf-spine":
            return f"leaf-spine: {count['spine']} spine and {count['leaf']} leaf switches"
        k = len(set(self.pod.values()))
        return (
            f"fat-tree k={k}: {count['core']} core, "
            f"{k} pods of {k // 2} aggregation and {k // 2} edge switches"
        )


def recognise(graph: nx.Graph, edge_hint: Set[str] | None = None) -> Shape | None:
    """The shape of the switch-to-switch graph, or None if it is not exactly a known one.

    A fat-tree's wiring settles its tiers. A leaf-spine's does not: the leaves are the side with
    the hosts, else the side in `edge_hint` (switches with free ports), else the larger side.
    """
    hosts = {node for node, data in graph.nodes(data=True) if is_host(data)}
    wiring = nx.Graph()
    wiring.add_nodes_from(node for node in graph if node not in hosts)
    wiring.add_edges_from((u, v) for u, v in graph.edges() if u != v and not {u, v} & hosts)
    if len(wiring) < 3 or not nx.is_connected(wiring):
        return None
    with_hosts = {switch for host in hosts for switch in nx.all_neighbors(graph, host)}
    return _fat_tree(wiring) or _leaf_spine(wiring, with_hosts, edge_hint or set())


def _twins(wiring: nx.Graph, switches: Iterable[str]) -> dict[frozenset[str], list[str]]:
    """The switches grouped by their set of neighbours."""
    groups: dict[frozenset[str], list[str]] = {}
    for switch in switches:
        groups.setdefault(frozenset(wiring[switch]), []).append(switch)
    return groups


def _fat_tree(wiring: nx.Graph) -> Shape | None:
    half = math.isqrt(len(wiring) // 5)
    k = 2 * half
    if Counter(degree for _, degree in wiring.degree) != {half: k * half, k: 3 * half**2}:
        return None
    tier: dict[str, str] = {}
    pod: dict[str, int] = {}
    pods = _twins(wiring, (switch for switch, degree in wiring.degree if degree == half))
    for number, (aggregation, edge) in enumerate(pods.items()):
        if len(edge) != half:
            return None
        tier |= dict.fromkeys(aggregation, "aggregation") | dict.fromkeys(edge, "edge")
        pod |= dict.fromkeys([*aggregation, *edge], number)
    planes = _twins(wiring, (switch for switch in wiring if switch not in pod))
    if len(pod) != k * k or len(planes) != half:
        return None
    for aggregation, cores in planes.items():
        if len(cores) != half or {pod.get(switch) for switch in aggregation} != set(range(k)):
            return None
    return Shape(
        "fat-tree",
        {switch: tier.get(switch, "core") for switch in wiring},
        {switch: pod[switch] for switch in wiring if switch in pod},
    )


def _leaf_spine(wiring: nx.Graph, with_hosts: Set[str], hinted: Set[str]) -> Shape | None:
    # A connected graph with just two neighbour sets is complete bipartite.
    sides = list(_twins(wiring, wiring))
    if len(sides) != 2:
        return None
    for leaves in (
        [side for side in sides if side & with_hosts],
        [side for side in sides if side <= hinted],
        [side for side in sides if 2 * len(side) > len(wiring)],
    ):
        if len(leaves) == 1:
            tier = {switch: "leaf" if switch in leaves[0] else "spine" for switch in wiring}
            return Shape("leaf-spine", tier, {})
    return None
