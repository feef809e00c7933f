"""The cost model: Eq. 1 and Eq. 8 of the paper."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.demand import Demand
from ppdc_controller.model.fabric import Fabric, Floats, Indices


class Load(NamedTuple):
    """All that the cost depends on of a chain's flows, however many there are.

    `ingress[s]` is the cost of bringing every flow to switch s and `egress[s]` of delivering
    every flow from it: infinite where some flow, even an idle one, is cut off from s.
    `legs` is the traffic from each VNF to the next: the paper's Λ, scaled by the traffic ratios.
    """

    ingress: Floats
    egress: Floats
    legs: Floats


def aggregate(demand: Demand, chain: Chain) -> Load:
    """Sum the flows of one chain, in time linear in their number."""
    client, server, rate, reply = demand.of_chain(chain.name)
    forward, back = np.array(chain.volumes()), np.array(chain.volumes(reply=True))
    return Load(
        _access_cost(demand.fabric, client, rate * np.where(reply, back[0], forward[0])),
        _access_cost(demand.fabric, server, rate * np.where(reply, back[-1], forward[-1])),
        (rate[~reply].sum() * forward + rate[reply].sum() * back)[1:-1],
    )


def communication_cost(fabric: Fabric, load: Load, switches: Sequence[int]) -> float:
    """C_a of Eq. 1 for a chain on `switches`."""
    lengths = fabric.distance[switches[:-1], switches[1:]]
    return float(load.ingress[switches[0]] + load.legs @ lengths + load.egress[switches[-1]])


def migration_costs(fabric: Fabric, origins: Sequence[int], mu: float | Sequence[float]) -> Floats:
    """One VNF's term of C_b in Eq. 8 for each switch, coming from the cheapest of `origins`.

    `mu` is one for all origins, or one for each. A VNF that has no origin, or is cut off from
    them, starts afresh: nothing is carried.
    """
    distance = fabric.distance[list(origins)]
    reached = np.isfinite(distance)
    costs = np.reshape(mu, (-1, 1)) * np.where(reached, distance, 0.0)
    return np.where(reached.any(axis=0), costs.min(axis=0, initial=np.inf, where=reached), 0.0)


def _access_cost(fabric: Fabric, endpoints: Indices, rate: Floats) -> Floats:
    groups = fabric.group[endpoints]
    totals = np.bincount(groups, weights=rate)
    cost = np.zeros(len(fabric.switches))
    for group in np.flatnonzero(np.bincount(groups)):
        reach = fabric.reach(int(group))
        # An idle flow must keep infinity infinite, and 0 * inf is NaN.
        cost += np.multiply(reach, totals[group], out=reach, where=np.isfinite(reach))
    return cost
