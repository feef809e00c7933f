"""How traffic spreads over links: at each switch, evenly over the cables on shortest paths."""

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csgraph, csr_array

from ppdc_controller.model.fabric import Fabric, Floats, Indices

_TIE = 1e-12  # as the switches' rules are computed
_LIGHTEST = 1e-9  # of the longest distance


class Routes:
    """An *arc* is one direction of a link. A *rack* is a switch or a host with several uplinks.

    `rack[endpoint]` is where an endpoint's traffic enters the routes, and `offset` and
    `offset_delay` how far that is. The first `routed` arcs join racks. The rest are the links of
    hosts with one uplink, whose load no placement changes; `uplink[endpoint]` is the arc from such
    a host, and the next one leads back. `capacity` is that of all the arc's cables.
    """

    def __init__(self, fabric: Fabric) -> None:
        self._size = size = len(fabric.switches)
        ends = np.array(list(fabric.bundles), dtype=np.intp).reshape(-1, 2)
        weight, cables, bandwidth, delay = np.array(list(fabric.bundles.values())).reshape(-1, 4).T
        uplinks = np.bincount(ends[:, 1], minlength=len(fabric.endpoints))
        uplinks[:size] = 0
        single = uplinks[ends[:, 1]] == 1
        racks = np.concatenate([np.arange(size), np.flatnonzero(uplinks > 1)])
        self.racks = tuple(fabric.endpoints[i] for i in racks)
        self.rack = np.zeros(len(uplinks), np.intp)
        self.rack[racks] = np.arange(len(racks))
        self.rack[ends[single, 1]] = ends[single, 0]
        self.offset = np.zeros(len(uplinks))
        self.offset[ends[single, 1]] = weight[single]
        self.offset_delay = np.zeros(len(uplinks))
        self.offset_delay[ends[single, 1]] = delay[single]

        # Arcs between racks are sorted by their tail, so that a rack's own are one slice.
        link = np.tile(np.flatnonzero(~single), 2)
        arcs = np.concatenate([ends[~single], ends[~single, ::-1]])
        order = np.lexsort((arcs[:, 1], arcs[:, 0]))
        link, arcs = link[order], arcs[order]
        self.routed = len(arcs)
        self.tail, self.head = self.rack[arcs[:, 0]], self.rack[arcs[:, 1]]
        self._first = np.searchsorted(self.tail, np.arange(len(racks) + 1))
        self._cables, self._delay = cables[link], delay[link]
        self.uplink = np.full(len(uplinks), -1)
        self.uplink[ends[single, 1]] = self.routed + 2 * np.arange(single.sum())
        self._ends = np.concatenate([arcs, ends[single][:, [1, 0, 0, 1]].reshape(-1, 2)])
        self._names = fabric.endpoints
        capacity = cables * bandwidth
        self.capacity: Floats = np.concatenate([capacity[link], capacity[single].repeat(2)])

        self.distance = self._with_hosts(fabric.distance, weight[link])  # [rack, switch]
        # Every hop must bring a packet closer, so a link of no weight counts for a little.
        least = _LIGHTEST * (self.distance.max(initial=0, where=np.isfinite(self.distance)) or 1)
        self._weight, self._closeness = weight[link].clip(least), self.distance
        if (weight[link] < least).any():
            inner = (self.tail < size) & (self.head < size)
            at = self.tail[inner].astype(np.int32), self.head[inner].astype(np.int32)
            matrix = csr_array((self._weight[inner], at), shape=(size, size))
            self._closeness = self._with_hosts(csgraph.dijkstra(matrix), self._weight)

    def ends(self, arc: int) -> tuple[str, str]:
        tail, head = self._ends[arc]
        return self._names[tail], self._names[head]

    @cached_property
    def delay(self) -> Floats:
        """[rack, switch]: the seconds on the slowest of the routes, which is the same both ways.

        It is infinite where there is no route.
        """
        worst = np.where(np.isfinite(self.distance), 0.0, np.inf)
        if self._delay.any():
            switches = np.arange(self._size)
            # Nearest first, so that the delays from a rack's next hops are known.
            for at in np.argsort(self._closeness, axis=0)[1:]:
                goal = switches[np.isfinite(self._closeness[at, switches])]
                row, arc = self._next_hops(at[goal], goal)
                to = goal[row]
                np.maximum.at(worst, (at[to], to), worst[self.head[arc], to] + self._delay[arc])
        worst.setflags(write=False)
        return worst

    def access_delay(self, endpoints: Indices) -> Floats:
        """[endpoint, switch]: like `delay`, with the link of a host that has only one."""
        found: Floats = self.delay[self.rack[endpoints]] + self.offset_delay[endpoints, None]
        return found

    def shares(self, sources: ArrayLike, targets: ArrayLike) -> csr_array:
        """[trip, routed arc]: the part of each trip between racks that crosses each arc."""
        at, goal = (each.ravel() for each in np.broadcast_arrays(sources, targets))
        trip, racks = np.arange(len(at)), len(self.racks)
        part: np.ndarray = np.ones(len(at))
        steps = [(trip[:0], trip[:0], part[:0])]
        while (going := at != goal[trip]).any():
            trip, at, part = trip[going], at[going], part[going]
            row, arc = self._next_hops(at, goal[trip])
            cables = self._cables[arc]
            trip, part = trip[row], part[row] * cables / np.bincount(row, cables)[row]
            steps.append((trip, arc, part))
            codes, merged = np.unique(trip * racks + self.head[arc], return_inverse=True)
            (trip, at), part = np.divmod(codes, racks), np.bincount(merged, part)
        trips, arcs, parts = map(np.concatenate, zip(*steps, strict=True))
        return csr_array((parts, (trips, arcs)), shape=(len(goal), self.routed))

    def first_hops(self, at: int, goals: Indices) -> Floats:
        """[arc out of this rack, goal]: the part of a trip that leaves by each."""
        parts = np.zeros((self._first[at + 1] - self._first[at], len(goals)))
        row, arc = self._next_hops(np.full(len(goals), at), goals)
        cables = self._cables[arc]
        parts[arc - self._first[at], row] = cables / np.bincount(row, cables)[row]
        return parts

    def _next_hops(self, at: Indices, goal: Indices) -> tuple[Indices, Indices]:
        """The arcs on shortest paths, each with its position in `at`."""
        degree = self._first[at + 1] - self._first[at]
        row = np.arange(len(at)).repeat(degree)
        arc = np.arange(len(row)) + (self._first[at] - degree.cumsum() + degree).repeat(degree)
        goals, head = goal.repeat(degree), self.head[arc]
        here, there = self._left(at, goal).repeat(degree), self._left(head, goals)
        shortest = (there < here) & (there + self._weight[arc] <= here * (1 + _TIE))
        if len(self.racks) > self._size:
            shortest &= (head < self._size) | (head == goals)  # hosts carry no transit
        return row[shortest], arc[shortest]

    def _left(self, at: Indices, goal: Indices) -> Floats:
        size, table = self._size, self._closeness
        if len(self.racks) == size:
            return np.take(table, goal * size + at)
        switch, other = np.where(at < size, at, goal), np.where(at < size, goal, at)
        return np.where(switch < size, table[other, switch.clip(max=size - 1)], 0.0)

    def _with_hosts(self, distance: Floats, weight: Floats) -> Floats:
        if len(self.racks) == self._size:
            return distance
        hosts = np.full((len(self.racks) - self._size, self._size), np.inf)
        up = slice(self._first[self._size], None)
        rows = distance[self.head[up]] + weight[up, None]
        np.minimum.at(hosts, self.tail[up] - self._size, rows)
        return np.concatenate([distance, hosts])


@lru_cache(maxsize=1)
def routes_of(fabric: Fabric) -> Routes:
    return Routes(fabric)
