"""The bandwidth of a topology's links, as an option or a configuration gives it."""

from collections.abc import Iterable
from typing import Any

import networkx as nx
from pydantic import TypeAdapter, ValidationError

from ppdc_controller.formats.flows import FlowTable
from ppdc_controller.model.errors import InputError, warn
from ppdc_controller.model.fabric import is_host
from ppdc_controller.model.schema import Bandwidth

_RATE: TypeAdapter[float] = TypeAdapter(Bandwidth)
_EXAMPLE = "a rate of 1 to 1e15 bytes a second, such as 1250000 or 10Mbit"


def set_bandwidth(network: nx.MultiGraph, links: Iterable[Any], given: float | str) -> None:
    """`given` is a rate for every link between switches, or names an attribute in `links`.

    `links` has each link of `network` as its ends, its key and its attributes in the topology.
    """
    links = list(links)
    if isinstance(given, str) and any(given in data for *_, data in links):
        for u, v, key, data in links:
            if data.get(given) is not None:
                if (rate := _rate(data[given])) is None:
                    shown = str(data[given])[:30]
                    raise InputError(f"link {u}-{v}: {given} must be {_EXAMPLE}, not {shown!r}")
                network[u][v][key]["bandwidth"] = rate
        return
    if (rate := _rate(given)) is None:
        present = ", ".join(sorted({str(name) for *_, data in links for name in data})) or "none"
        raise InputError(
            f"the bandwidth {given!r} is neither {_EXAMPLE}, "
            f"nor an attribute of the links; they have: {present}"
        )
    for u, v, data in network.edges(data=True):
        if not (is_host(network.nodes[u]) or is_host(network.nodes[v])):
            data["bandwidth"] = rate


def check_unit(table: FlowTable, configured: float | None, given: float | str | None) -> None:
    """A data set's demands and a bandwidth such as 10Gbit are in different units."""
    has_unit = isinstance(given, str) and given.strip()[-1:].isalpha() and _rate(given)
    if table.own_unit and (has_unit or (given is None and configured)):
        warn(
            "the demands are in their file's unit, but are held against the bandwidth as bytes a "
            "second; give --bandwidth as a plain number in that unit, or as an attribute"
        )


def _rate(value: Any) -> float | None:
    try:
        return _RATE.validate_python(value)
    except ValidationError:
        return None
