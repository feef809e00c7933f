"""Turn any graph into one that Mininet can build: usable names and unique dpids."""

import itertools
import re
import unicodedata
from collections.abc import Container, Iterator
from typing import Any

import networkx as nx

from ppdc_controller.model.errors import InputError

MAX_INTERFACE_NAME = 15
_LISTED = 40


def blueprint(graph: nx.Graph) -> nx.Graph:
    """A copy in which every node has a `kind` and every switch an integer `dpid`.

    A name that Linux or Mininet would refuse is cut down to its letters and digits or, failing
    that, replaced by the first free sN or hN; `given_name` has the original. Each node's `stem`
    starts the names of its interfaces.
    """
    plan = graph.to_undirected()
    for _, data in plan.nodes(data=True):
        data.setdefault("kind", "switch")
    if not nodes_of(plan, "switch"):
        raise InputError("the topology has no switch")
    for node in nx.nodes_with_selfloops(plan):
        raise InputError(f"{node} has a link to itself")
    for host in nodes_of(plan, "host"):
        if plan.degree(host) != 1 or plan.nodes[next(iter(plan[host]))]["kind"] != "switch":
            raise InputError(f"in the lab a host has one link, to a switch; {host} does not")
    _assign_dpids(plan)
    names = _new_names(plan)
    nx.set_node_attributes(plan, {node: node for node in names}, "given_name")
    plan = nx.relabel_nodes(plan, names)
    _assign_stems(plan)
    return plan


def with_hosts(graph: nx.Graph) -> nx.Graph:
    """The graph itself if it has a host, and otherwise a copy with one on each switch."""
    if nodes_of(graph, "host"):
        return graph
    copy = graph.copy()
    for switch, host in zip(graph, _numbered("h", graph), strict=False):
        copy.add_node(host, kind="host", added=True)
        copy.add_edge(host, switch)
    return copy


def changes(plan: nx.Graph) -> Iterator[str]:
    """Tells a user how a blueprint differs from the topology that was given."""
    nodes = plan.nodes(data=True)
    if names := [f"{data['given_name']} is {n}" for n, data in nodes if "given_name" in data]:
        yield f"Renamed: {_some(names)}"
    if hosts := [f"{n} on {next(iter(plan[n]))}" for n, data in nodes if data.get("added")]:
        yield f"The topology has no hosts, so each switch got one: {_some(hosts)}"


def nodes_of(graph: nx.Graph, kind: str) -> list[str]:
    return [node for node, its_kind in graph.nodes(data="kind") if its_kind == kind]


def _some(items: list[str]) -> str:
    return ", ".join(items[:_LISTED]) + f" and {len(items) - _LISTED} more" * (len(items) > _LISTED)


def _numbered(prefix: str, taken: Container[str]) -> Iterator[str]:
    return (name for number in itertools.count(1) if (name := f"{prefix}{number}") not in taken)


def _new_names(graph: nx.Graph) -> dict[Any, str]:
    def plain(node: Any) -> str:
        letters = re.sub(r"[^A-Za-z0-9_]", "", unicodedata.normalize("NFKD", str(node)))
        return letters[:MAX_INTERFACE_NAME] if letters[:1].isalpha() and letters != "lo" else ""

    taken = {node for node in graph if plain(node) == node}
    free = {kind: _numbered(kind[0], taken) for kind in ("switch", "host")}
    names = {}
    for node, kind in graph.nodes(data="kind"):
        if plain(node) != node:
            names[node] = name if (name := plain(node)) and name not in taken else next(free[kind])
            taken.add(names[node])
    return names


def _assign_stems(graph: nx.Graph) -> None:
    taken = set(graph)
    for node, data in graph.nodes(data=True):
        room = MAX_INTERFACE_NAME - len(f"-eth{graph.degree(node)}")
        short = (f"{node[: room - len(str(n))]}{n}" for n in itertools.count(1))
        data["stem"] = node if len(node) <= room else next(x for x in short if x not in taken)
        taken.add(data["stem"])


def _assign_dpids(graph: nx.Graph) -> None:
    owners: dict[int, str] = {}
    unnumbered = []
    for switch in nodes_of(graph, "switch"):
        given = graph.nodes[switch].get("dpid")
        if given is None:
            unnumbered.append(switch)
            continue
        try:
            dpid = given if isinstance(given, int) else int(str(given).replace(":", ""), 16)
        except ValueError:
            dpid = 0
        if not 0 < dpid < 2**64:
            raise InputError(
                f"the dpid of {switch} must be an integer or hex string from 1 to 2^64 - 1, "
                f"not {given!r}"
            )
        if owners.setdefault(dpid, switch) != switch:
            raise InputError(f"{owners[dpid]} and {switch} have the same dpid, {dpid:#x}")
    free = (dpid for dpid in itertools.count(1) if dpid not in owners)
    owners.update({next(free): switch for switch in unnumbered})
    for dpid, switch in owners.items():
        graph.nodes[switch]["dpid"] = dpid
