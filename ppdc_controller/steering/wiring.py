"""Ports, links and hosts, and the equal-cost next hops between switches."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra

from ppdc_controller.model.fabric import Floats


class Port(NamedTuple):
    switch: int
    number: int


class Link(NamedTuple):
    a: Port
    b: Port
    weight: float = 1.0


class Interface(NamedTuple):
    mac: str
    port: Port


class Host(NamedTuple):
    """One address of a machine, and the interface that has it."""

    ip: str
    mac: str
    port: Port

    @property
    def interface(self) -> Interface:
        return Interface(self.mac, self.port)


class Hop(NamedTuple):
    ports: tuple[int, ...]
    depth: int


_hop = lru_cache(maxsize=4096)(Hop)  # few differ, and each object lengthens a garbage collection


class Wiring:
    """One immutable state of the fabric. Switches are dpids; weights are positive."""

    def __init__(
        self, switches: Iterable[int], links: Iterable[Link], bridged: Iterable[Port] = ()
    ) -> None:
        """`bridged` has one end, or both, of each link that crosses a plain bridge."""
        self.switches = tuple(sorted(switches))
        self.links = tuple(sorted(links))
        self._index = {switch: i for i, switch in enumerate(self.switches)}
        self.ports: dict[int, list[int]] = {switch: [] for switch in self.switches}
        arcs = sorted([*self.links, *((b, a, weight) for a, b, weight in self.links)])
        self.peers = {port: peer for port, peer, _ in arcs}
        ends_of_bridges = (port for port in bridged if port in self.peers)
        self.bridged = {end for port in ends_of_bridges for end in (port, self.peers[port])}
        self._exits = [port for port, _, _ in arcs]
        for switch, number in self._exits:
            self.ports[switch].append(number)
        self._tail = np.array([self._index[a[0]] for a, _, _ in arcs], dtype=np.int32)
        self._head = np.array([self._index[b[0]] for _, b, _ in arcs], dtype=np.int32)
        self._weight = np.array([weight for _, _, weight in arcs])
        size = max(1, len(self.switches))
        # Of parallel links the matrix must have just the lightest.
        lightest = self._weight.argsort(kind="stable")
        codes = self._tail.astype(int) * size + self._head
        once = lightest[np.unique(codes[lightest], return_index=True)[1]]
        ends = self._tail[once], self._head[once]
        self._matrix = csr_matrix((self._weight[once], ends), shape=(size, size))
        self._hops: dict[int, dict[int, Hop]] = {}
        self._distances: dict[int, Floats] = {}
        parts: dict[int, list[int]] = {}
        for switch, label in zip(
            self.switches, connected_components(self._matrix)[1], strict=False
        ):
            parts.setdefault(label, []).append(switch)
        self.parts = [frozenset(part) for part in parts.values()]

    def __contains__(self, switch: int) -> bool:
        return switch in self._index

    def may_cross_bridge(self, switch: int, hop: Hop) -> bool:
        return bool(self.bridged) and any((switch, port) in self.bridged for port in hop.ports)

    def toward(self, target: int) -> dict[int, Hop]:
        """For each other switch that can reach `target`, its ports on shortest paths there."""
        if target not in self._hops:
            self._hops[target] = self._next_hops(target) if target in self else {}
        return self._hops[target]

    def distances(self, target: int, switches: Iterable[int]) -> Floats:
        """From each of `switches` to `target`; infinite for one that is not in this wiring."""
        if target not in self._distances and target in self:
            self._distances[target] = dijkstra(self._matrix, indices=self._index[target])
        row, index = self._distances.get(target), self._index
        return np.array(
            [np.inf if row is None or s not in index else row[index[s]] for s in switches]
        )

    def _next_hops(self, target: int) -> dict[int, Hop]:
        distance = self.distances(target, self.switches)
        here, there = distance[self._tail], distance[self._head]
        shortest = np.flatnonzero((there < here) & (there + self._weight <= here * (1 + 1e-12)))
        tail, head = self._tail[shortest], self._head[shortest]
        depth = np.zeros(len(distance), dtype=int)
        while (depth[tail] <= depth[head]).any():
            np.maximum.at(depth, tail, depth[head] + 1)
        ports: dict[int, list[int]] = {}
        for i in shortest.tolist():
            port = self._exits[i]
            ports.setdefault(port.switch, []).append(port.number)
        return {
            switch: _hop(tuple(numbers), int(depth[self._index[switch]]))
            for switch, numbers in ports.items()
        }
