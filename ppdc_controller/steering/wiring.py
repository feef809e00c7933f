"""Ports, links and hosts, and the equal-cost next hops between switches."""

from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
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


class Tree(NamedTuple):
    """All the shortest paths to one switch."""

    used: NDArray[np.bool_]  # for each direction of each link
    depth: NDArray[np.int16]  # by switch, the most hops that are left; 0 if there is no way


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
        self._numbers = np.array([number for _, number in self._exits], dtype=np.int64)
        self._trees: dict[int, Tree] = {}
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

    def equals(self, other: "Wiring") -> bool:
        same_links = self.links == other.links and self.bridged == other.bridged
        return self.switches == other.switches and same_links

    def has_more_than(self, other: "Wiring") -> bool:
        """Whether it has a link that `other` lacks."""
        return self is not other and not self.peers.items() <= other.peers.items()

    def may_cross_bridge(self, switch: int, hop: Hop) -> bool:
        return bool(self.bridged) and any((switch, port) in self.bridged for port in hop.ports)

    def toward(self, target: int) -> dict[int, Hop]:
        """For each other switch that can reach `target`, its ports on shortest paths there."""
        if target not in self._hops:
            tree = self.tree(target)
            self._hops[target] = self.hops(tree, tree.depth > 0)
        return self._hops[target]

    def on_the_way(self, sources: Iterable[int], target: int) -> list[int]:
        """The switches that forward packets from `sources` to `target`."""
        tree, reached = self.tree(target), np.zeros(len(self.switches), dtype=bool)
        reached[[self._index[source] for source in sources if source in self]] = True
        tail, head = self._tail[tree.used], self._head[tree.used]
        for _ in range(tree.depth.max(initial=0)):
            reached[head[reached[tail]]] = True
        return [self.switches[i] for i in np.flatnonzero(reached & (tree.depth > 0)).tolist()]

    @cached_property
    def neighbours(self) -> dict[int, frozenset[int]]:
        return {
            switch: frozenset(self.peers[Port(switch, number)].switch for number in numbers)
            for switch, numbers in self.ports.items()
        }

    @cached_property
    def twins(self) -> dict[int, tuple[int, ...]]:
        """For each switch, all that have the same neighbours. One with none is alone."""
        found: dict[object, list[int]] = {}
        for switch, neighbours in self.neighbours.items():
            found.setdefault(neighbours or switch, []).append(switch)
        return {switch: twins for twins in map(tuple, found.values()) for switch in twins}

    def distances(self, target: int, switches: Iterable[int]) -> Floats:
        """From each of `switches` to `target`; infinite for one that is not in this wiring."""
        if target not in self._distances and target in self:
            self._distances[target] = dijkstra(self._matrix, indices=self._index[target])
        row, index = self._distances.get(target), self._index
        return np.array(
            [np.inf if row is None or s not in index else row[index[s]] for s in switches]
        )

    def tree(self, target: int) -> Tree:
        if target not in self._trees:
            self.distances(target, ())
            distance = self._distances.get(target, np.full(len(self.switches), np.inf))
            here, there = distance[self._tail], distance[self._head]
            used = (there < here) & (there + self._weight <= here * (1 + 1e-12))
            tail, head = self._tail[used], self._head[used]
            depth = np.zeros(len(self.switches), dtype=np.int16)
            while (depth[tail] <= (after := depth[head])).any():
                np.maximum.at(depth, tail, after + 1)
            self._trees[target] = Tree(used, depth)
        return self._trees[target]

    def hops(self, tree: Tree, chosen: NDArray[np.bool_]) -> dict[int, Hop]:
        """For the chosen switches, which must have a way."""
        if not chosen.any():
            return {}
        used = tree.used & chosen[self._tail]
        numbers, indices = self._numbers[used].tolist(), np.flatnonzero(chosen)
        ends = np.searchsorted(self._tail[used], indices, side="right").tolist()
        return {
            self.switches[i]: _hop(tuple(numbers[start:end]), depth)
            for i, start, end, depth in zip(
                indices.tolist(), [0, *ends], ends, tree.depth[chosen].tolist(), strict=False
            )
        }

    def same_hops(self, one: Tree, other: Tree) -> NDArray[np.bool_]:
        same: NDArray[np.bool_] = one.depth == other.depth
        same[self._tail[one.used != other.used]] = False
        return same
