"""SNDlib's network files, in XML and in its native text. A demand matrix is one without links."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import networkx as nx

from ppdc_controller.formats.names import name_of, some
from ppdc_controller.formats.text import declaration_first, xml_root
from ppdc_controller.model.errors import InputError, warn
from ppdc_controller.model.fabric import non_negative

_NATIVE = re.compile(r"^[ \t]*(\?SNDlib native format|(NODES|DEMANDS)[ \t]*\([ \t]*$)", re.M)
_ENDS = r"\S+ \( ([^\s()]+) ([^\s()]+) \)"
_RECORDS = {
    "NODES": (r"([^\s()]+)(?: \( (\S+) (\S+) \)| \( \))?", "id ( longitude latitude )"),
    "LINKS": (
        rf"{_ENDS} (\S+) \S+ (\S+) (\S+) \([^()]*\)",
        "id ( source target ) capacity capacity_cost routing_cost setup_cost ( modules )",
    ),
    "DEMANDS": (rf"{_ENDS} \S+ (\S+) \S+", "id ( source target ) routing_unit value max_length"),
    "META": (r"(\w+) ?= ?(.*)", "key = value"),
}


@dataclass
class SndlibFile:
    graph: nx.MultiGraph = field(default_factory=nx.MultiDiGraph)  # some list both ways
    demands: dict[str, dict[str, float]] = field(default_factory=dict)
    meta: dict[str, str] = field(default_factory=dict)
    demand_ids: Counter[str] = field(default_factory=Counter)

    def add_node(self, node: str, x: str | None, y: str | None) -> None:
        if (name := name_of(node)) in self.graph:
            raise InputError(f"two nodes have the id {name!r}")
        self.graph.add_node(name)
        if x or y:
            self.graph.nodes[name]["pos"] = _coordinate(x), _coordinate(y)

    def add_link(self, source: str, target: str, capacity: Any, routing: Any, setup: Any) -> None:
        data = {
            "routing_cost": non_negative(routing, "the routing cost"),
            "setup_cost": non_negative(setup, "the setup cost"),
        }
        # In a design problem 0 means that the link is yet to be sized.
        if installed := non_negative(capacity, "the capacity"):
            data["capacity"] = installed
        self.graph.add_edge(self._known(source), self._known(target), **data)

    def add_demand(self, source: str, target: str, value: str) -> None:
        # A file of demands alone leaves it to the topology to know the nodes.
        src, dst = map(self._known if self.graph else name_of, (source, target))
        row = self.demands.setdefault(src, {})
        row[dst] = row.get(dst, 0) + non_negative(value, "the demand")

    def _known(self, node: str) -> str:
        if node not in self.graph and (node := name_of(node)) not in self.graph:
            raise InputError(f"unknown node {node[:80]!r}")
        return node


def _coordinate(text: str | None) -> float:
    try:
        if math.isfinite(value := float(text or "")):
            return value
    except ValueError:
        pass
    raise InputError(f"a coordinate must be a number, not {(text or '')[:30]!r}")


def is_sndlib(text: str) -> bool:
    return xml_root(text) == "network" or _NATIVE.search(text, 0, 100_000) is not None


def parse_sndlib(text: str, path: str | Path) -> SndlibFile:
    network = _xml(text, path) if xml_root(text) else _native(text, path)
    if repeated := [name for name, count in network.demand_ids.items() if name and count > 1]:
        warn(f"{path}: demands that share an id are all counted: {some(repeated)}")
    return network


def _xml(text: str, path: str | Path) -> SndlibFile:
    try:
        root = ElementTree.fromstring(declaration_first(text))
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: not valid SNDlib XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.find("networkStructure") is None and root.find("demands") is None:
        raise InputError(f"{path}: not valid SNDlib XML: it has no networkStructure or demands")

    def need(tag: str) -> str:
        if not (value := (element.findtext(tag) or "").strip()):
            raise InputError(f"it has no {tag}")
        return value

    network = SndlibFile(meta={e.tag: (e.text or "").strip() for e in root.iterfind("meta/*")})
    if root.find("networkStructure/nodes[@coordinatesType='pixel']") is not None:
        network.graph.graph["geographic"] = False
    try:
        for element in root.iterfind("networkStructure/nodes/node"):
            if not element.get("id"):
                raise InputError("it has no id")
            x, y = (element.findtext(f"coordinates/{axis}") for axis in "xy")
            network.add_node(element.attrib["id"], x, y)
        for element in root.iterfind("networkStructure/links/link"):
            tags = "preInstalledModule/capacity", "routingCost", "setupCost"
            network.add_link(
                need("source"), need("target"), *(element.findtext(t, 0) for t in tags)
            )
        for element in root.iterfind("demands/demand"):
            network.demand_ids[element.get("id", "")] += 1
            network.add_demand(need("source"), need("target"), need("demandValue"))
    except InputError as error:
        raise InputError(f"{path}: {element.tag} {element.get('id', '')[:80]!r}: {error}") from None
    return network


def _native(text: str, path: str | Path) -> SndlibFile:
    network, section, opened, depth = SndlibFile(), "", 0, 0
    for number, raw in enumerate(text.split("\n"), 1):
        line = " ".join(raw.partition("#")[0].replace("(", " ( ").replace(")", " ) ").split())
        try:
            if not line:
                continue
            if not section:
                section, opened, depth = _opened(line), number, 1
            elif section not in _RECORDS:  # such as ADMISSIBLE_PATHS, which nests
                depth += line.count("(") - line.count(")")
                section = section if depth > 0 else ""
            elif line == ")":
                section = ""
            else:
                _record(network, section, line)
        except InputError as error:
            raise InputError(f"{path}:{number}: {error}") from None
    if section:
        raise InputError(f"{path}:{opened}: the section {section} is never closed")
    return network


def _opened(line: str) -> str:
    """The section that a line outside any leaves open."""
    if line.startswith("?SNDlib"):
        if (kind := re.search(r"type: ?(\w+)", line)) and kind[1] != "network":
            raise InputError(f"this is an SNDlib {kind[1]}; give the network file")
        return ""
    found = re.fullmatch(r"(\w+) \(( \))?", line)
    if not found or found[1].upper() not in (*_RECORDS, "ADMISSIBLE_PATHS"):
        raise InputError(f"expected a section such as NODES (, not {line[:40]!r}")
    return "" if found[2] else found[1].upper()


def _record(network: SndlibFile, section: str, line: str) -> None:
    pattern, form = _RECORDS[section]
    if not (found := re.fullmatch(pattern, line)):
        raise InputError(f"a line of {section} must be `{form}`, not {line[:60]!r}")
    if section == "NODES":
        network.add_node(*found.groups())
    elif section == "LINKS":
        network.add_link(*found.groups())
    elif section == "DEMANDS":
        network.demand_ids[line.split()[0]] += 1
        network.add_demand(*found.groups())
    else:
        network.meta[found[1]] = found[2]
