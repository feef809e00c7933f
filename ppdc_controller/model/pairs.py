"""A chain's traffic by pair of racks, for a chain whose pairs may use different replicas."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.cost import Load
from ppdc_controller.model.demand import Demand
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.replicas import cheapest, replica_score, trip


class PairCosts(NamedTuple):
    """For each pair and one replica: the score that pairs choose a replica by, and the cost."""

    score: Floats
    cost: Floats


class Pairs:
    """Switches here are positions in `switches`, all of which every flow must reach.

    `client` and `server` index the columns of `reach`; `rates` has a row for each direction.
    """

    def __init__(self, demand: Demand, chain: Chain, switches: Indices) -> None:
        fabric, self.chain, self._switches = demand.fabric, chain, switches
        self._distance = fabric.distance
        client, server, rate, reply = demand.of_chain(chain.name)
        groups, ends = np.unique(
            fabric.group[np.concatenate([client, server])], return_inverse=True
        )
        codes, pair = np.unique(
            ends[: len(rate)] * len(groups) + ends[len(rate) :], return_inverse=True
        )
        self.client, self.server = np.divmod(codes, max(1, len(groups)))
        self.rates = np.array(
            [np.bincount(pair, rate * (reply == way), len(codes)) for way in chain.directions]
        )
        self.reach = np.empty((len(switches), len(groups)))
        for column, group in enumerate(groups.tolist()):
            self.reach[:, column] = fabric.reach(group)[switches]
        self._volumes = np.array([chain.volumes(way) for way in chain.directions])

    def __len__(self) -> int:
        return len(self.client)

    def costs(self, path: ArrayLike) -> PairCosts:
        """For one replica's switches, or with a row for each of many."""
        at = np.asarray(path)
        stops = self._switches[at]
        legs = self._distance[stops[..., None, :-1], stops[..., None, 1:]]
        first, last = self.reach[at[..., 0]], self.reach[at[..., -1]]
        a, b = ((first[..., end], last[..., end]) for end in (self.client, self.server))
        cost = sum(
            rates * trip(self.chain, a[0], legs, b[1], way)
            for rates, way in zip(self.rates, self.chain.directions, strict=True)
        )
        return PairCosts(replica_score(self.chain, a, legs, b), np.asarray(cost))

    def load(self, chosen: np.ndarray | bool) -> Load:
        """What the pairs in this mask, or all for True, put on a replica."""
        volumes = self._volumes.T @ (self.rates * chosen)  # [leg, pair]
        ingress, egress = (
            self.reach @ np.bincount(end, volumes[leg], self.reach.shape[1])
            for end, leg in ((self.client, 0), (self.server, -1))
        )
        return Load(ingress, egress, volumes[1:-1].sum(axis=1))


def serve(replica_costs: Sequence[PairCosts]) -> tuple[Indices, Floats]:
    """Each pair's replica, as a position in `replica_costs`, and what the pair then costs."""
    choice = cheapest([each.score for each in replica_costs])
    costs = np.stack([each.cost for each in replica_costs])
    return choice, np.take_along_axis(costs, choice[None], axis=0)[0]
