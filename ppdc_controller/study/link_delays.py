"""The delay of a topology's links, as its file or a configuration gives it."""

from collections.abc import Iterable
from typing import Any

import networkx as nx
from pydantic import TypeAdapter, ValidationError

from ppdc_controller.formats.names import some
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError, warn
from ppdc_controller.model.schema import Delay
from ppdc_controller.study.bandwidth import joins_switches
from ppdc_controller.study.weights import in_any_case

_DELAY: TypeAdapter[float] = TypeAdapter(Delay)
_UNLIKELY = 0.5  # seconds, which is more than a hop by satellite takes


def speaks_of_delay(config: Config) -> bool:
    """Otherwise a topology's `delay` is not read, since files use the name in many units."""
    return (
        config.fabric.delay is not None
        or any(link.delay is not None for link in config.links)
        or any(chain.max_delay is not None or chain.vnf_delay for chain in config.chains)
    )


def read_delays(network: nx.MultiGraph, links: Iterable[Any]) -> None:
    """`links` has each link of `network` as its ends, its key and its attributes in the file."""
    unlikely = []
    for u, v, key, data in links:
        if (given := in_any_case(data, "delay").get("delay")) in (None, ""):
            continue
        try:
            delay = _DELAY.validate_python(given)
        except ValidationError:
            raise InputError(
                f"link {u}-{v}: delay must be a time of 0 to 1000 s, such as 1.5ms, "
                f"not {str(given)[:30]!r}"
            ) from None
        if delay >= _UNLIKELY and not str(given).strip()[-1].isalpha():
            unlikely.append(f"{u}-{v}")
        link = network[u][v][key]  # its two directions may each have one
        link["delay"] = max(delay, link.get("delay", 0.0))
    if unlikely:
        warn(f"a delay without a unit is read as seconds, not milliseconds: {some(unlikely)}")


def fill_delays(network: nx.MultiGraph, config: Config) -> None:
    """For the links between switches that have none of their own."""
    unknown = []
    for u, v, data in network.edges(data=True):
        if "delay" not in data and joins_switches(network, u, v):
            if config.fabric.delay is None:
                unknown.append(f"{u}-{v}")
            else:
                data["delay"] = config.fabric.delay
    if unknown and any(chain.max_delay is not None for chain in config.chains):
        warn(f"a link without a delay takes no time (see fabric.delay): {some(unknown)}")
