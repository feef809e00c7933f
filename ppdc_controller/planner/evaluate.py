"""The plan that goes to a given placement, with its costs and its load."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ppdc_controller.model.algorithms import label
from ppdc_controller.model.fabric import Indices
from ppdc_controller.model.placement import Assignment, Placement
from ppdc_controller.model.rack_pairs import RackPairs, Replicas
from ppdc_controller.planner.algorithms.exact.bound import lower_bound
from ppdc_controller.planner.arrays import TOLERANCE
from ppdc_controller.planner.constraints import kinds
from ppdc_controller.planner.plan import Frontier, Move, Plan, Refusal
from ppdc_controller.planner.pricing import locate, price
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.reduce import reduce
from ppdc_controller.planner.usage import Usage


def evaluate(
    problem: PlacementProblem,
    placement: Placement,
    algorithm: str = "manual",
    assignment: Assignment | None = None,
) -> Plan:
    """The plan that goes to `placement`, which must be allowed and have every required chain.

    Pins do not bind, and broken limits are its `violations`.

    `assignment` defaults to the problem's. Entries for a missing replica or switch are ignored.
    """
    problem = replace(problem, pinned=frozenset())
    located = locate(problem, placement)
    reductions = [reduce(problem, chain) for chain in problem.chains]
    priced = price(reductions, located)
    started = time.perf_counter()
    # Another choice of optional chains may carry as much for less.
    counted = [
        r for r in reductions if r.chain.replicas == 1 and (r.chain.required or all(located))
    ]
    bound = sum(min(map(lower_bound, r.regions)) for r in counted)
    plan = plan_of(problem, label(algorithm), [priced], bound, time.perf_counter() - started)
    given = problem.assignment if assignment is None else assignment
    return with_load(problem, plan, located, bound, given)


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
    placed = {slot.chain for slot in placement}
    refused = [chain.name for chain in problem.chains if chain.name not in placed]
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
        optimal=bool(optimal) and not refused,
        seconds=seconds,
        frontiers=tuple(frontiers),
        refused=tuple(Refusal(name, "the plan has no place for it") for name in refused),
    )


def with_load(
    problem: PlacementProblem,
    plan: Plan,
    located: Sequence[Replicas],
    bound: float,
    given: Assignment,
    chosen: Mapping[str, Indices] | None = None,
) -> Plan:
    """`plan` with what it uses of every limit.

    Its pairs are on the replicas `chosen` for their chain or, without that, as `given` assigns.
    """
    needs_cpu = any(vnf.cpu or vnf.cpu_per_gbit for chain in problem.chains for vnf in chain.vnfs)
    timed = (
        problem.delay_bounded or problem.fabric.delayed or any(c.vnf_delay for c in problem.chains)
    )
    if not (given or needs_cpu or timed or any(kind.applies(problem) for kind in kinds())):
        return plan
    pairs = [RackPairs(problem.demand, chain, given) for chain in problem.chains]
    choices = [
        each.assigned(own) if chosen is None else chosen.get(each.chain.name, each.nearest(own))
        for each, own in zip(pairs, located, strict=True)
    ]
    chains = list(zip(pairs, located, choices, strict=True))
    assignment: dict[tuple[str, str, str], int] = {}
    for each, replicas, choice in chains:
        assignment.update(each.assignment(replicas, choice))
    if assignment:
        cost = sum(each.cost(replicas, choice) for each, replicas, choice in chains)
        total = cost + plan.migration_cost
        plan = replace(plan, assignment=assignment, communication_cost=cost, total_cost=total)
    load = Usage(problem, pairs, located, choices)
    if problem.limited:
        peak, where = load.peak()
        plan = replace(plan, max_utilization=peak, bottleneck=where)
    cheapest, overload = bool(bound >= plan.total_cost * (1 - TOLERANCE)), load.overload()
    return replace(
        plan,
        lower_bound=plan.total_cost if cheapest else float(bound),
        optimal=cheapest and not overload and not plan.refused,
        overload=overload,
        violations=tuple(load.violations()),
        cpu=load.cores() if needs_cpu else {},
        delays=load.delays() if timed else {},
    )
