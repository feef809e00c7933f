"""The bandwidth of a topology's links, as an option or a configuration gives it."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import networkx as nx
from pydantic import TypeAdapter, ValidationError

from ppdc_controller.formats.names import some
from ppdc_controller.formats.traffic.flows import FlowTable
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError, warn
from ppdc_controller.model.fabric import is_host
from ppdc_controller.model.schema import Bandwidth

_RATE: TypeAdapter[float] = TypeAdapter(Bandwidth)
_EXAMPLE = "a rate of 1 to 1e15 bytes a second, such as 1250000, 10Mbit or 1MB/s"


def set_bandwidth(network: nx.MultiGraph, links: Iterable[Any], given: float | str) -> None:
    """`given` is a rate for every link between switches, or names an attribute in `links`.

    `links` has each link of `network` as its ends, its key and its attributes in the topology.
    """
    links = list(links)
    if isinstance(given, str) and any(given in data for *_, data in links):
        _set_from_attribute(network, links, given)
        return
    if (rate := _rate(given)) is None:
        present = ", ".join(sorted({str(name) for *_, data in links for name in data})) or "none"
        raise InputError(
            f"the bandwidth {given!r} is neither {_EXAMPLE}, "
            f"nor an attribute of the links; they have: {present}"
        )
    for u, v, data in network.edges(data=True):
        if joins_switches(network, u, v):
            data["bandwidth"] = rate


def check_unit(table: FlowTable, given: float | str | None, config: Config | None = None) -> None:
    """A data set's demands and a limit such as 10Gbit are in different units."""
    has_unit = isinstance(given, str) and given.strip()[-1:].isalpha() and _rate(given)
    is_configured = config and (
        (given is None and config.fabric.bandwidth)
        or any(link.bandwidth for link in config.links)
        or any(vnf.throughput or vnf.cpu_per_gbit for chain in config.chains for vnf in chain.vnfs)
    )
    if table.own_unit and (has_unit or is_configured):
        warn(
            "the demands are in their file's unit, but are held against the limits as bytes a "
            "second; give each limit as a plain number in that unit, or as an attribute"
        )


def _set_from_attribute(network: nx.MultiGraph, links: list[Any], name: str) -> None:
    unlimited = []
    for u, v, key, data in links:
        if data.get(name) is None:
            unlimited += [f"{u}-{v}"] * joins_switches(network, u, v)
        elif (rate := _rate(_with_unit(data, name))) is None:
            shown = str(data[name])[:30]
            raise InputError(f"link {u}-{v}: {name} must be {_EXAMPLE}, not {shown!r}")
        else:  # a link's two directions may each have one
            link = network[u][v][key]
            link["bandwidth"] = min(rate, link.get("bandwidth", math.inf))
    if unlimited:
        warn(f"a link without {name!r} has no limit: {some(unlimited)}")


def _with_unit(data: Mapping[str, Any], name: str) -> Any:
    """The Topology Zoo gives its speeds in bits a second."""
    if name == "LinkSpeedRaw":
        return f"{data[name]}bit"
    if name == "LinkSpeed" and "LinkSpeedUnits" in data:
        return f"{data[name]}{data['LinkSpeedUnits']}bit"
    return data[name]


def joins_switches(network: nx.MultiGraph, u: str, v: str) -> bool:
    return not (is_host(network.nodes[u]) or is_host(network.nodes[v]))


def _rate(value: Any) -> float | None:
    try:
        return _RATE.validate_python(value)
    except ValidationError:
        return None
