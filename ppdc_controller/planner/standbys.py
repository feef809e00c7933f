"""Where standbys go: in the room that the instances with traffic leave."""

from collections.abc import Iterator, Mapping, Set
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.placement import Placement, Slot
from ppdc_controller.model.rack_pairs import RackPairs
from ppdc_controller.planner.constraints.base import ROUNDING, ServedPairs, Serving
from ppdc_controller.planner.constraints.cpu import cores_of
from ppdc_controller.planner.constraints.delay import worst_delay
from ppdc_controller.planner.problem import PlacementProblem

_TIME_LIMIT = 2.0


class _Options(NamedTuple):
    """The switches that could hold one standby if it were the only one."""

    slot: Slot
    cores: float
    switches: Indices
    risks: Floats  # 2 where it would fail with its instance, and 1 more where it would be late
    costs: Floats


def place_standbys(
    problem: PlacementProblem,
    standbys: Placement,
    fails_with: Mapping[str, Set[str]],
    closed: Set[str] = frozenset(),
) -> Placement:
    """A switch for the standby of each VNF in `problem.current` that has the key and fits.

    `standbys` are those that exist. `fails_with` has, for an instance's switch, the others that
    one fault would take along. Switches in `closed` keep their standbys and get no new one.

    In this order, it places as many as fit, keeps them from failing with their instance or
    breaking `max_delay`, moves as few as it can, and makes the traffic cheapest after a takeover.
    Each reserves the cores that its instance needs now.
    """
    names = problem.fabric.switches
    room, cores = problem.capacities(), problem.cores()
    replicas = list(_replicas(problem))
    for _, (served, path) in replicas:
        np.subtract.at(room, list(path), 1)
        np.subtract.at(cores, list(path), cores_of(served))
    room, cores = room.clip(0), cores.clip(0) + ROUNDING
    wanted = []
    for number, (served, path) in replicas:
        for position, slot in enumerate(served.chain.slots(number)):
            if (vnf := served.chain.vnfs[position]).standby:
                need, own = float(cores_of(served)[position]), path[position]
                fits = (room > 0) & (cores >= need) & np.isfinite(problem.fabric.distance[own])
                switches = [
                    at
                    for at in np.flatnonzero(fits).tolist()
                    if at != own
                    and names[at] in (vnf.switches or [names[at]])
                    and (names[at] not in closed or names[at] == standbys.get(slot))
                ]
                if switches:
                    shared = [names[at] in fails_with.get(names[own], ()) for at in switches]
                    late, costs = _after_takeover((served, path), position, switches)
                    risks = 2.0 * np.array(shared) + late
                    wanted.append(_Options(slot, need, np.array(switches), risks, costs))
    index = problem.fabric.index
    present = {slot: index[at] for slot, at in standbys.items() if at in index}
    return {slot: names[at] for slot, at in _choose(wanted, present, room, cores).items()}


def _replicas(problem: PlacementProblem) -> Iterator[tuple[int, Serving]]:
    """Those that are whole, with their numbers."""
    index, current = problem.fabric.index, problem.current
    for chain in problem.chains:
        paths = {
            number: [index[current[slot]] for slot in chain.slots(number)]
            for number in problem.replicas_of(chain)
            if all(slot in current for slot in chain.slots(number))
        }
        pairs = RackPairs(problem.demand, chain, problem.assignment)
        choice = pairs.assigned(paths)
        for number, path in paths.items():
            yield number, (ServedPairs(pairs, choice == number), path)


def _after_takeover(replica: Serving, position: int, switches: list[int]) -> tuple[Floats, Floats]:
    """With one VNF on each of `switches`: 1 if the replica is late, and the rise in its cost."""
    served, path = replica
    paths = np.tile(path, (len(switches) + 1, 1))  # the last is the present one
    paths[:-1, position] = switches
    pairs, share, bound = served.pairs, served.share, served.chain.max_delay
    costs = (
        pairs.reach[paths[:, 0]] @ share.clients.sum(axis=0)
        + pairs.routes.distance[paths[:, :-1], paths[:, 1:]] @ share.legs.sum(axis=0)[1:-1]
        + pairs.reach[paths[:, -1]] @ share.servers.sum(axis=0)
    )
    late = [
        bound is not None and worst_delay((served, each)) > bound * (1 + ROUNDING)
        for each in paths[:-1].tolist()
    ]
    return np.array(late, float), costs[:-1] - costs[-1]


def _choose(
    wanted: list[_Options], present: Mapping[Slot, int], room: Indices, cores: Floats
) -> dict[Slot, int]:
    # Each aim outweighs all that the later ones can add up to.
    count = len(wanted) + 1
    spread = 2.01 * sum(float(abs(each.costs).max()) for each in wanted) or 1.0
    scores = [
        each.costs / spread
        + (each.switches != present.get(each.slot, -1))
        + count * (each.risks - 3 * count)
        for each in wanted
    ]
    chosen: dict[Slot, int] = {}
    free, spare, is_best = room.copy(), cores.copy(), True
    for each, score in sorted(zip(wanted, scores, strict=True), key=lambda pair: pair[1].min()):
        left = np.where((free > 0) & (spare >= each.cores), 0, np.inf)[each.switches] + score
        is_best &= left.min() == score.min()
        if np.isfinite(left.min()):
            at = chosen[each.slot] = int(each.switches[left.argmin()])
            free[at] -= 1
            spare[at] -= each.cores
    if is_best:
        return chosen
    return _share_out(wanted, np.concatenate(scores), room, cores) or chosen


def _share_out(
    wanted: list[_Options], scores: Floats, room: Indices, cores: Floats
) -> dict[Slot, int] | None:
    """For standbys that compete for a switch. None if there is no proved answer in time."""
    owners = np.repeat(np.arange(len(wanted)), [len(each.switches) for each in wanted])
    switches = np.concatenate([each.switches for each in wanted])
    ones, needs = np.ones(len(owners)), np.array([each.cores for each in wanted])[owners]
    columns = np.arange(len(owners))
    limits = [
        LinearConstraint(coo_array((use, (rows, columns)), (len(most), len(columns))), ub=most)
        for use, rows, most in (
            (ones, owners, np.ones(len(wanted))),
            (ones, switches, room),
            (needs, switches, cores),
        )
    ]
    options = {"time_limit": _TIME_LIMIT, "mip_rel_gap": 0}
    found = milp(scores, constraints=limits, integrality=ones, bounds=Bounds(0, 1), options=options)
    if not found.success:
        return None
    return {wanted[owners[i]].slot: int(switches[i]) for i in np.flatnonzero(found.x > 0.5)}
