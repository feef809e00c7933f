"""Standard data-centre topologies. Switches are s1, s2, ... and hosts h1, h2, ..."""

import itertools
from collections.abc import Callable, Iterable

import networkx as nx

from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import require_switch_count

MAX_LINKS = 1_000_000


def fat_tree(k: int) -> nx.Graph:
    """A fat-tree of k-port switches: cores first, then each pod's aggregation and edge."""
    if k < 2 or k % 2:
        raise InputError(f"a fat-tree needs an even k of at least 2, not {k}")
    half = k // 2
    _require_size(5 * half**2, 6 * half**3)
    graph = nx.Graph()
    cores = _add_switches(graph, half**2, tier="core")
    edges = []
    for pod in range(k):
        aggregation = _add_switches(graph, half, tier="aggregation", pod=pod)
        edge = _add_switches(graph, half, tier="edge", pod=pod)
        graph.add_edges_from((core, aggregation[i // half]) for i, core in enumerate(cores))
        graph.add_edges_from(itertools.product(aggregation, edge))
        edges += edge
    _add_hosts(graph, edges, half)
    return graph


def leaf_spine(spines: int, leaves: int, hosts_per_leaf: int) -> nx.Graph:
    """Every leaf linked to every spine; the spines are numbered first."""
    if min(spines, leaves, hosts_per_leaf) < 1:
        raise InputError("a leaf-spine needs at least one spine, one leaf and one host a leaf")
    _require_size(spines + leaves, leaves * (spines + hosts_per_leaf))
    graph = nx.Graph()
    upper = _add_switches(graph, spines, tier="spine")
    lower = _add_switches(graph, leaves, tier="leaf")
    graph.add_edges_from(itertools.product(upper, lower))
    _add_hosts(graph, lower, hosts_per_leaf)
    return graph


def linear(n: int) -> nx.Graph:
    """The line h1 - s1 - ... - sn - h2."""
    if n < 1:
        raise InputError(f"a line needs at least one switch, not {n}")
    _require_size(n, n + 1)
    graph = nx.Graph()
    switches = _add_switches(graph, n)
    nx.add_path(graph, switches)
    _add_hosts(graph, [switches[0], switches[-1]], 1)
    return graph


_FAMILIES: dict[str, tuple[Callable[..., nx.Graph], str]] = {
    "fattree": (fat_tree, "fattree:K"),
    "leafspine": (leaf_spine, "leafspine:SPINES,LEAVES,HOSTS"),
    "linear": (linear, "linear:N"),
}


def from_spec(spec: str) -> nx.Graph:
    """The topology named by `fattree:4`, `leafspine:2,4,2` or `linear:5`."""
    family, _, arguments = spec.partition(":")
    if family not in _FAMILIES:
        usages = ", ".join(usage for _, usage in _FAMILIES.values())
        raise InputError(f"unknown topology {spec!r}; use one of {usages}")
    build, usage = _FAMILIES[family]
    try:
        numbers = [int(argument) for argument in arguments.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != usage.count(",") + 1:
        raise InputError(f"bad topology {spec!r}; write {usage} with whole numbers")
    return build(*numbers)


def _require_size(switches: int, links: int) -> None:
    require_switch_count(switches)
    if links > MAX_LINKS:
        raise InputError(f"the topology has {links:,} links; the limit is {MAX_LINKS:,}")


def _add_switches(graph: nx.Graph, count: int, **attributes: object) -> list[str]:
    names = [f"s{len(graph) + i + 1}" for i in range(count)]
    graph.add_nodes_from(names, kind="switch", **attributes)
    return names


def _add_hosts(graph: nx.Graph, switches: Iterable[str], each: int) -> None:
    numbers = itertools.count(1)
    for switch in switches:
        for _ in range(each):
            host = f"h{next(numbers)}"
            graph.add_node(host, kind="host")
            if "pod" in graph.nodes[switch]:
                graph.nodes[host]["pod"] = graph.nodes[switch]["pod"]
            graph.add_edge(switch, host)
