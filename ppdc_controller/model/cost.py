"""The cost model: Eq. 1 and Eq. 8 of the paper."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.demand import Demand
from ppdc_controller.model.fabric import Fabric, Floats, Indices


class Load(NamedTuple):
    """All that the cost depends on of a chain's flows, however many there are.

    `ingress[s]` is the cost of bringing every flow to switch s and `egress[s]` of delivering
    every flow from it: infinite where some flow, even an idle one, is cut off from s.
    `rate` is the sum of the rates, Λ.
    """

    ingress: Floats
    egress: Floats
    rate: float


def aggregate(demand: Demand, chain: str) -> Load:
    """Sum the flows of one chain, in time linear in their number."""
    number = demand.chains.index(chain) if chain in demand.chains else -1
    chosen = demand.chain == number
    rate = demand.rate[chosen]
    return Load(
        _access_cost(demand.fabric, demand.src[chosen], rate),
        _access_cost(demand.fabric, demand.dst[chosen], rate),
        float(rate.sum()),
    )


def communication_cost(fabric: Fabric, load: Load, switches: Sequence[int]) -> float:
    """C_a of Eq. 1 for a chain on `switches`."""
    length = sum(fabric.distance[a, b] for a, b in itertools.pairwise(switches))
    return float(load.ingress[switches[0]] + load.rate * length + load.egress[switches[-1]])


def migration_costs(fabric: Fabric, origin: int | None, mu: float) -> Floats:
    """One VNF's term of C_b in Eq. 8, for each switch that it might move to.

    A VNF that has no origin, or is cut off from it, starts afresh: nothing is carried.
    """
    if origin is None:
        return np.zeros(len(fabric.switches))
    carried: Floats = np.nan_to_num(fabric.distance[origin], posinf=0.0)
    return mu * carried


def _access_cost(fabric: Fabric, endpoints: Indices, rate: Floats) -> Floats:
    groups = fabric.group[endpoints]
    totals = np.bincount(groups, weights=rate)
    cost = np.zeros(len(fabric.switches))
    for group in np.flatnonzero(np.bincount(groups)):
        reach = fabric.reach(int(group))
        # An idle flow must keep infinity infinite, and 0 * inf is NaN.
        cost += np.multiply(reach, totals[group], out=reach, where=np.isfinite(reach))
    return cost
