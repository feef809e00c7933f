"""From a problem to the instances that algorithms solve."""

from typing import NamedTuple

import numpy as np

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
    migration: Floats  # VNFs x all switches
    regions: list[Region]


def reduce(problem: Problem) -> Reduction:
    """Find the components that every flow reaches and that have room for the chain.

    There are several only with no flows or with multi-homed hosts. The one to prefer on a tie
    comes first: that with most of the VNFs now, then the largest.
    """
    fabric, slots = problem.fabric, problem.slots
    origins = [fabric.index[problem.current[s]] if s in problem.current else None for s in slots]
    try:
        with np.errstate(over="raise"):
            load = aggregate(problem.demand, problem.chains[0].name)
            migration = np.array(
                [
                    migration_costs(fabric, origin, problem.mu.get((slot.chain, slot.vnf), 0.0))
                    for slot, origin in zip(slots, origins, strict=True)
                ]
            )
            reached = np.isfinite(load.ingress + load.egress)
            _require_headroom(problem, load, migration, reached)
    except FloatingPointError:
        raise InputError("the rates, weights or mu are so large that costs overflow") from None
    if len(problem.demand) and not reached.any():
        raise InfeasibleError(_why_cut_off(problem.demand))

    usable = reached & np.array([name not in problem.exclude for name in fabric.switches], bool)
    room = np.bincount(fabric.component[usable], minlength=1)
    if room.max() < len(slots):
        raise InfeasibleError(
            f"{len(slots)} VNFs need a switch each, but only {room.max()} of the "
            f"{len(fabric.switches)} switches are connected to the traffic and not excluded"
        )
    homes = [fabric.component[origin] for origin in origins if origin is not None]
    regions = []
    for part in sorted(
        np.flatnonzero(room >= len(slots)), key=lambda c: (-homes.count(c), -room[c])
    ):
        switches = np.flatnonzero(usable & (fabric.component == part))
        placed = homes.count(part) == len(slots)
        regions.append(Region(switches, _instance(problem, load, migration, switches, placed)))
    return Reduction(load, migration, regions)


def _require_headroom(problem: Problem, load: Load, migration: Floats, reached: np.ndarray) -> None:
    """Add up a ceiling on every placement's cost, so that an overflow shows here."""
    distance = problem.fabric.distance
    diameter = distance.max(initial=0.0, where=np.isfinite(distance))
    access = load.ingress[reached].max(initial=0.0) + load.egress[reached].max(initial=0.0)
    np.multiply(access + load.rate * diameter + migration.max(initial=0.0), len(migration))


def _instance(
    problem: Problem, load: Load, migration: Floats, switches: Indices, placed: bool
) -> Instance:
    fabric, slots = problem.fabric, problem.slots
    names = [fabric.switches[s] for s in switches]
    local: dict[str | None, int] = {name: i for i, name in enumerate(names)}

    def route(vnf: int, target: int) -> Indices:
        path = fabric.path(problem.current[slots[vnf]], names[target])
        return np.array([local.get(name, NOWHERE) for name in path], dtype=np.intp)

    access = np.zeros((len(slots), len(switches)))
    access[0] += load.ingress[switches]
    access[-1] += load.egress[switches]
    whole = len(switches) == len(fabric.switches)
    return Instance(
        access=access,
        migration=migration[:, switches],
        legs=np.full(len(slots) - 1, load.rate),
        distance=fabric.distance if whole else fabric.distance[np.ix_(switches, switches)],
        current=np.array([local.get(problem.current.get(s), NOWHERE) for s in slots], np.intp),
        placed=placed,
        route=route,
    )


def _why_cut_off(demand: Demand) -> str:
    fabric = demand.fabric
    parts = [{fabric.component[switch] for switch, _ in uplinks} for uplinks in fabric.uplinks]
    src, dst = fabric.group[demand.src], fabric.group[demand.dst]
    for i in np.unique(src * len(parts) + dst, return_index=True)[1]:
        if not parts[src[i]] & parts[dst[i]]:
            flow = demand.flow(i)
            return f"{flow.src} cannot reach {flow.dst} through the switches"
    return "the network is split, and no part of it is reached by every flow"
