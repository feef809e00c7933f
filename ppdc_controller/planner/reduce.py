"""From a problem to the instances that algorithms solve."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.cost import Load, aggregate, migration_costs
from ppdc_controller.model.demand import Demand
from ppdc_controller.model.errors import InfeasibleError, InputError
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.planner.instance import NOWHERE, Instance
from ppdc_controller.planner.problem import Problem


class Region(NamedTuple):
    """The usable switches of one component, as fabric indices, and the instance over them."""

    switches: Indices
    instance: Instance


class Reduction(NamedTuple):
    load: Load
    regions: list[Region]


def reduce(problem: Problem, chain: Chain) -> Reduction:
    """One replica of one chain, in each component that every flow reaches and that has room.

    There are several only with no flows or with multi-homed hosts. The one to prefer on a tie
    comes first: that with most of the VNFs now, then the largest.
    """
    fabric, slots = problem.fabric, chain.slots()
    try:
        with np.errstate(over="raise"):
            load = aggregate(problem.demand, chain)
            migration = migration_of(problem, chain, 0)
            reached = np.isfinite(load.ingress + load.egress)
            _require_headroom(problem, load, migration, reached)
    except FloatingPointError:
        raise InputError("the rates, weights or mu are so large that costs overflow") from None
    if len(problem.demand) and not reached.any():
        raise InfeasibleError(_why_cut_off(problem.demand))

    capacity = problem.capacities() * reached
    room = np.bincount(fabric.component, capacity, minlength=1)
    if room.max() < len(slots):
        raise InfeasibleError(
            f"{len(slots)} VNFs need a place each, but there is room for only {room.max():.0f} "
            f"on those of the {len(fabric.switches)} switches that are connected to the traffic "
            f"and not excluded; {_cure(problem, len(slots), reached)}"
        )
    limits = barred(problem, chain, 0)
    homes = [
        fabric.component[fabric.index[at]]
        for s, at in problem.current.items()
        if s.chain == chain.name
    ]
    regions, stranded = [], ""
    for part in sorted(
        np.flatnonzero(room >= len(slots)), key=lambda c: (-homes.count(c), -room[c])
    ):
        switches = np.flatnonzero((capacity > 0) & (fabric.component == part))
        if (stuck := np.isinf(limits[:, switches]).all(axis=1)).any():
            stranded = slots[stuck.argmax()].vnf
            continue
        instance = Instance(
            access=access_of(load)[:, switches] + limits[:, switches],
            migration=migration[:, switches],
            legs=load.legs,
            distance=_between(problem, switches),
            capacity=capacity[switches],
            current=origins_of(problem, chain, 0, switches),
            placed=homes.count(part) == len(slots),
            route=partial(_route, problem, chain, switches),
        )
        regions.append(Region(switches, instance))
    if not regions:
        raise InfeasibleError(
            f"none of the switches that {stranded} is limited to is available; "
            "add to its `switches` one that is connected, not in switches.exclude and has capacity"
        )
    return Reduction(load, regions)


def spread(problem: Problem, reductions: Sequence[Reduction]) -> list[Reduction]:
    """A chain with a choice of components puts first one where the others leave it room."""
    component, result = problem.fabric.component, list(reductions)
    room = np.bincount(component, problem.capacities())
    urgency = [(len(each.regions), not each.regions[0].instance.placed) for each in reductions]
    for i in sorted(range(len(result)), key=urgency.__getitem__):
        size, (load, regions) = len(problem.chains[i].vnfs), result[i]
        full = [room[component[region.switches[0]]] < size for region in regions]
        at = int(np.argmin(full))
        room[component[regions[at].switches[0]]] -= size
        result[i] = Reduction(load, [regions[at], *regions[:at], *regions[at + 1 :]])
    return result


def access_of(load: Load) -> Floats:
    access = np.zeros((len(load.legs) + 1, len(load.ingress)))
    access[0] += load.ingress
    access[-1] += load.egress
    return access


def migration_of(problem: Problem, chain: Chain, replica: int) -> Floats:
    """[VNF, switch]. A new copy costs what moving it from the nearest existing one would."""
    fabric, current, existing = problem.fabric, problem.current, problem.replicas_of(chain)
    rows = []
    for slot in chain.slots(replica):
        sources = [slot] if slot in current else [slot._replace(replica=n) for n in existing]
        origins = [fabric.index[current[source]] for source in sources if source in current]
        rows.append(migration_costs(fabric, origins, problem.mu.get((chain.name, slot.vnf), 0.0)))
    return np.array(rows)


def barred(problem: Problem, chain: Chain, replica: int) -> Floats:
    """[VNF, switch]: infinite where a VNF's own limits or a pin keep it away, else 0."""
    index = problem.fabric.index
    limits = np.zeros((len(chain.vnfs), len(index)))
    for row, vnf, slot in zip(limits, chain.vnfs, chain.slots(replica), strict=True):
        pin = problem.current.get(slot) if chain.name in problem.pinned else None
        for names in filter(None, (vnf.switches, pin and [pin])):
            row[np.isin(range(len(row)), [index.get(name, -1) for name in names], invert=True)] = (
                np.inf
            )
    return limits


def origins_of(problem: Problem, chain: Chain, replica: int, switches: Indices) -> Indices:
    return _positions(problem, switches, [problem.current.get(s) for s in chain.slots(replica)])


def _positions(problem: Problem, switches: Indices, names: Sequence[str | None]) -> Indices:
    wanted = [NOWHERE if name is None else problem.fabric.index[name] for name in names]
    found = np.searchsorted(switches, wanted).clip(max=len(switches) - 1)
    return np.where(switches[found] == wanted, found, NOWHERE)


def _route(problem: Problem, chain: Chain, switches: Indices, vnf: int, target: int) -> Indices:
    fabric = problem.fabric
    path = fabric.path(problem.current[chain.slots()[vnf]], fabric.switches[switches[target]])
    return _positions(problem, switches, path)


def _between(problem: Problem, switches: Indices) -> Floats:
    distance = problem.fabric.distance
    return distance if len(switches) == len(distance) else distance[np.ix_(switches, switches)]


def _require_headroom(problem: Problem, load: Load, migration: Floats, reached: np.ndarray) -> None:
    """Add up a ceiling on every placement's cost, so that an overflow shows here."""
    distance = problem.fabric.distance
    diameter = distance.max(initial=0.0, where=np.isfinite(distance))
    access = load.ingress[reached].max(initial=0.0) + load.egress[reached].max(initial=0.0)
    np.multiply(
        access + load.legs.max(initial=0.0) * diameter + migration.max(initial=0.0), len(migration)
    )


def _cure(problem: Problem, vnfs: int, reached: np.ndarray) -> str:
    fabric = problem.fabric
    excluded = np.array([name in problem.exclude for name in fabric.switches], dtype=bool)
    usable = int(np.bincount(fabric.component, reached & ~excluded, minlength=1).max())
    cures = []
    if usable:
        cures.append(f"set switches.capacity to {-(-vnfs // usable)} in the configuration")
    if (reached & excluded).any():
        cures.append("shorten switches.exclude")
    return " or ".join([*cures, "add switches"])


def _why_cut_off(demand: Demand) -> str:
    fabric = demand.fabric
    parts = [{fabric.component[switch] for switch, _ in uplinks} for uplinks in fabric.uplinks]
    src, dst = fabric.group[demand.src], fabric.group[demand.dst]
    for i in np.unique(src * len(parts) + dst, return_index=True)[1]:
        if not parts[src[i]] & parts[dst[i]]:
            flow = demand.flow(i)
            return f"{flow.src} cannot reach {flow.dst} through the switches"
    return "the network is split, and no part of it is reached by every flow"
