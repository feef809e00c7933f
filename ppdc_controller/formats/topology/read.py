"""Topology files, told apart by their content, and the graph that each becomes."""

import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import networkx as nx

from ppdc_controller.formats.names import kind_of, name_of
from ppdc_controller.formats.sndlib import SndlibFile, is_sndlib, parse_sndlib
from ppdc_controller.formats.text import parse_json, read_text, xml_root
from ppdc_controller.formats.topology.arcs import with_return_arcs
from ppdc_controller.formats.topology.coordinates import positions
from ppdc_controller.formats.topology.edge_list import parse_edge_list
from ppdc_controller.formats.topology.gml import is_gml, parse_gml
from ppdc_controller.formats.topology.graphml import parse_graphml
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.topologies import from_spec

_KNOWN = "node-link JSON, GraphML, GML, SNDlib XML, SNDlib native or an edge list"


def read_topology(spec_or_path: str | Path) -> nx.Graph:
    """The graph of `fattree:K`, `leafspine:SPINES,LEAVES,HOSTS`, `linear:N` or a file.

    It is undirected, its nodes are strings and each has a `kind`. Self-loops are dropped.
    Parallel links make it a MultiGraph. Coordinates become the `pos` of a node that has none,
    as (longitude, latitude) if `graph.graph["geographic"]`. The file's demands are kept as
    `graph.graph["demands"][src][dst]`. Raises InputError.
    """
    path = spec_or_path
    if isinstance(path, str) and re.fullmatch(r"\w+(:[^/]*)?", path) and not os.path.exists(path):
        return from_spec(path)
    text = read_text(path, legacy=True)
    parse: Callable[[], nx.MultiGraph]
    if text.lstrip().startswith("{"):
        form, parse = "node-link JSON", partial(_node_link, parse_json(text, path))
    elif is_sndlib(text):
        form, parse = "SNDlib", partial(_sndlib, parse_sndlib(text, path))
    elif xml_root(text) == "graphml":
        form, parse = "GraphML", lambda: _named_by_label(parse_graphml(text))
    elif is_gml(text):
        form, parse = "GML", lambda: _named_by_label(parse_gml(text))
    elif (links := parse_edge_list(text, path)) is not None:
        form, parse = "edge list", lambda: links
    else:
        raise InputError(f"{path}: {f'not {_KNOWN}' if text.strip() else 'the file is empty'}")
    try:
        return _tidy(parse())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (
        nx.NetworkXError,
        ParseError,
        # NetworkX lets Python's own errors through on a malformed file.
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        RecursionError,
    ) as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"{path}: not valid {form}: {cause}") from None


def _sndlib(network: SndlibFile) -> nx.MultiGraph:
    if network.demands and not network.graph.number_of_edges():
        raise InputError("it has demands but no links; give it as the flows or the workload")
    network.graph.graph["demands"] = network.demands
    return network.graph


def _node_link(data: dict[str, Any]) -> nx.MultiGraph:
    # NetworkX's reader invents the nodes that a mistyped link names, and merges repeated ones.
    nodes, links = data.get("nodes"), data.get("links", data.get("edges"))
    if not isinstance(nodes, list) or not isinstance(links, list):
        raise InputError("node-link JSON needs the lists 'nodes' and 'links' (or 'edges')")
    if data.get("edges", links) != links:
        raise InputError("'links' and 'edges' differ; keep one of them")
    graph = nx.MultiDiGraph() if data.get("directed") is True else nx.MultiGraph()
    if isinstance(data.get("graph"), dict):
        graph.graph.update(data["graph"])
    for i, node in enumerate(nodes, 1):
        if not isinstance(node, dict) or node.get("id") is None:
            raise InputError(f"node {i} has no 'id'")
        name = name_of(node.pop("id"))
        if name in graph:
            raise InputError(f"two nodes have the id {name!r}")
        graph.add_nodes_from([(name, node)])
    for i, link in enumerate(links, 1):
        if not isinstance(link, dict) or not {"source", "target"} <= link.keys():
            raise InputError(f"link {i} needs a 'source' and a 'target'")
        ends = name_of(link.pop("source")), name_of(link.pop("target"))
        for end in ends:
            if end not in graph:
                raise InputError(f"link {i} names the unknown node {end!r}")
        graph.add_edges_from([(*ends, link)])
    return graph


def _named_by_label(graph: nx.MultiGraph) -> nx.MultiGraph:
    """GML numbers its nodes and keeps their names in labels, as does GraphML made from it."""
    labels = {node: name_of(label) for node, label in graph.nodes(data="label", default="")}
    if len(set(labels.values()) - {""}) < len(graph) or not all(str(n).isdigit() for n in graph):
        return graph
    nx.set_node_attributes(graph, {node: node for node in graph}, "id")
    return nx.relabel_nodes(graph, labels)


def _add_lower_case(attributes: dict[str, Any]) -> None:
    """`Kind` means `kind`, unless its value shows that the file means something else by it."""
    for key, value in list(attributes.items()):
        word = str(key).strip().lower()
        is_kind = word == "kind" and str(value).strip().lower() in ("host", "switch")
        if is_kind or word in ("label", "name", "pod"):
            attributes.setdefault(word, value)


def _tidy(parsed: nx.MultiGraph) -> nx.Graph:
    if not parsed:
        raise InputError("the topology has no nodes")
    for _, data in parsed.nodes(data=True):
        _add_lower_case(data)
    names = {node: name_of(node) for node in parsed}
    links = [(names[u], names[v], data) for u, v, data in parsed.edges(data=True) if u != v]
    parallel = len({frozenset(link[:2]) for link in links}) < len(links)
    graph = nx.MultiGraph() if parallel else nx.Graph()
    graph.add_nodes_from(
        (names[node], data | {"kind": kind_of(node, data)})
        for node, data in parsed.nodes(data=True)
    )
    if len(graph) < len(parsed):
        raise InputError("two node ids differ only in spaces or type")
    graph.add_edges_from(with_return_arcs(links) if parsed.is_directed() else links)
    if parsed.graph.get("demands"):
        graph.graph["demands"] = parsed.graph["demands"]
    points, geographic = positions(parsed)
    for node, point in points.items():
        graph.nodes[names[node]].setdefault("pos", point)
    if points:
        graph.graph["geographic"] = geographic
    return graph
