"""The planner's entry points: a problem in, a plan out."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from ppdc_controller.model.cost import communication_cost
from ppdc_controller.model.errors import InfeasibleError, InputError
from ppdc_controller.model.fabric import Indices
from ppdc_controller.model.placement import Placement
from ppdc_controller.planner.baselines import greedy, steering
from ppdc_controller.planner.bound import bound_by_egress
from ppdc_controller.planner.dp import dp
from ppdc_controller.planner.exact import exact
from ppdc_controller.planner.exhaustive import exhaustive
from ppdc_controller.planner.instance import TOLERANCE, Answer, Instance
from ppdc_controller.planner.mpareto import mpareto
from ppdc_controller.planner.plan import Frontier, Move, Plan
from ppdc_controller.planner.primal_dual import primal_dual, require_one_flow
from ppdc_controller.planner.problem import Problem
from ppdc_controller.planner.reduce import Reduction, reduce

Algorithm = Callable[[Instance, float], Answer]


def _heuristic(choose: Callable[[Instance], Indices]) -> Algorithm:
    return lambda instance, _: Answer(choose(instance), _bound(instance))


def _exhaustive(instance: Instance, _deadline: float) -> Answer:
    return Answer(exhaustive(instance), math.inf)


def _mpareto(instance: Instance, _deadline: float) -> Answer:
    switches, frontiers = mpareto(instance)
    return Answer(switches, _bound(instance), frontiers)


def _primal_dual(instance: Instance, deadline: float) -> Answer:
    return Answer(primal_dual(instance, deadline), _bound(instance))


def _bound(instance: Instance) -> float:
    return float(bound_by_egress(instance).min())


ALGORITHMS: dict[str, Algorithm] = {
    "exact": exact,
    "dp": _heuristic(dp),
    "mpareto": _mpareto,
    "exhaustive": _exhaustive,
    "primal-dual": _primal_dual,
    "steering": _heuristic(steering),
    "greedy": _heuristic(greedy),
}


def solve(problem: Problem, algorithm: str = "exact", time_limit: float | None = None) -> Plan:
    """Place the chain with one of ALGORITHMS. Raises InfeasibleError if nothing fits.

    `exact` stops after `time_limit` seconds with its best so far. `dp` is Algo. 3, which ignores
    migration but is charged for it. `mpareto` is Algo. 5, or Algo. 3 while some VNF has no
    switch. `exhaustive` is Algo. 4 and 6. `primal-dual` is Algo. 1, for one flow, and also heeds
    `time_limit`. It and the baselines `steering` and `greedy` treat migration as `dp` does.
    """
    if algorithm not in ALGORITHMS:
        raise InputError(f"unknown algorithm {algorithm!r}; use one of {', '.join(ALGORITHMS)}")
    if time_limit is not None and not time_limit >= 0:
        raise InputError(f"the time limit must be a number of seconds >= 0, not {time_limit}")
    if algorithm == "primal-dual":
        require_one_flow(problem.demand)
    reduction = reduce(problem)
    started = time.perf_counter()
    deadline = math.inf if time_limit is None else started + time_limit
    answers, bound = [], math.inf
    for switches, instance in reduction.regions:
        answer = ALGORITHMS[algorithm](instance, deadline)
        rows = [switches[row].tolist() for row in (answer.switches, *answer.frontiers)]
        answers.append((instance.cost(answer.switches[None])[0], rows))
        bound = min(bound, answer.bound)
    _, (best, *frontiers) = min(answers, key=lambda answer: answer[0])
    return _plan(problem, reduction, best, algorithm, started, bound, frontiers)


def evaluate(problem: Problem, placement: Placement, algorithm: str = "manual") -> Plan:
    """The plan that goes to `placement`, which must be complete and feasible."""
    switches = _locate(problem, placement)
    reduction = reduce(problem)
    if not any(np.isin(switches, region.switches).all() for region in reduction.regions):
        names = ", ".join(placement[slot] for slot in problem.slots)
        raise InfeasibleError(f"the placement on {names} is not all connected to the traffic")
    started = time.perf_counter()
    bound = min(_bound(region.instance) for region in reduction.regions)
    return _plan(problem, reduction, switches, algorithm, started, bound)


def _locate(problem: Problem, placement: Placement) -> list[int]:
    slots = problem.slots
    for slot in placement:
        if slot not in slots:
            raise InputError(f"no VNF {slot.vnf!r} in chain {slot.chain!r}, replica {slot.replica}")
    taken: dict[int, str] = {}
    for slot in slots:
        if slot not in placement:
            raise InputError(f"the placement gives no switch for {slot.vnf}")
        name = placement[slot]
        switch = problem.fabric.locate(name)
        if name in problem.exclude:
            raise InputError(f"{slot.vnf} cannot go on {name}, which is excluded")
        if switch in taken:
            raise InputError(f"{taken[switch]} and {slot.vnf} cannot share the switch {name}")
        taken[switch] = slot.vnf
    return list(taken)


def _priced(problem: Problem, reduction: Reduction, switches: list[int]) -> Frontier:
    fabric = problem.fabric
    return Frontier(
        {slot: fabric.switches[s] for slot, s in zip(problem.slots, switches, strict=True)},
        float(reduction.migration[np.arange(len(switches)), switches].sum()),
        communication_cost(fabric, reduction.load, switches),
    )


def _plan(
    problem: Problem,
    reduction: Reduction,
    switches: list[int],
    algorithm: str,
    started: float,
    bound: float,
    frontiers: Sequence[list[int]] = (),
) -> Plan:
    current = problem.current
    placement, migration, communication = _priced(problem, reduction, switches)
    total = communication + migration
    optimal = bound >= total * (1 - TOLERANCE)
    return Plan(
        algorithm=algorithm,
        placement=placement,
        moves=tuple(
            Move(s, current[s], to) for s, to in placement.items() if current.get(s, to) != to
        ),
        communication_cost=communication,
        migration_cost=migration,
        total_cost=total,
        lower_bound=total if optimal else bound,
        optimal=optimal,
        seconds=time.perf_counter() - started,
        frontiers=tuple(_priced(problem, reduction, row) for row in frontiers),
    )
