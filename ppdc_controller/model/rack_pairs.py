"""A chain's traffic in the units that can be given to a replica."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.demand import Demand
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.placement import Assignment
from ppdc_controller.model.replicas import cheapest, replica_score
from ppdc_controller.model.routes import routes_of

Replicas = Mapping[int, Sequence[int]]
"""One chain's switches, as fabric indices in chain order, by replica number."""


class Share(NamedTuple):
    """What some pairs put on a replica. Index 0 is toward the server, and 1 is the replies."""

    clients: Floats  # [direction, rack]: on the leg between the clients and the first VNF
    servers: Floats  # [direction, rack]
    legs: Floats  # [direction, leg], all n + 1 of them


class RackPairs:
    """The pairs of racks that have flows or are named in `assignment`.

    `client` and `server` are [order, pair], and index `racks`. In a chain with state a pair has
    both orders. `rates` is [direction, order, pair] and `volumes` [direction, leg].

    Where one end alone chooses the replica, pairs are not `assignable` and keep their order.
    """

    def __init__(self, demand: Demand, chain: Chain, assignment: Assignment) -> None:
        self.chain, self.routes = chain, routes_of(demand.fabric)
        self.assignable = chain.replica_by == "pair"
        both_orders = chain.stateful and self.assignable
        routes, size = self.routes, len(self.routes.racks)
        self.volumes = np.array([chain.volumes(), chain.volumes(reply=True)])
        client, server, rate, reply = demand.of_chain(chain.name)
        way = reply.astype(np.intp)
        first, last = rate * self.volumes[way, 0], rate * self.volumes[way, -1]
        self.host_cost = float(first @ routes.offset[client] + last @ routes.offset[server])
        self.host_load = np.zeros(len(routes.capacity))
        for host, down, load in ((client, way, first), (server, 1 - way, last)):
            own = routes.uplink[host] >= 0
            arcs = (routes.uplink[host] + down)[own]
            self.host_load += np.bincount(arcs, load[own], len(self.host_load))

        index = {name: i for i, name in enumerate(routes.racks)}
        named = [
            (index[a], index[b], number)
            for (name, a, b), number in sorted(assignment.items())
            if self.assignable and name == chain.name and a in index and b in index
        ]
        listed = np.array(named, dtype=np.intp).reshape(-1, 3)
        a = np.concatenate([routes.rack[client], listed[:, 0]])
        b = np.concatenate([routes.rack[server], listed[:, 1]])
        turned = (a > b) & both_orders
        codes, pair = np.unique(np.where(turned, b * size + a, a * size + b), return_inverse=True)
        self.racks, ends = np.unique(np.concatenate(np.divmod(codes, size)), return_inverse=True)
        orders, flows = 1 + both_orders, len(rate)
        ends = ends.reshape(2, -1)
        self.client, self.server = ends[:orders], ends[::-1][:orders]
        cell = (way * orders + turned[:flows]) * len(codes) + pair[:flows]
        self.rates = np.bincount(cell, rate, 2 * orders * len(codes)).reshape(2, orders, -1)
        self.totals: Floats = self.rates.sum(axis=1)  # [direction, pair]
        # [order, pair]: the most that a flow spends on its hosts' own links; -1 without flows.
        self.host_delay = np.full((orders, len(codes)), -1.0)
        delays = routes.offset_delay[client] + routes.offset_delay[server]
        np.maximum.at(self.host_delay.reshape(-1), cell % max(self.host_delay.size, 1), delays)
        self.seen = (self.host_delay >= 0).any(axis=0)  # whether a pair has flows, even idle ones
        self._assigned = np.full(len(codes), -1)
        self._assigned[pair[flows:]] = listed[:, 2]
        # Flows reach every switch that may be used, so only an idle named pair can be cut off.
        reach = routes.distance[self.racks].T
        self.reach: Floats = np.where(np.isfinite(reach), reach, 0.0)  # [switch, rack]

    def __len__(self) -> int:
        return len(self._assigned)

    def nearest(self, replicas: Replicas) -> Indices:
        """Each pair's replica where no assignment says otherwise."""
        numbers, scores = sorted(replicas), []
        if len(numbers) < 2:
            return np.full(len(self), numbers[0] if numbers else -1)
        for path in (replicas[number] for number in numbers):
            first, last = self.reach[path[0]], self.reach[path[-1]]
            a, b = ((first[end], last[end]) for end in (self.client[0], self.server[0]))
            scores.append(replica_score(self.chain, a, self._lengths(path), b))
        chosen: Indices = np.array(numbers)[cheapest(scores)]
        return chosen

    def assigned(self, replicas: Replicas) -> Indices:
        """Each pair's replica under the assignment."""
        return np.where(
            np.isin(self._assigned, [*replicas]), self._assigned, self.nearest(replicas)
        )

    def assignment(self, replicas: Replicas, choice: Indices) -> Assignment:
        """The entries that give each pair its replica in `choice`."""
        others = np.flatnonzero(choice != self.nearest(replicas))
        return {key: int(choice[pair]) for pair in others.tolist() for key in self.keys(pair)}

    def keys(self, pair: int) -> list[tuple[str, str, str]]:
        names = self.routes.racks
        ends = zip(self.racks[self.client[:, pair]], self.racks[self.server[:, pair]], strict=True)
        return [(self.chain.name, names[a], names[b]) for a, b in ends]

    def share(self, chosen: np.ndarray) -> Share:
        """What the pairs in this mask put on their replica."""
        at, size = np.flatnonzero(chosen), len(self.racks)
        rates = self.rates[:, :, at].reshape(2, -1)
        clients, servers = (
            np.array([np.bincount(end[:, at].ravel(), each, size) for each in rates])
            for end in (self.client, self.server)
        )
        volumes = self.volumes
        return Share(
            clients * volumes[:, :1],
            servers * volumes[:, -1:],
            rates.sum(axis=1)[:, None] * volumes,
        )

    def charge(self, clients: Floats, legs: Floats, servers: Floats) -> Floats:
        """For each pair, the sum over its legs of traffic times a price, given by direction.

        `clients` and `servers` are [direction, rack, ...] and `legs` is [direction, ...], the
        price of all that lies between for each byte sent.
        """
        total = np.zeros((len(self), *legs.shape[1:]))
        for way in range(len(self.chain.directions)):
            first, last = self.volumes[way, [0, -1]]
            for rates, a, b in zip(self.rates[way], self.client, self.server, strict=True):
                total += (
                    rates * (first * clients[way][a] + legs[way] + last * servers[way][b]).T
                ).T
        return total

    def costs(self, path: Sequence[int]) -> Floats:
        """What each pair costs on this replica, but for the links of its hosts."""
        first, last = self.reach[[path[0]] * 2], self.reach[[path[-1]] * 2]
        return self.charge(first, self.volumes[:, 1:-1] @ self._lengths(path), last)

    def cost(self, replicas: Replicas, choice: Indices) -> float:
        served = (self.costs(path)[choice == number].sum() for number, path in replicas.items())
        return self.host_cost + float(sum(served)) if replicas else 0.0

    def _lengths(self, path: Sequence[int]) -> Floats:
        lengths: Floats = self.routes.distance[list(path[:-1]), list(path[1:])]
        return lengths
