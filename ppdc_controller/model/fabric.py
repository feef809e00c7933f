"""The switches, the distances between them, and where hosts attach."""

import math
import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array

from ppdc_controller.model.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Uplinks = tuple[tuple[int, float], ...]

MAX_SWITCHES = 10_000  # the distance matrix then takes 800 MB

# By the switches' count and links. A host that comes or goes makes a new fabric with the old ones.
_distances: weakref.WeakValueDictionary[tuple[int, bytes, bytes], Floats]
_distances = weakref.WeakValueDictionary()


def require_switch_count(count: int) -> None:
    if count > MAX_SWITCHES:
        raise InputError(f"the topology has {count:,} switches; the limit is {MAX_SWITCHES:,}")


def is_host(attributes: Mapping[str, Any]) -> bool:
    return attributes.get("kind") == "host"


class Bundle(NamedTuple):
    """The lightest cables between two nodes. They share traffic evenly, so the slowest counts."""

    weight: float
    cables: int
    bandwidth: float  # of one cable, each way; infinite if unknown
    delay: float = 0.0  # seconds, one way

    def joined(self, other: "Bundle") -> "Bundle":
        if self.weight != other.weight:
            return min(self, other)
        bandwidth, delay = min(self.bandwidth, other.bandwidth), max(self.delay, other.delay)
        return Bundle(self.weight, self.cables + other.cables, bandwidth, delay)


class Fabric:
    """An immutable snapshot of a network. Links are undirected and hosts carry no transit.

    `distance` is the paper's c(u, v) between switches, infinite between components.
    Flows end at *endpoints*: the switches, then the hosts. Endpoints that attach alike, such as
    the hosts of a rack, share one entry of `uplinks`, so nothing here is hosts x switches.
    `bundles` has the links by their ends' indices, the lower first, with the edge attributes
    `bandwidth`, `cables` and `delay`. `limited` says that some link has a bandwidth, and `delayed`
    that some link has a delay. `Routes` has the delays between switches.
    """

    def __init__(self, graph: nx.Graph, weight: str = "weight") -> None:
        nodes = graph.nodes(data=True)
        self.switches: tuple[str, ...] = tuple(n for n, data in nodes if not is_host(data))
        self.hosts: tuple[str, ...] = tuple(n for n, data in nodes if is_host(data))
        size = len(self.switches)
        require_switch_count(size)
        self.index: dict[str, int] = {name: i for i, name in enumerate(self.switches)}
        self.endpoints: tuple[str, ...] = self.switches + self.hosts
        self.endpoint_index: dict[str, int] = {name: i for i, name in enumerate(self.endpoints)}

        self.bundles: dict[tuple[int, int], Bundle] = {}
        for u, v, data in graph.edges(data=True):
            bundle = _bundle(data, weight, f"link {u}-{v}")
            low, high = sorted((self.endpoint_index[u], self.endpoint_index[v]))
            if low < high and low < size:
                known = self.bundles.get((low, high))
                self.bundles[low, high] = known.joined(bundle) if known else bundle
        self.limited = any(each.bandwidth < math.inf for each in self.bundles.values())
        self.delayed = any(each.delay for each in self.bundles.values())

        links: dict[tuple[int, int], float] = {}
        attached: list[dict[int, float]] = [{i: 0.0} for i in range(size)]
        attached += [{} for _ in self.hosts]
        for (low, high), bundle in self.bundles.items():
            if high < size:
                links[low, high] = bundle.weight
            else:
                attached[high][low] = bundle.weight

        groups: dict[Uplinks, int] = {}
        members = [groups.setdefault(tuple(sorted(a.items())), len(groups)) for a in attached]
        self.uplinks: tuple[Uplinks, ...] = tuple(groups)
        self.group: Indices = np.array(members, dtype=np.intp)

        # In a sparse matrix a stored zero is a link; in a dense one it would be none.
        ends = np.array(list(links), dtype=np.int32).reshape(-1, 2)
        lengths = np.array(list(links.values()), dtype=float)
        self._links = csr_array((lengths, (ends[:, 0], ends[:, 1])), shape=(size, size))
        key = size, ends.tobytes(), lengths.tobytes()
        if (distance := _distances.get(key)) is None:
            distance = _distances[key] = csgraph.dijkstra(self._links, directed=False)
        self.distance: Floats = distance
        self.component: Indices = csgraph.connected_components(self._links, directed=False)[1]
        for array in (self.group, self.distance, self.component):
            array.setflags(write=False)

    def locate(self, switch: str) -> int:
        """The index of a switch whose name came from a user."""
        if switch not in self.index:
            if switch in self.endpoint_index:
                raise InputError(f"{switch!r} is a host, not a switch")
            raise InputError(f"unknown switch {switch!r}")
        return self.index[switch]

    def path(self, a: str, b: str) -> list[str]:
        """A shortest path from switch `a` to switch `b`, both included; always the same one."""
        here, target = self.locate(a), self.locate(b)
        if self.component[here] != self.component[target]:
            raise InputError(f"no path from {a} to {b}")
        _, toward = csgraph.dijkstra(
            self._links, directed=False, indices=target, return_predecessors=True
        )
        path = [a]
        while here != target:
            here = toward[here]
            path.append(self.switches[here])
        return path

    def reach(self, group: int) -> Floats:
        """The distance from the endpoints of `group` to every switch."""
        nearest = np.full(len(self.switches), np.inf)
        for switch, length in self.uplinks[group]:
            np.minimum(nearest, self.distance[switch] + length, out=nearest)
        return nearest


def _bundle(data: Mapping[str, Any], weight: str, link: str) -> Bundle:
    length = non_negative(data.get(weight, 1), f"{link}: the weight")
    cables, bandwidth = data.get("cables", 1), data.get("bandwidth")
    if cables != 1 and (non_negative(cables, f"{link}: cables") % 1 or float(cables) < 1):
        raise InputError(f"{link}: cables must be a whole number >= 1, not {cables}")
    delay = non_negative(data.get("delay") or 0, f"{link}: the delay")
    if bandwidth is None:
        return Bundle(length, int(cables), math.inf, delay)
    if not non_negative(bandwidth, f"{link}: the bandwidth"):
        raise InputError(f"{link}: the bandwidth must be above 0")
    return Bundle(length, int(cables), float(bandwidth), delay)


def non_negative(value: Any, what: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not 0 <= number < math.inf:
        shown = repr(value[:30]) if isinstance(value, str) else value
        raise InputError(f"{what} must be a finite number >= 0, not {shown}")
    return number
