"""Whether a placement is allowed, and what it costs."""

from collections.abc import Sequence

import numpy as np

from ppdc_controller.model.cost import communication_cost
from ppdc_controller.model.errors import InfeasibleError, InputError
from ppdc_controller.model.pairs import Pairs, serve
from ppdc_controller.model.placement import Placement, Slot
from ppdc_controller.model.rack_pairs import Replicas
from ppdc_controller.planner.plan import Frontier
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.reduce import Reduction


def locate(problem: PlacementProblem, placement: Placement) -> list[Replicas]:
    """For each chain its replicas. Raises InputError unless they are whole and allowed.

    An optional chain may have none.
    """
    vnfs = {(chain.name, vnf.name): (chain, vnf) for chain in problem.chains for vnf in chain.vnfs}
    numbers: dict[str, set[int]] = {}
    hosted: dict[str, list[str]] = {}
    capacity = problem.capacities()
    for slot, name in placement.items():
        chain, vnf = vnfs.get((slot.chain, slot.vnf), (None, None))
        if not (chain and vnf and 0 <= slot.replica < chain.replicas):
            raise InputError(f"no VNF {slot.vnf!r} in chain {slot.chain!r}, replica {slot.replica}")
        room = capacity[problem.fabric.locate(name)]
        if not room:
            raise InputError(f"{slot.vnf} cannot go on {name}, which is excluded")
        if vnf.switches and name not in vnf.switches:
            raise InputError(f"{slot.vnf} cannot go on {name}, only on {', '.join(vnf.switches)}")
        hosted.setdefault(name, []).append(slot.vnf)
        if len(hosted[name]) > room:
            raise InputError(
                f"{' and '.join(hosted[name])} cannot share the switch {name}, "
                f"whose capacity is {room} (switches.capacity)"
            )
        numbers.setdefault(slot.chain, set()).add(slot.replica)
    located: list[Replicas] = []
    for chain in problem.chains:
        own = numbers.get(chain.name, {0} if chain.required else ())
        replicas = {number: chain.slots(number) for number in sorted(own)}
        for slot in (slot for slots in replicas.values() for slot in slots):
            if slot not in placement:
                raise InputError(
                    f"the placement gives no switch for {slot.vnf} "
                    f"(chain {slot.chain}, replica {slot.replica})"
                )
        index = problem.fabric.index
        located.append({n: [index[placement[s]] for s in slots] for n, slots in replicas.items()})
    return located


def price(reductions: Sequence[Reduction], located: Sequence[Replicas]) -> Frontier:
    placement: dict[Slot, str] = {}
    migration = communication = 0.0
    for reduction, replicas in zip(reductions, located, strict=True):
        for number, switches in sorted(replicas.items()):
            names = (reduction.demand.fabric.switches[switch] for switch in switches)
            placement.update(zip(reduction.chain.slots(number), names, strict=True))
            costs = reduction.existing.get(number, reduction.new).migration
            migration += float(costs[range(len(switches)), switches].sum())
        communication += _communication(reduction, replicas) if replicas else 0.0
    return Frontier(placement, migration, communication)


def _communication(reduction: Reduction, replicas: Replicas) -> float:
    fabric = reduction.demand.fabric
    paths = [replicas[number] for number in sorted(replicas)]
    used = np.unique(paths)
    if not any(np.isin(used, region.switches).all() for region in reduction.regions):
        names = ", ".join(fabric.switches[switch] for switch in used)
        raise InfeasibleError(f"the placement on {names} is not all connected to the traffic")
    if len(paths) == 1:
        return communication_cost(fabric, reduction.load, paths[0])
    pairs = Pairs(reduction.demand, reduction.chain, used)
    costs = [pairs.costs(np.searchsorted(used, path).tolist()) for path in paths]
    return float(serve(costs)[1].sum())
