"""The built-in algorithms, each with what it can plan for."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from ppdc_controller.model.fabric import Indices
from ppdc_controller.model.rack_pairs import Replicas
from ppdc_controller.planner.algorithms.exact.bound import lower_bound
from ppdc_controller.planner.algorithms.exact.search import exact
from ppdc_controller.planner.algorithms.joint.run import joint
from ppdc_controller.planner.algorithms.milp.finish import finish, suits
from ppdc_controller.planner.algorithms.paper.algo1_primal_dual import primal_dual, require_one_flow
from ppdc_controller.planner.algorithms.paper.algo3_dp import dp
from ppdc_controller.planner.algorithms.paper.algo4_algo6_exhaustive import exhaustive
from ppdc_controller.planner.algorithms.paper.algo5_mpareto import mpareto
from ppdc_controller.planner.algorithms.paper.baselines import greedy, steering
from ppdc_controller.planner.arrays import Answer, ChainArrays
from ppdc_controller.planner.constraints import kinds
from ppdc_controller.planner.evaluate import plan_of, with_load
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.plugins.algorithm import Algorithm, Feature
from ppdc_controller.planner.pricing import price
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.reduce import reduce
from ppdc_controller.planner.refusals import with_reasons

# Given the arrays and a deadline, it returns its switches, or an Answer if it has more to say.
_Place = Callable[[ChainArrays, float], Indices | Answer]

# The parts of the time limit that the joint search gets before HiGHS, and by which HiGHS ends.
_BEFORE_HIGHS, _FINISHED = 0.5, 0.92


def _exact(
    algorithm: Algorithm, problem: PlacementProblem, time_limit: float | None, tight_bound: bool
) -> Plan:
    """One chain without replicas or limits has a search of its own; all else is the joint one's."""
    limited = any(kind.applies(problem) for kind in kinds())
    if not problem.chains or ([each.replicas for each in problem.chains] == [1] and not limited):
        return _one_chain(exact, algorithm, problem, time_limit, tight_bound)
    reductions = [reduce(problem, chain) for chain in problem.chains]
    started = time.perf_counter()
    allowed, small = math.inf if time_limit is None else time_limit, suits(problem)
    part = _BEFORE_HIGHS if small and problem.may_refuse else 1
    found = joint(problem, reductions, allowed * part, tight_bound)
    seconds = time.perf_counter() - started
    plan = plan_of(
        problem, algorithm.name, [price(reductions, found.located)], found.bound, seconds
    )
    plan = with_load(problem, plan, found.located, found.bound, problem.assignment, found.choices)
    if found.proved:
        plan = replace(plan, lower_bound=plan.total_cost, optimal=True)
    elif small:
        plan = finish(problem, reductions, plan, started + allowed * _FINISHED, tight_bound)
    if plan.refused or plan.violations:
        plan = with_reasons(problem, reductions, plan)
    return replace(plan, seconds=time.perf_counter() - started)


def _one_chain(
    place: _Place,
    algorithm: Algorithm,
    problem: PlacementProblem,
    time_limit: float | None,
    _tight_bound: bool,
) -> Plan:
    """For at most one chain, without replicas. It ignores the limits, and reports their use."""
    reductions = [reduce(problem, chain) for chain in problem.chains]
    started = time.perf_counter()
    deadline = started + (math.inf if time_limit is None else time_limit)
    answers, bounds = [], []
    for arrays in (arrays for each in reductions for arrays in each.regions):
        answer = place(arrays, deadline)
        if not isinstance(answer, Answer):
            answer = Answer(answer, lower_bound(arrays))
        rows = [arrays.switches[row].tolist() for row in (answer.switches, *answer.frontiers)]
        answers.append((arrays.cost(answer.switches[None])[0], rows))
        bounds.append(answer.bound)
    found: list[Sequence[Replicas]] = [[{} for _ in reductions]]
    if answers:  # the chosen placement, followed by any frontiers
        found = [[{0: row}] for row in min(answers, key=lambda answer: answer[0])[1]]
    bound, seconds = min(bounds, default=0.0), time.perf_counter() - started
    priced = [price(reductions, each) for each in found]
    plan = plan_of(problem, algorithm.name, priced, bound, seconds)
    return with_load(problem, plan, found[0], bound, {})


def _for_one_flow(
    algorithm: Algorithm, problem: PlacementProblem, time_limit: float | None, tight_bound: bool
) -> Plan:
    require_one_flow(problem.demand)
    return _one_chain(primal_dual, algorithm, problem, time_limit, tight_bound)


_PAPERS = frozenset({Feature.FLOWS})  # the paper's problem: one chain, and one VNF to a switch

EXACT = Algorithm("exact", _exact, proves=True)
DP = Algorithm("dp", partial(_one_chain, dp), _PAPERS)
MPARETO = Algorithm("mpareto", partial(_one_chain, mpareto), _PAPERS)
EXHAUSTIVE = Algorithm("exhaustive", partial(_one_chain, exhaustive), _PAPERS)
PRIMAL_DUAL = Algorithm("primal-dual", _for_one_flow, frozenset())
STEERING = Algorithm("steering", partial(_one_chain, steering), _PAPERS)
GREEDY = Algorithm("greedy", partial(_one_chain, greedy), _PAPERS)
