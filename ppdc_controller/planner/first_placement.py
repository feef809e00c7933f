"""Places what has no switch, as the controller and the simulator both do."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.demand import Demand
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.plugins.algorithm import Feature
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import algorithm_of, evaluate, or_default, solve


class FirstPlacement(NamedTuple):
    plan: Plan  # priced for the problem's own traffic
    idle: list[Chain]  # these had no traffic, and were placed for a guess
    unproved: bool  # the search could have proved its plan optimal, and did not


def place(
    problem: PlacementProblem,
    algorithm: str,
    time_limit: float,
    with_guess: Callable[[Sequence[Chain]], Demand],
) -> FirstPlacement:
    """`with_guess` adds a trickle for idle chains to the traffic, or all placements would tie."""
    # Algo. 1 takes exactly one flow and none of the paper's knows pins, but this must succeed.
    algorithm = or_default(algorithm, Feature.FLOWS, *[Feature.PINS] * bool(problem.pinned))
    seen = problem.demand
    busy = {seen.chains[number] for number in np.unique(seen.chain[seen.rate > 0])}
    idle = [chain for chain in problem.chains if chain.name not in busy]
    searched = problem
    if idle:
        # A chain with no traffic gains nothing from a second replica.
        chains = tuple(
            chain
            if chain.name in busy or problem.replicas_of(chain)
            else chain.model_copy(update={"replicas": 1})
            for chain in problem.chains
        )
        searched = replace(problem, chains=chains, demand=with_guess(idle))
    plan = found = solve(searched, algorithm, time_limit, tight_bound=False)
    if idle:
        plan = evaluate(problem, found.placement, algorithm, found.assignment)
        plan = replace(plan, seconds=found.seconds, refused=found.refused)
    return FirstPlacement(plan, idle, algorithm_of(algorithm).proves and not found.optimal)
