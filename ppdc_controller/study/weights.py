"""The weight of a topology's links: an attribute that they have, or their length."""

from numbers import Real
from typing import Any

import networkx as nx

from ppdc_controller.formats.names import some
from ppdc_controller.formats.topology.coordinates import kilometres, positions
from ppdc_controller.model.errors import InputError, warn


def link_weights(graph: nx.Graph, weight: str) -> list[Any]:
    """In the order of `graph.edges`. Coordinates give `km` to the links that lack it."""
    links = [(u, v, in_any_case(data, weight)) for u, v, data in graph.edges(data=True)]
    missing = [f"{u}-{v}" for u, v, data in links if weight not in data]
    absent = len(missing) == len(links)
    if weight == "km" and missing:
        known, geographic = positions(graph)
        if geographic:
            lengths = kilometres(graph)
            return [data.get(weight, lengths[u, v]) for u, v, data in links]
        if absent:
            cause = "the coordinates are a drawing's" if known else "no node has coordinates"
            raise InputError(
                f"no link has the attribute 'km', and {cause}; the links have: {_present(graph)}"
            )
    if absent and weight != "weight":
        raise InputError(f"no link has the attribute {weight!r}; they have: {_present(graph)}")
    if missing and not absent:
        warn(f"a link without {weight!r} weighs 1: {some(missing)}")
    weights = [data.get(weight, 1) for *_, data in links]
    if weights and all(isinstance(each, Real) and not each for each in weights):
        warn(f"{weight!r} is 0 on every link, so all placements cost nothing")
    return weights


def in_any_case(data: dict[Any, Any], name: str) -> dict[Any, Any]:
    """Gephi and spreadsheets write `Weight`. The exact spelling wins."""
    if name in data:
        return data
    alike = [key for key in data if str(key).strip().lower() == str(name).lower()]
    return {name: data[alike[0]]} if alike else {}


def _present(graph: nx.Graph) -> str:
    names = {str(key) for *_, data in graph.edges(data=True) for key in data}
    return ", ".join(sorted(names)) or "none"
