"""A candidate plan under limits: the replicas, the pairs that each serves, and their load."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.rack_pairs import RackPairs, Replicas, Share
from ppdc_controller.planner.algorithms.limits.effort import Effort
from ppdc_controller.planner.algorithms.limits.rank import Rank, best_row
from ppdc_controller.planner.algorithms.limits.tables import PathTables
from ppdc_controller.planner.algorithms.limits.usage import instance_use
from ppdc_controller.planner.algorithms.limits.wide_paths import WidePaths
from ppdc_controller.planner.reduce import Reduction

ServicePath = tuple[int, ...]
"""A replica's switches in chain order, as fabric indices."""


class Replica(NamedTuple):
    path: ServicePath
    share: Share
    links: Floats  # its part of the utilisation of each limited arc
    instances: Floats  # the utilisation of each of its VNFs
    cost: float  # with its migration, without the links of hosts


class ChainLoad:
    """What the replicas of one chain would cost and load, in the region that holds `switch`."""

    def __init__(
        self,
        reduction: Reduction,
        pairs: RackPairs,
        switch: int,
        tables: PathTables,
        effort: Effort,
    ) -> None:
        self.chain, self.pinned, self.existing = (
            reduction.chain,
            reduction.pinned,
            reduction.existing,
        )
        self.pairs, self.tables, self.effort = pairs, tables, effort
        self.wide = WidePaths(pairs)
        self.ways = range(len(self.chain.directions))
        outside = np.full(len(pairs.reach), np.inf)
        outside[next(r.switches for r in reduction.regions if switch in r.switches)] = 0
        self._new: Floats = reduction.new.migration + reduction.new.barred + outside
        self._own: dict[int, Floats] = {
            n: each.migration + each.barred + outside for n, each in self.existing.items()
        }

    def move_costs(self, number: int) -> Floats:
        """[VNF, switch]: the migration cost for this replica, infinite where it may not go."""
        return self._own.get(number, self._new)

    def allows(self, replicas: Replicas) -> bool:
        costs = (self.move_costs(n)[range(len(path)), path] for n, path in replicas.items())
        return all(np.isfinite(each).all() for each in costs)

    def replica(self, number: int, path: Sequence[int], share: Share) -> Replica:
        paths = np.array([path])
        instances = instance_use(self.chain, share.legs).sum(axis=0)
        cost = float(self.costs(number, share, paths)[0])
        return Replica(tuple(path), share, self.links(share, paths)[0], instances, cost)

    def costs(self, number: int, share: Share, paths: Indices) -> Floats:
        """For each row of `paths`."""
        reach, distance = self.pairs.reach, self.pairs.routes.distance
        costs: Floats = (
            (reach @ share.clients.sum(axis=0))[paths[:, 0]]
            + distance[paths[:, :-1], paths[:, 1:]] @ share.legs[:, 1:-1].sum(axis=0)
            + (reach @ share.servers.sum(axis=0))[paths[:, -1]]
            + self.move_costs(number)[np.arange(paths.shape[1]), paths].sum(axis=1)
        )
        return costs

    def links(self, share: Share, paths: Indices) -> Floats:
        """[row of `paths`, limited arc]: the utilisation that the share causes."""
        use = np.zeros((len(paths), self.tables.width))
        self.effort.spend(use.size * (paths.shape[1] + 1) / 2 + len(paths) * 30)
        for way in self.ways if use.size else ():
            if not share.legs[way, 0]:
                continue
            for end, amounts in ((0, share.clients[way]), (-1, share.servers[way])):
                switches, row = _distinct(paths[:, end])
                use += np.array([self.fan(s, way, end).T @ amounts for s in switches.tolist()])[row]
            for leg in range(1, paths.shape[1]):
                size = len(self.pairs.reach)
                codes, row = _distinct(paths[:, leg - 1] * size + paths[:, leg])
                a, b = np.divmod(codes, size)[:: -1 if way else 1]
                use += (share.legs[way, leg] * self.tables.between(a, b))[row]
        return use

    def fan(self, switch: int, way: int, end: int) -> Any:
        """[rack, limited arc]: the trips to or from the first (0) or the last (-1) VNF."""
        return self.tables.fan(self.pairs.racks, switch, inward=(end == 0) != bool(way))

    def inside(self, path: ServicePath) -> Floats:
        """[direction, limited arc]: the utilisation between the VNFs for each byte sent."""
        use = np.zeros((2, self.tables.width))
        if len(path) > 1:
            for way in self.ways:
                a, b = np.array([path[:-1], path[1:]])[:: -1 if way else 1]
                use[way] = self.pairs.volumes[way, 1:-1] @ self.tables.between(a, b)
        return use


def _distinct(values: Indices) -> tuple[Indices, Indices]:
    if len(values) == 1:
        return values, np.zeros(1, np.intp)
    return np.unique(values, return_inverse=True)


class LoadedLayout:
    """Immutable. `replicas` and `choices`, each pair's replica, have an entry for each chain."""

    def __init__(
        self,
        chains: Sequence[ChainLoad],
        capacity: Indices,
        limit: float,
        replicas: Sequence[Mapping[int, Replica]] = (),
        choices: Sequence[Indices] = (),
    ) -> None:
        self.chains, self.capacity, self.limit = chains, capacity, limit
        self.replicas = replicas or [{} for _ in chains]
        self.choices = choices or [np.full(len(each.pairs), -1) for each in chains]

    def changed(self, chain: int, paths: Replicas, choice: Indices | None = None) -> "LoadedLayout":
        """With these as the chain's replicas, and its pairs on those in `choice` if they may."""
        load, before = self.chains[chain], self.choices[chain]
        if not load.pairs.assignable:
            load.effort.spend(len(before) * len(paths) * 4)
            choice = load.pairs.nearest(paths)
        choice = before if choice is None else choice
        moved = np.flatnonzero(choice != before)
        touched = {*np.unique(choice[moved]).tolist(), *np.unique(before[moved]).tolist()}
        own = {}
        for number, path in sorted(paths.items()):
            old = self.replicas[chain].get(number)
            if old is None or number in touched:
                load.effort.spend(len(choice) * 3)
                own[number] = load.replica(number, path, load.pairs.share(choice == number))
            else:
                same = old.path == tuple(path)
                own[number] = old if same else load.replica(number, path, old.share)
        replicas, choices = list(self.replicas), list(self.choices)
        replicas[chain], choices[chain] = own, choice
        return LoadedLayout(self.chains, self.capacity, self.limit, replicas, choices)

    def moved(self, chain: int, number: int, path: Iterable[int]) -> "LoadedLayout":
        return self.changed(chain, {**self.paths(chain), number: tuple(path)})

    def paths(self, chain: int) -> dict[int, ServicePath]:
        return {number: each.path for number, each in self.replicas[chain].items()}

    def numbers(self) -> list[tuple[int, int]]:
        return [(chain, number) for chain, own in enumerate(self.replicas) for number in own]

    def room(self) -> Indices:
        used = [switch for each in self._all for switch in each.path]
        return self.capacity - np.bincount(used, minlength=len(self.capacity))

    def beats(self, other: "LoadedLayout") -> bool:
        return self.rank.beats(other.rank)

    @cached_property
    def links(self) -> Floats:
        total: Floats = np.sum([each.links for each in self._all], axis=0)
        return total

    @cached_property
    def instances(self) -> Floats:
        return np.concatenate([each.instances for each in self._all])

    @cached_property
    def peak(self) -> float:
        return float(max(self.links.max(initial=0), self.instances.max()))

    @cached_property
    def rank(self) -> Rank:
        cost = np.array([sum(each.cost for each in self._all)])
        return best_row(self.links[None], cost, self.limit, self.instances)[1]

    @property
    def _all(self) -> list[Replica]:
        return [each for own in self.replicas for each in own.values()]
