"""The plan that goes to a given placement, with its costs and its load."""

import time
from collections.abc import Sequence
from dataclasses import replace

from ppdc_controller.model.algorithms import label
from ppdc_controller.model.placement import Assignment, Placement
from ppdc_controller.model.rack_pairs import RackPairs
from ppdc_controller.planner.algorithms.exact.bound import lower_bound
from ppdc_controller.planner.algorithms.limits.search import Fitted
from ppdc_controller.planner.algorithms.limits.usage import Usage
from ppdc_controller.planner.arrays import TOLERANCE
from ppdc_controller.planner.plan import Frontier, Move, Plan
from ppdc_controller.planner.pricing import locate, price
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.reduce import reduce


def evaluate(
    problem: PlacementProblem,
    placement: Placement,
    algorithm: str = "manual",
    assignment: Assignment | None = None,
) -> Plan:
    """The plan that goes to `placement`, which must be complete and feasible. Pins do not bind.

    `assignment` defaults to the problem's. Entries for a missing replica or switch are ignored.
    """
    problem = replace(problem, pinned=frozenset())
    located = locate(problem, placement)
    reductions = [reduce(problem, chain) for chain in problem.chains]
    priced = price(reductions, located)
    started = time.perf_counter()
    bound = sum(min(map(lower_bound, r.regions)) for r in reductions if r.chain.replicas == 1)
    plan = plan_of(problem, label(algorithm), [priced], bound, time.perf_counter() - started)
    given = problem.assignment if assignment is None else assignment
    if not (problem.limited or given):
        return plan
    pairs = [RackPairs(problem.demand, chain, given) for chain in problem.chains]
    choices = [each.assigned(replicas) for each, replicas in zip(pairs, located, strict=True)]
    return with_load(problem, plan, pairs, Fitted(located, choices, False), bound)


def plan_of(
    problem: PlacementProblem,
    algorithm: str,
    priced: Sequence[Frontier],
    bound: float,
    seconds: float,
) -> Plan:
    current = problem.current
    (placement, migration, communication), *frontiers = priced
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
        lower_bound=total if optimal else float(bound),
        optimal=bool(optimal),
        seconds=seconds,
        frontiers=tuple(frontiers),
    )


def with_load(
    problem: PlacementProblem,
    plan: Plan,
    pairs: Sequence[RackPairs],
    fitted: Fitted,
    bound: float,
) -> Plan:
    """`plan` with its pairs on the replicas that were chosen, and with its utilisation."""
    located, choices, proved = fitted
    chains = list(zip(pairs, located, choices, strict=True))
    assignment: dict[tuple[str, str, str], int] = {}
    for each, replicas, choice in chains:
        assignment.update(each.assignment(replicas, choice))
    if assignment:
        cost = sum(each.cost(replicas, choice) for each, replicas, choice in chains)
        total = cost + plan.migration_cost
        plan = replace(plan, assignment=assignment, communication_cost=cost, total_cost=total)
    if problem.limited:
        load = Usage(problem, pairs, located, choices)
        peak, where = load.peak()
        plan = replace(plan, max_utilization=peak, bottleneck=where, overload=load.overload())
    cheapest = proved or bool(bound >= plan.total_cost * (1 - TOLERANCE))
    lower = plan.total_cost if cheapest else float(bound)
    return replace(plan, lower_bound=lower, optimal=proved or (cheapest and not plan.overload))
