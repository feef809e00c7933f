"""Turn any graph into one that Mininet can build: usable names and unique dpids."""

import itertools
import re
from typing import Any

import networkx as nx

from ppdc_controller.model.errors import InputError

MAX_INTERFACE_NAME = 15


def blueprint(graph: nx.Graph) -> nx.Graph:
    """A copy in which every node has a `kind` and every switch an integer `dpid`.

    A node whose name cannot start an interface name is renamed to the first free sN or hN.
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
    return nx.relabel_nodes(plan, _new_names(plan))


def nodes_of(graph: nx.Graph, kind: str) -> list[str]:
    return [node for node, its_kind in graph.nodes(data="kind") if its_kind == kind]


def _new_names(graph: nx.Graph) -> dict[Any, str]:
    def usable(node: Any) -> bool:
        return (
            isinstance(node, str)
            and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", node) is not None
            and len(f"{node}-eth{graph.degree(node)}") <= MAX_INTERFACE_NAME
        )

    names = {}
    for kind in ("switch", "host"):
        free = (name for n in itertools.count(1) if (name := f"{kind[0]}{n}") not in graph)
        names.update({node: next(free) for node in nodes_of(graph, kind) if not usable(node)})
    return names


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
