"""The planner's entry points: a problem in, a plan out."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Indices
from ppdc_controller.model.placement import Placement
from ppdc_controller.planner.baselines import greedy, steering
from ppdc_controller.planner.bound import bound_by_egress
from ppdc_controller.planner.dp import dp
from ppdc_controller.planner.exact import exact
from ppdc_controller.planner.exhaustive import exhaustive
from ppdc_controller.planner.instance import TOLERANCE, Answer, Instance
from ppdc_controller.planner.joint import joint
from ppdc_controller.planner.mpareto import mpareto
from ppdc_controller.planner.plan import Frontier, Move, Plan
from ppdc_controller.planner.pricing import locate, price
from ppdc_controller.planner.primal_dual import primal_dual, require_one_flow
from ppdc_controller.planner.problem import Problem, require_fit
from ppdc_controller.planner.reduce import Reduction, reduce, spread
from ppdc_controller.planner.tenant import Tenant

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
    """Place the chains with one of ALGORITHMS. Raises InfeasibleError if nothing fits.

    `exact` stops after `time_limit` seconds with its best so far, and alone goes beyond one
    chain with one VNF a switch. `dp` is Algo. 3, which ignores
    migration but is charged for it. `mpareto` is Algo. 5, or Algo. 3 while some VNF has no
    switch. `exhaustive` is Algo. 4 and 6. `primal-dual` is Algo. 1, for one flow, and also heeds
    `time_limit`. It and the baselines `steering` and `greedy` treat migration as `dp` does.
    """
    if algorithm not in ALGORITHMS:
        raise InputError(f"unknown algorithm {algorithm!r}; use one of {', '.join(ALGORITHMS)}")
    if time_limit is not None and not time_limit >= 0:
        raise InputError(f"the time limit must be a number of seconds >= 0, not {time_limit}")
    require_fit(algorithm, problem.chains, problem.capacity)
    if algorithm == "primal-dual":
        require_one_flow(problem.demand)
    reductions = spread(problem, [reduce(problem, chain) for chain in problem.chains])
    alone = [chain.replicas for chain in problem.chains] == [1]
    tenants = [] if alone else list(map(partial(Tenant, problem), problem.chains, reductions))
    started = time.perf_counter()
    deadline = math.inf if time_limit is None else started + time_limit
    if alone:
        (best, *frontiers), bound = _one_chain(reductions[0], ALGORITHMS[algorithm], deadline)
        seconds = time.perf_counter() - started
        priced = [price(problem, reductions, [{0: row}]) for row in (best, *frontiers)]
    else:
        layout, bound = joint(tenants, problem.capacities(), deadline) if tenants else ([], 0.0)
        seconds = time.perf_counter() - started
        located = [
            {number: tenant.switches[list(tour)].tolist() for number, tour in tours.items()}
            for tenant, tours in zip(tenants, layout, strict=True)
        ]
        priced = [price(problem, reductions, located)]
    return _plan(problem, algorithm, priced, bound, seconds)


def evaluate(problem: Problem, placement: Placement, algorithm: str = "manual") -> Plan:
    """The plan that goes to `placement`, which must be complete and feasible. Pins do not bind."""
    problem = replace(problem, pinned=frozenset())
    located = locate(problem, placement)
    reductions = [reduce(problem, chain) for chain in problem.chains]
    priced = price(problem, reductions, located)
    started = time.perf_counter()
    bound = sum(
        min(_bound(region.instance) for region in reduction.regions)
        for chain, reduction in zip(problem.chains, reductions, strict=True)
        if chain.replicas == 1
    )
    return _plan(problem, algorithm, [priced], bound, time.perf_counter() - started)


def _one_chain(
    reduction: Reduction, algorithm: Algorithm, deadline: float
) -> tuple[list[list[int]], float]:
    """The chosen switches followed by any frontiers, and the bound."""
    answers, bound = [], math.inf
    for switches, instance in reduction.regions:
        answer = algorithm(instance, deadline)
        rows = [switches[row].tolist() for row in (answer.switches, *answer.frontiers)]
        answers.append((instance.cost(answer.switches[None])[0], rows))
        bound = min(bound, answer.bound)
    return min(answers, key=lambda answer: answer[0])[1], bound


def _plan(
    problem: Problem, algorithm: str, priced: Sequence[Frontier], bound: float, seconds: float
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
