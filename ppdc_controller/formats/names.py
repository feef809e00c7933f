"""How users name the nodes of a graph: by id, or by a label that is unique."""

import difflib
import unicodedata
from collections.abc import Mapping
from typing import Any

import networkx as nx

from ppdc_controller.model.errors import InputError

_ALIASES = ("label", "name", "id")


def name_of(node: Any) -> str:
    """A node id as text. JSON turns a tuple into a list, so the two are alike."""
    if isinstance(node, list | tuple):
        return f"({', '.join(map(name_of, node))})"
    return " ".join(unicodedata.normalize("NFC", str(node)).split())


def label_of(attributes: Mapping[str, Any]) -> str:
    return name_of(attributes.get("label") or attributes.get("name") or "")


def kind_of(node: Any, attributes: Mapping[str, Any]) -> str:
    kind = str(attributes.get("kind") or "switch").strip().lower()
    if kind not in ("host", "switch"):
        raise InputError(f"node {node}: kind must be host or switch, not {attributes['kind']!r}")
    return kind


class Names:
    """`nodes` maps the name that the planner uses to the graph's own node."""

    def __init__(self, graph: nx.Graph) -> None:
        if not isinstance(graph, nx.Graph):
            raise InputError("graph must be a NetworkX graph; read_topology makes one from a file")
        self.nodes: dict[str, Any] = {}
        self._aliases: dict[str, list[str]] = {}
        for node, data in graph.nodes(data=True):
            name = name_of(node)
            if name in self.nodes:
                raise InputError(f"the nodes {self.nodes[name]!r} and {node!r} have the same name")
            self.nodes[name] = node
            for alias in {name_of(data[key]) for key in _ALIASES if data.get(key) is not None}:
                self._aliases.setdefault(alias, []).append(name)

    def find(self, given: Any, where: str) -> str:
        name = name_of(given)
        if name in self.nodes:
            return name
        owners = self._aliases.get(name, [])
        if len(owners) == 1:
            return owners[0]
        if owners:
            raise InputError(
                f"{where}: {len(owners)} nodes are labelled {name!r}; "
                f"use an id, such as {' or '.join(owners[:3])}"
            )
        known = {each.lower(): each for each in (*self._aliases, *self.nodes)}
        close = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.75)
        hint = f"; did you mean {known[close[0]]!r}?" if close else ""
        if not name.isascii():
            hint += " (if the name looks garbled, save the files as UTF-8)"
        raise InputError(f"{where}: unknown node {name!r}{hint}")
