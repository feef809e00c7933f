"""How users name the nodes of a graph: by id, or by a label that is unique."""

import difflib
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import networkx as nx

from ppdc_controller.model.errors import InputError, warn

_ALIASES = ("label", "name", "id")


def name_of(node: Any) -> str:
    """A node id as text. JSON turns a tuple into a list, so the two are alike."""
    if isinstance(node, list | tuple):
        return f"({', '.join(map(name_of, node))})"
    return " ".join(unicodedata.normalize("NFC", str(node)).split())


def some(things: Sequence[Any]) -> str:
    """The first few, for a message."""
    shown = ", ".join(name_of(each)[:80] for each in things[:3])
    return f"{shown} and {len(things) - 3:,} more" if len(things) > 3 else shown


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
        self.graph = graph
        self.nodes: dict[str, Any] = {}
        self._aliases: dict[str, list[str]] = {}
        self._by_key: dict[str, dict[str, list[str]]] = {key: {} for key in _ALIASES}
        for node, data in graph.nodes(data=True):
            name = name_of(node)
            if name in self.nodes:
                raise InputError(f"the nodes {self.nodes[name]!r} and {node!r} have the same name")
            self.nodes[name] = node
            for alias in {name_of(data[key]) for key in _ALIASES if data.get(key) is not None}:
                self._aliases.setdefault(alias, []).append(name)
            for key, owners in self._by_key.items():
                if data.get(key) is not None:
                    owners.setdefault(name_of(data[key]), []).append(name)

    def __contains__(self, given: Any) -> bool:
        return (name := name_of(given)) in self.nodes or name in self._aliases

    def find_all(self, given: Mapping[Any, str]) -> dict[Any, str]:
        """`find` for names that were written together, each with where it was first written.

        Where numbers are both ids and labels, all must be read the same way.
        """
        found = {each: self.find(each, where) for each, where in given.items()}
        names = {each: name_of(each) for each in given}
        for key, owners in self._by_key.items():
            other = {e: owners[n][0] for e, n in names.items() if len(owners.get(n, ())) == 1}
            clash = [each for each in other if other[each] != found[each] and names[each].isdigit()]
            if not clash:
                continue
            what = "number in the file" if key == "id" else key
            both = f"{given[clash[0]]}: {names[clash[0]]!r} is one node's id and another's {what}"
            proof = next((names[each] for each in other if names[each] not in self.nodes), None)
            if proof is None:
                if len(other) == len(given):
                    warn(f"{both}; it is read as the id")
            elif len(other) == len(given):
                warn(f"{both}; as {proof!r} is no id, every node is found by its {what}")
                return other
            else:
                raise InputError(f"{both}, and ambiguous beside {proof!r}; use ids alone")
        return found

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
        name = name[:80]
        known = {each.lower(): each for each in (*self._aliases, *self.nodes)}
        close = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.75)
        hint = f"; did you mean {known[close[0]]!r}?" if close else ""
        if not name.isascii():
            hint += " (if the name looks garbled, save the files as UTF-8)"
        raise InputError(f"{where}: unknown node {name!r}{hint}")
