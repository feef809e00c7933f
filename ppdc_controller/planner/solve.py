"""The planner's entry points: a problem in, a plan out."""

import time
from collections.abc import Callable

import numpy as np

from ppdc_controller.model.cost import communication_cost
from ppdc_controller.model.errors import InfeasibleError, InputError
from ppdc_controller.model.fabric import Indices
from ppdc_controller.model.placement import Placement
from ppdc_controller.planner.bound import bound_by_egress
from ppdc_controller.planner.dp import dp
from ppdc_controller.planner.exhaustive import exhaustive
from ppdc_controller.planner.instance import TOLERANCE, Instance
from ppdc_controller.planner.mpareto import mpareto
from ppdc_controller.planner.plan import Move, Plan
from ppdc_controller.planner.problem import Problem
from ppdc_controller.planner.reduce import Reduction, reduce

ALGORITHMS: dict[str, Callable[[Instance], Indices]] = {
    "dp": dp,
    "mpareto": mpareto,
    "exhaustive": exhaustive,
}


def solve(problem: Problem, algorithm: str) -> Plan:
    """Place the chain with one of ALGORITHMS. Raises InfeasibleError if nothing fits.

    `dp` is Algo. 3, which ignores migration but is charged for it. `mpareto` is Algo. 5, or
    Algo. 3 while some VNF has no switch. `exhaustive` is Algo. 4 and 6.
    """
    if algorithm not in ALGORITHMS:
        raise InputError(f"unknown algorithm {algorithm!r}; use one of {', '.join(ALGORITHMS)}")
    reduction = reduce(problem)
    started = time.perf_counter()
    answers = []
    for switches, instance in reduction.regions:
        chosen = ALGORITHMS[algorithm](instance)
        answers.append((instance.cost(chosen[None])[0], switches[chosen].tolist()))
    _, best = min(answers, key=lambda answer: answer[0])
    return _plan(problem, reduction, best, algorithm, started, proved=algorithm == "exhaustive")


def evaluate(problem: Problem, placement: Placement, algorithm: str = "manual") -> Plan:
    """The plan that goes to `placement`, which must be complete and feasible."""
    switches = _locate(problem, placement)
    reduction = reduce(problem)
    if not any(np.isin(switches, region.switches).all() for region in reduction.regions):
        names = ", ".join(placement[slot] for slot in problem.slots)
        raise InfeasibleError(f"the placement on {names} is not all connected to the traffic")
    return _plan(problem, reduction, switches, algorithm, time.perf_counter(), proved=False)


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


def _plan(
    problem: Problem,
    reduction: Reduction,
    switches: list[int],
    algorithm: str,
    started: float,
    *,
    proved: bool,
) -> Plan:
    fabric, current = problem.fabric, problem.current
    placement = {slot: fabric.switches[s] for slot, s in zip(problem.slots, switches, strict=True)}
    communication = communication_cost(fabric, reduction.load, switches)
    migration = float(reduction.migration[np.arange(len(switches)), switches].sum())
    bound = total = communication + migration
    if not proved:
        bound = min(float(bound_by_egress(region.instance).min()) for region in reduction.regions)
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
    )
