"""The planner's entry points: a problem in, a plan out."""

import math
import pkgutil
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from ppdc_controller.model import algorithms
from ppdc_controller.model.errors import InfeasibleError, InputError
from ppdc_controller.model.fabric import Indices
from ppdc_controller.model.placement import Assignment, Placement
from ppdc_controller.model.rack_pairs import RackPairs, Replicas
from ppdc_controller.planner.algorithms.exact.bound import lower_bound
from ppdc_controller.planner.algorithms.joint.placer import ReplicaPlacer
from ppdc_controller.planner.algorithms.joint.search import joint
from ppdc_controller.planner.algorithms.joint.tighten import tighten
from ppdc_controller.planner.algorithms.limits.search import Fitted, fit
from ppdc_controller.planner.algorithms.limits.usage import Usage
from ppdc_controller.planner.algorithms.paper.algo1_primal_dual import require_one_flow
from ppdc_controller.planner.arrays import TOLERANCE, Answer, ChainArrays
from ppdc_controller.planner.infeasible import conflict
from ppdc_controller.planner.plan import Frontier, Move, Plan
from ppdc_controller.planner.pricing import locate, price
from ppdc_controller.planner.problem import PlacementProblem, require_fit
from ppdc_controller.planner.reduce import Reduction, reduce, spread

# Given the arrays and a deadline, each returns its switches, or an Answer if it has more to say.
ALGORITHMS: dict[str, Callable[[ChainArrays, float], Indices | Answer]] = {
    name: pkgutil.resolve_name(f"ppdc_controller.planner.algorithms.{function}")
    for name, function in algorithms.ALGORITHMS.items()
}

# With limits, the parts of the time limit by which the search without them and that with them end.
_UNLIMITED_PART, _FIT_PART = 0.3, 0.8
_SEARCH_PART = 0.6  # without limits, by which a joint search leaves the rest to the bound


def solve(
    problem: PlacementProblem,
    algorithm: str = "exact",
    time_limit: float | None = None,
    *,
    tight_bound: bool = True,
) -> Plan:
    """Place the chains with one of ALGORITHMS. Raises InfeasibleError if nothing fits.

    `exact` and `primal-dual` stop after `time_limit` seconds with their best so far. An algorithm
    that ignores migration is still charged for it. Only `exact` heeds bandwidth and throughput.
    With replicas or several chains, `tight_bound=False` saves up to half of the time, for a far
    looser `lower_bound` and at times a slightly dearer plan.
    """
    if algorithm not in ALGORITHMS:
        raise InputError(f"unknown algorithm {algorithm!r}; use one of {', '.join(ALGORITHMS)}")
    if time_limit is not None and not time_limit >= 0:
        raise InputError(f"the time limit must be a number of seconds >= 0, not {time_limit}")
    require_fit(algorithm, problem.chains, problem.capacity)
    if algorithm == "primal-dual":
        require_one_flow(problem.demand)
    try:
        return _solve(problem, algorithm, time_limit, tight_bound)
    except InfeasibleError as error:
        raise InfeasibleError(conflict(problem) or str(error)) from None


def _solve(
    problem: PlacementProblem, algorithm: str, time_limit: float | None, tight_bound: bool
) -> Plan:
    reductions = [reduce(problem, chain) for chain in problem.chains]
    spread(problem, reductions)
    alone = [chain.replicas for chain in problem.chains] == [1]
    placers = [] if alone else [ReplicaPlacer(reduction) for reduction in reductions]
    started = time.perf_counter()
    allowed = math.inf if time_limit is None else time_limit
    fitting = problem.limited and algorithm == "exact" and bool(problem.chains)
    deadline = started + allowed * (_UNLIMITED_PART if fitting else 1)
    layout, capacity = None, problem.capacities()
    if alone:
        found, bound = _one_chain(reductions[0], algorithm, deadline)
    elif not placers:
        found, bound = [[]], 0.0
    elif tight_bound and not fitting:
        layout, bound = joint(placers, capacity, started + allowed * _SEARCH_PART)
        layout, bound = tighten(layout, bound, capacity, deadline)
        found = [layout.located()]
    else:
        layout, bound = joint(placers, capacity, deadline)
        found = [layout.located()]
    if problem.limited:
        pairs = [RackPairs(problem.demand, chain, problem.assignment) for chain in problem.chains]
        if fitting:
            deadline = started + allowed * _FIT_PART
            fitted = fit(problem, reductions, pairs, found[0], bound, deadline)
            found = [fitted.located]
            if tight_bound and layout and not fitted.proved:  # in the time that fitting left
                bound = tighten(layout, bound, capacity, deadline, assigning=True)[1]
        else:
            fitted = Fitted(found[0], list(map(RackPairs.nearest, pairs, found[0])), False)
    seconds = time.perf_counter() - started
    plan = _plan(problem, algorithm, [price(reductions, each) for each in found], bound, seconds)
    return _loaded(problem, plan, pairs, fitted, bound) if problem.limited else plan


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
    plan = _plan(problem, algorithm, [priced], bound, time.perf_counter() - started)
    given = problem.assignment if assignment is None else assignment
    if not (problem.limited or given):
        return plan
    pairs = [RackPairs(problem.demand, chain, given) for chain in problem.chains]
    choices = [each.assigned(replicas) for each, replicas in zip(pairs, located, strict=True)]
    return _loaded(problem, plan, pairs, Fitted(located, choices, False), bound)


def _one_chain(
    reduction: Reduction, algorithm: str, deadline: float
) -> tuple[list[Sequence[Replicas]], float]:
    """The chosen placement followed by any frontiers, and the bound."""
    answers, bound = [], math.inf
    for arrays in reduction.regions:
        answer = ALGORITHMS[algorithm](arrays, deadline)
        if not isinstance(answer, Answer):
            answer = Answer(answer, lower_bound(arrays))
        rows = [arrays.switches[row].tolist() for row in (answer.switches, *answer.frontiers)]
        answers.append((arrays.cost(answer.switches[None])[0], rows))
        bound = min(bound, answer.bound)
    return [[{0: row}] for row in min(answers, key=lambda answer: answer[0])[1]], bound


def _plan(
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


def _loaded(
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
