"""From a problem to its best layout and a bound: first without limits, then under those broken."""

import random
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.fabric import Indices
from ppdc_controller.planner.algorithms.exact.search import exact
from ppdc_controller.planner.algorithms.joint.admission import shed
from ppdc_controller.planner.algorithms.joint.layout import Layout
from ppdc_controller.planner.algorithms.joint.limits import Limits
from ppdc_controller.planner.algorithms.joint.moves import start
from ppdc_controller.planner.algorithms.joint.placer import ReplicaPlacer, ServicePaths
from ppdc_controller.planner.algorithms.joint.relocate import relocate, tries_all
from ppdc_controller.planner.algorithms.joint.search import improve
from ppdc_controller.planner.algorithms.joint.tidy import tidy
from ppdc_controller.planner.algorithms.joint.tighten import tighten
from ppdc_controller.planner.arrays import TOLERANCE
from ppdc_controller.planner.constraints import constraints_of
from ppdc_controller.planner.effort import Effort
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.reduce import Reduction, spread

# The parts of the time limit by which each stage ends.
_SEARCH = 0.6  # without limits, if a tight bound follows
_RELAXED, _LIMITED, _TIDIED = 0.3, 0.75, 0.8
_EFFORT = 0.3  # under limits, for one replica
_EFFORT_EACH = 0.2  # for each further one that is allowed
_MOST_EFFORT = 8.0


class Found(NamedTuple):
    """Each chain's replicas, and under limits its pairs' by its name. `proved`: none is better."""

    located: list[ServicePaths]
    choices: dict[str, Indices]
    bound: float
    proved: bool


def joint(
    problem: PlacementProblem, reductions: Sequence[Reduction], seconds: float, tight_bound: bool
) -> Found:
    started, rng = time.perf_counter(), random.Random(0)
    if not (reductions := [each for each in reductions if each.regions]):
        return Found([{} for _ in problem.chains], {}, 0.0, True)
    if [each.chain.replicas for each in reductions] == [1] and len(reductions[0].regions) > 1:
        deadline = started + seconds * _RELAXED / 2
        reductions[0].regions.sort(
            key=lambda each: each.cost(exact(each, deadline).switches[None])[0]
        )
    spread(problem, reductions)
    placers = [ReplicaPlacer(each, problem.assignment) for each in reductions]
    further = sum(each.chain.replicas for each in placers) - 1
    effort = Effort(min(_EFFORT + _EFFORT_EACH * further, _MOST_EFFORT))
    constraints = [each for each in constraints_of(problem, effort) if each.binds]
    part = _RELAXED if constraints else _SEARCH if tight_bound else 1
    capacity, deadline = problem.capacities(), started + seconds * part
    first = start(placers, capacity, Effort(deadline=deadline), rng)
    bounds = [placer.bound(deadline) for placer in placers]
    best = relaxed = improve([first], sum(bounds), rng)
    deadline, proved = started + seconds, False
    if constraints:
        effort.deadline, deadline = started + seconds * _LIMITED, started + seconds * _TIDIED
        limits = [Limits(constraints, placer.pairs) for placer in placers]
        best = relaxed.under(limits, effort, as_assigned=False)
        if best.strained and not further and best.numbers() and tries_all(best, 0, 0):
            best, proved = shed(relocate(best, 0, 0, rng)), len(reductions[0].regions) == 1
        elif best.strained:
            present = [first.under(limits, effort, as_assigned=True)] if problem.current else []
            best = improve([*present, best], sum(bounds), rng)
        best = tidy(best, deadline)
    bound = _least_cost(best, bounds)
    if tight_bound and further and not (best.left_out() or relaxed.left_out()):
        relaxed, bound = tighten(relaxed, bound, capacity, deadline, assigning=bool(constraints))
        best = best if constraints else relaxed
    best = best if constraints else tidy(best, deadline)
    chains = {each.placer.chain.name: each for each in best.chains}
    choices = {name: each.choice for name, each in chains.items() if each.replicas}
    located = [chains[each.name].paths if each.name in chains else {} for each in problem.chains]
    return Found(located, choices, bound, proved)


def _least_cost(layout: Layout, bounds: list[float]) -> float:
    """Of any plan that admits as much, given each chain's own bound: a fractional knapsack."""
    total, chains = 0.0, list(zip(layout.chains, bounds, strict=True))
    total += sum(bound for each, bound in chains if each.placer.chain.required)
    for running in (True, False):
        kind = [
            (each, bound)
            for each, bound in chains
            if not each.placer.chain.required and bool(each.placer.existing) == running
        ]
        if all(each.paths for each, _ in kind):
            total += sum(bound for _, bound in kind)
            continue
        wanted = sum(each.placer.traffic for each, _ in kind if each.paths) * (1 - TOLERANCE)
        busy = [(each.placer.traffic, bound) for each, bound in kind if each.placer.traffic]
        busy.sort(key=lambda each: each[1] / each[0])
        traffic, cost = np.cumsum([(0.0, 0.0), *busy], axis=0).T
        return total + float(np.interp(wanted, traffic, cost))
    return total
