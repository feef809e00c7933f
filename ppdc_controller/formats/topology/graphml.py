"""GraphML. NetworkX reads it, once the parts that it would lose or invent are dealt with."""

import warnings
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import networkx as nx

from ppdc_controller.formats.text import declaration_first
from ppdc_controller.model.errors import InputError, warn

_NS = "{http://graphml.graphdrawing.org/xmlns}"


def parse_graphml(text: str) -> nx.MultiGraph:
    root = ElementTree.fromstring(declaration_first(text))
    own = root.tag.removesuffix("graphml")  # some files have no namespace, or an older one
    for element in root.iter():
        if element.tag.rpartition("}")[0] == own.removesuffix("}"):
            element.tag = _NS + element.tag.removeprefix(own)
    graphs = root.findall(_NS + "graph")
    if not graphs:
        raise InputError("the file has no graph")
    if len(graphs) > 1:
        warn(f"the GraphML file has {len(graphs)} graphs; the first is read")
    _flatten(graphs[0])
    _check_ids(graphs[0])
    for key in root.iterfind(_NS + "key"):
        key.attrib.setdefault("attr.name", key.get("id", ""))
        _spell_out_default(key, graphs[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about ports and untyped keys, which do no harm
        return nx.parse_graphml(ElementTree.tostring(root), force_multigraph=True)


def _flatten(graph: Element) -> None:
    """The nodes and links of nested graphs join the outermost."""
    parts: list[Element] = []
    pending = [part for part in reversed(graph) if part.tag != _NS + "data"]
    graph[:] = graph.findall(_NS + "data")
    while pending:
        parts.append(part := pending.pop())
        part.attrib.pop("yfiles.foldertype", None)
        for inner in part.findall(_NS + "graph"):
            part.remove(inner)
            pending += [each for each in reversed(inner) if each.tag != _NS + "data"]
    graph.extend(parts)
    if graph.find(f".//{_NS}locator") is not None:
        raise InputError("a locator points to another file; put that graph in this one")


def _check_ids(graph: Element) -> None:
    nodes = set()
    for i, node in enumerate(graph.iterfind(_NS + "node"), 1):
        if (name := node.get("id")) is None:
            raise InputError(f"node {i} has no 'id'")
        if name in nodes:
            raise InputError(f"two nodes have the id {name[:80]!r}")
        nodes.add(name)
    for i, link in enumerate(graph.iterfind(_NS + "edge"), 1):
        for end in map(link.get, ("source", "target")):
            if end is None:
                raise InputError(f"link {i} needs a 'source' and a 'target'")
            if end not in nodes:
                raise InputError(f"link {i} names the unknown node {end[:80]!r}")
        link.set("id", str(i))  # of parallel links with one id, only the last would be kept


def _spell_out_default(key: Element, graph: Element) -> None:
    if (default := key.find(_NS + "default")) is None:
        return
    key.remove(default)
    for tag in ("node", "edge"):
        if (value := (default.text or "").strip()) and key.get("for", "all") in (tag, "all"):
            for part in graph.iterfind(_NS + tag):
                data = Element(_NS + "data", key=key.get("id", ""))
                data.text = value
                part.insert(0, data)  # the part's own value comes later, and wins
