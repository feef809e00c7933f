"""The built-in algorithms, each with what it can plan for."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial

from ppdc_controller.model.fabric import Indices
from ppdc_controller.model.rack_pairs import RackPairs, Replicas
from ppdc_controller.planner.algorithms.exact.bound import lower_bound
from ppdc_controller.planner.algorithms.exact.search import exact
from ppdc_controller.planner.algorithms.joint.placer import ReplicaPlacer
from ppdc_controller.planner.algorithms.joint.search import joint
from ppdc_controller.planner.algorithms.joint.tighten import tighten
from ppdc_controller.planner.algorithms.limits.search import Fitted, fit
from ppdc_controller.planner.algorithms.paper.algo1_primal_dual import primal_dual, require_one_flow
from ppdc_controller.planner.algorithms.paper.algo3_dp import dp
from ppdc_controller.planner.algorithms.paper.algo4_algo6_exhaustive import exhaustive
from ppdc_controller.planner.algorithms.paper.algo5_mpareto import mpareto
from ppdc_controller.planner.algorithms.paper.baselines import greedy, steering
from ppdc_controller.planner.arrays import Answer, ChainArrays
from ppdc_controller.planner.evaluate import plan_of, with_load
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.plugins.algorithm import Algorithm, Feature
from ppdc_controller.planner.pricing import price
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.reduce import Reduction, reduce, spread

# Given the arrays and a deadline, it returns its switches, or an Answer if it has more to say.
_Place = Callable[[ChainArrays, float], Indices | Answer]

# With limits, the parts of the time limit by which the search without them and that with them end.
_UNLIMITED_PART, _FIT_PART = 0.3, 0.8
_SEARCH_PART = 0.6  # without limits, by which a joint search leaves the rest to the bound


def _search(
    place: _Place,
    algorithm: Algorithm,
    problem: PlacementProblem,
    time_limit: float | None,
    tight_bound: bool,
) -> Plan:
    """`place` is for one chain without replicas. Anything more takes the joint search."""
    reductions = [reduce(problem, chain) for chain in problem.chains]
    spread(problem, reductions)
    alone = [chain.replicas for chain in problem.chains] == [1]
    placers = [] if alone else [ReplicaPlacer(reduction) for reduction in reductions]
    started = time.perf_counter()
    allowed = math.inf if time_limit is None else time_limit
    fitting = problem.limited and Feature.LIMITS in algorithm.plans_for and bool(problem.chains)
    deadline = started + allowed * (_UNLIMITED_PART if fitting else 1)
    layout, capacity = None, problem.capacities()
    if alone:
        found, bound = _one_chain(reductions[0], place, deadline)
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
    plan = plan_of(
        problem, algorithm.name, [price(reductions, each) for each in found], bound, seconds
    )
    return with_load(problem, plan, pairs, fitted, bound) if problem.limited else plan


def _one_chain(
    reduction: Reduction, place: _Place, deadline: float
) -> tuple[list[Sequence[Replicas]], float]:
    """The chosen placement followed by any frontiers, and the bound."""
    answers, bound = [], math.inf
    for arrays in reduction.regions:
        answer = place(arrays, deadline)
        if not isinstance(answer, Answer):
            answer = Answer(answer, lower_bound(arrays))
        rows = [arrays.switches[row].tolist() for row in (answer.switches, *answer.frontiers)]
        answers.append((arrays.cost(answer.switches[None])[0], rows))
        bound = min(bound, answer.bound)
    return [[{0: row}] for row in min(answers, key=lambda answer: answer[0])[1]], bound


def _for_one_flow(
    algorithm: Algorithm, problem: PlacementProblem, time_limit: float | None, tight_bound: bool
) -> Plan:
    require_one_flow(problem.demand)
    return _search(primal_dual, algorithm, problem, time_limit, tight_bound)


_PAPERS = frozenset({Feature.FLOWS})  # the paper's problem: one chain, and one VNF to a switch

EXACT = Algorithm("exact", partial(_search, exact), proves=True)
DP = Algorithm("dp", partial(_search, dp), _PAPERS)
MPARETO = Algorithm("mpareto", partial(_search, mpareto), _PAPERS)
EXHAUSTIVE = Algorithm("exhaustive", partial(_search, exhaustive), _PAPERS)
PRIMAL_DUAL = Algorithm("primal-dual", _for_one_flow, frozenset())
STEERING = Algorithm("steering", partial(_search, steering), _PAPERS)
GREEDY = Algorithm("greedy", partial(_search, greedy), _PAPERS)
