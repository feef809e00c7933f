"""Turns a problem into arrays, once for each chain. Searching and pricing read only those."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.cost import Load, aggregate, migration_costs
from ppdc_controller.model.demand import Demand
from ppdc_controller.model.errors import InfeasibleError, InputError
from ppdc_controller.model.fabric import Fabric, Floats, Indices
from ppdc_controller.planner.arrays import NOWHERE, ChainArrays
from ppdc_controller.planner.problem import PlacementProblem


class ReplicaArrays(NamedTuple):
    origins: list[int]  # each VNF's index in the fabric now, or NOWHERE
    migration: Floats  # [VNF, switch]
    barred: Floats  # [VNF, switch]: infinite where the VNF's `switches` or a pin forbid it, else 0


class Reduction(NamedTuple):
    """One chain's share of a problem."""

    chain: Chain
    demand: Demand
    load: Load
    existing: dict[int, ReplicaArrays]  # by replica number
    new: ReplicaArrays  # any other replica
    pinned: bool
    regions: list[ChainArrays]  # replica 0, in each component that all flows reach and has room


def reduce(problem: PlacementProblem, chain: Chain) -> Reduction:
    """There are several regions only with no flows or with multi-homed hosts.

    The one to prefer on a tie comes first: that with most of the VNFs now, then the largest.
    With none, a required chain raises InfeasibleError.
    """
    numbers = problem.replicas_of(chain)
    try:
        with np.errstate(over="raise"):
            load = aggregate(problem.demand, chain)
            existing = {number: _replica(problem, chain, number, numbers) for number in numbers}
            new = _replica(problem, chain, NOWHERE, numbers)
            first, reached = existing.get(0, new), np.isfinite(load.ingress + load.egress)
            _require_headroom(problem, load, first.migration, reached)
    except FloatingPointError:
        raise InputError("the rates, weights or mu are so large that costs overflow") from None
    pinned = chain.name in problem.pinned and bool(existing)
    try:
        regions = _regions(problem, chain, load, first, reached)
    except InfeasibleError:
        if chain.required:
            raise
        regions = []
    return Reduction(chain, problem.demand, load, existing, new, pinned, regions)


def _regions(
    problem: PlacementProblem, chain: Chain, load: Load, first: ReplicaArrays, reached: np.ndarray
) -> list[ChainArrays]:
    fabric, slots, (origins, migration, limits) = problem.fabric, chain.slots(), first
    if len(problem.demand) and not reached.any():
        raise InfeasibleError(_why_cut_off(problem.demand))

    capacity = problem.capacities() * reached
    room = np.bincount(fabric.component, capacity, minlength=1)
    if room.max() < len(slots):
        raise InfeasibleError(
            f"{len(slots)} VNFs need a place each, but there is room for only {room.max():.0f} "
            f"on those of the {len(fabric.switches)} switches that are connected to the traffic "
            f"and not excluded; {_remedy(problem, len(slots), reached)}"
        )
    placed = [at for slot, at in problem.current.items() if slot.chain == chain.name]
    homes = [fabric.component[fabric.index[at]] for at in placed]
    regions, stranded = [], ""
    roomy = np.flatnonzero(room >= len(slots))
    for part in sorted(roomy, key=lambda c: (-homes.count(c), -room[c])):
        switches = np.flatnonzero((capacity > 0) & (fabric.component == part))
        if (stuck := np.isinf(limits[:, switches]).all(axis=1)).any():
            stranded = slots[stuck.argmax()].vnf
            continue
        whole = len(switches) == len(fabric.switches)
        arrays = ChainArrays(
            switches=switches,
            access=access_of(load)[:, switches] + limits[:, switches],
            migration=migration[:, switches],
            legs=load.legs,
            distance=fabric.distance if whole else fabric.distance[np.ix_(switches, switches)],
            capacity=capacity[switches],
            current=positions(switches, origins),
            placed=homes.count(part) == len(slots),
            route=partial(_route, fabric, switches, origins),
        )
        regions.append(arrays)
    if not regions:
        raise InfeasibleError(
            f"none of the switches that {stranded} is limited to is available; "
            "add to its `switches` one that is connected, not in switches.exclude and has capacity"
        )
    return regions


def spread(problem: PlacementProblem, reductions: Sequence[Reduction]) -> None:
    """Moves to the front of each chain's regions one where the other chains leave it room."""
    component = problem.fabric.component
    room = np.bincount(component, problem.capacities())
    for each in sorted(
        reductions, key=lambda r: (not r.chain.required, len(r.regions), not r.regions[0].placed)
    ):
        size, regions = len(each.chain.vnfs), each.regions
        full = [room[component[region.switches[0]]] < size for region in regions]
        regions.insert(0, regions.pop(int(np.argmin(full))))
        room[component[regions[0].switches[0]]] -= size


def access_of(load: Load) -> Floats:
    access = np.zeros((len(load.legs) + 1, len(load.ingress)))
    access[0] += load.ingress
    access[-1] += load.egress
    return access


def positions(switches: Indices, wanted: ArrayLike) -> Indices:
    """Where each of `wanted` is in the sorted `switches`, or NOWHERE."""
    found = np.searchsorted(switches, np.asarray(wanted)).clip(max=len(switches) - 1)
    return np.where(switches[found] == wanted, found, NOWHERE)


def _replica(
    problem: PlacementProblem, chain: Chain, number: int, existing: list[int]
) -> ReplicaArrays:
    """A new copy of a VNF costs what the cheapest move of an existing one would."""
    fabric, current, slots = problem.fabric, problem.current, chain.slots(number)
    migration, barred = np.zeros((2, len(slots), len(fabric.switches)))
    for j, (vnf, slot) in enumerate(zip(chain.vnfs, slots, strict=True)):
        sources = [slot] if slot in current else [slot._replace(replica=n) for n in existing]
        usual = problem.mu.get((chain.name, vnf.name), 0.0)
        if sources := [source for source in sources if source in current]:
            starts = [fabric.index[current[source]] for source in sources]
            mus = [problem.mu.get(source, usual) for source in sources]
            migration[j] = migration_costs(fabric, starts, mus)
        pin = current.get(slot) if chain.name in problem.pinned else None
        for names in filter(None, (vnf.switches, pin and [pin])):
            allowed = [fabric.index.get(name, NOWHERE) for name in names]
            barred[j, ~np.isin(range(len(fabric.switches)), allowed)] = np.inf
    origins = [fabric.index[current[slot]] if slot in current else NOWHERE for slot in slots]
    return ReplicaArrays(origins, migration, barred)


def _route(fabric: Fabric, switches: Indices, origins: list[int], vnf: int, target: int) -> Indices:
    path = fabric.path(fabric.switches[origins[vnf]], fabric.switches[switches[target]])
    return positions(switches, [fabric.index[name] for name in path])


def _require_headroom(
    problem: PlacementProblem, load: Load, migration: Floats, reached: np.ndarray
) -> None:
    """Add up a ceiling on every placement's cost, so that an overflow shows here."""
    distance = problem.fabric.distance
    diameter = distance.max(initial=0.0, where=np.isfinite(distance))
    access = load.ingress[reached].max(initial=0.0) + load.egress[reached].max(initial=0.0)
    np.multiply(
        access + load.legs.max(initial=0.0) * diameter + migration.max(initial=0.0), len(migration)
    )


def _remedy(problem: PlacementProblem, vnfs: int, reached: np.ndarray) -> str:
    fabric = problem.fabric
    excluded = np.array([name in problem.exclude for name in fabric.switches], dtype=bool)
    usable = int(np.bincount(fabric.component, reached & ~excluded, minlength=1).max())
    remedies = []
    if usable:
        remedies.append(f"set switches.capacity to {-(-vnfs // usable)} in the configuration")
    if (reached & excluded).any():
        remedies.append("shorten switches.exclude")
    return " or ".join([*remedies, "add switches"])


def _why_cut_off(demand: Demand) -> str:
    fabric = demand.fabric
    parts = [{fabric.component[switch] for switch, _ in uplinks} for uplinks in fabric.uplinks]
    src, dst = fabric.group[demand.src], fabric.group[demand.dst]
    for i in np.unique(src * len(parts) + dst, return_index=True)[1]:
        if not parts[src[i]] & parts[dst[i]]:
            flow = demand.flow(i)
            return f"{flow.src} cannot reach {flow.dst} through the switches"
    return "the network is split, and no part of it is reached by every flow"
