"""Policies that place VNFs, with the controller's own planner and its own test of a move."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdc_controller.model.algorithms import DEFAULT_ALGORITHM, DEFAULT_POLICY
from ppdc_controller.model.chain import MAX_REPLICAS, Chain
from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.model.demand import Demand
from ppdc_controller.model.errors import InputError
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.plugins.policy import Policy
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import algorithm_of, evaluate, solve
from ppdc_controller.study import progress
from ppdc_controller.study.simulation import Result
from ppdc_controller.study.workloads import Workload

Search = Callable[[PlacementProblem], Plan]
Rule = Callable[[PlacementProblem, int], tuple[Plan | None, int]]
"""From the rates that a policy sees and the step, to any new plan and its unproved searches."""

_DEFAULTS = PlannerConfig()
_TRICKLE = 1e-9  # a rate that fills no link
STARTS = {"even": "no rates", "random": "no rates", "first": "the first step", "all": "the future"}
"""The loads that the free first placement can be made for, and the rates that each must know."""


@dataclass(frozen=True)
class Stay:
    """NoMigration. With `start="all"` it is the best fixed placement in hindsight."""

    start: str = "first"
    algorithm: str = DEFAULT_ALGORITHM
    replicas: int = 1
    capacity: int = 1
    time_limit: float | None = _DEFAULTS.time_limit
    seed: int = 0
    lag: int = 0  # how many steps old the rates are that its rule gets

    def __post_init__(self) -> None:
        if self.start not in STARTS:
            raise InputError(f"start must be one of {', '.join(STARTS)}, not {self.start!r}")
        if not (1 <= self.replicas <= MAX_REPLICAS and 1 <= self.capacity <= 10**6):
            raise InputError(f"replicas must be 1 to {MAX_REPLICAS}, and capacity 1 to 1,000,000")

    @property
    def sees(self) -> str:
        return STARTS[self.start]

    def run(self, workload: Workload, chain: Chain, mu: float) -> Result:
        if self.replicas > 1:
            chain = chain.model_copy(update={"replicas": self.replicas})
        coefficients = {(chain.name, vnf.name): mu for vnf in chain.vnfs}
        base = PlacementProblem(
            workload.fabric, (chain,), workload.demand(0), mu=coefficients, capacity=self.capacity
        )
        searches: list[Plan] = []

        def search(problem: PlacementProblem) -> Plan:
            searches.append(solve(problem, self.algorithm, self.time_limit, tight_bound=False))
            return searches[-1]

        first, plans, moves = self._first(workload, base, search), [], []
        current, pairs = first.placement, first.assignment
        unproved = sum(not p.optimal for p in searches) * algorithm_of(self.algorithm).proves
        rule = self._rule()
        for step in progress.steps(range(len(workload.rates))):
            now = replace(base, demand=workload.demand(step), current=current, assignment=pairs)
            chosen = current
            if step >= self.lag:
                seen = replace(now, demand=workload.demand(step - self.lag)) if self.lag else now
                plan, searched = rule(seen, step)
                unproved += searched
                if plan:
                    chosen, pairs = plan.placement, plan.assignment
            plans.append(evaluate(now, chosen, assignment=pairs))
            # A new replica is copied there, so it counts as a move.
            moves.append(sum(current.get(slot) != at for slot, at in chosen.items()))
            current = plans[-1].placement
        peaks = [plan.max_utilization or 0.0 for plan in plans]
        return Result(
            np.array([plan.communication_cost for plan in plans]),
            np.array([plan.migration_cost for plan in plans]),
            np.array(moves, dtype=np.intp),
            tuple(plan.placement for plan in plans),
            unproved=unproved,
            sees=self.sees,
            utilization=np.array(peaks) if base.limited else None,
        )

    def _rule(self) -> Rule:
        return lambda seen, _: (None, 0)

    def _first(self, workload: Workload, base: PlacementProblem, search: Search) -> Plan:
        fabric, (chain,) = workload.fabric, base.chains
        if self.start == "first":
            return search(replace(base, demand=workload.first_traffic()))
        if self.start == "all":  # cost is linear in the rates
            total = workload.rates.sum(axis=0)
            if base.limited and total.any():  # limits hold for one step, so for the busiest
                total *= workload.rates.sum(axis=1).max() / total.sum()
            return search(replace(base, demand=Demand(fabric, workload.src, workload.dst, total)))
        # As the controller does before it has seen traffic: one replica, for an even load.
        ends = np.union1d(workload.src, workload.dst)
        even = Demand(fabric, ends, ends, np.full(len(ends), _TRICKLE if base.limited else 1.0))
        single = chain.model_copy(update={"replicas": 1})
        blind = replace(base, chains=(single,), demand=even)
        if self.start == "even":
            return search(blind)
        some = next(iter(solve(blind, time_limit=0).placement.values()))
        usable = np.flatnonzero(fabric.component == fabric.component[fabric.index[some]])
        places = np.repeat(usable, min(self.capacity, len(chain.vnfs)))
        drawn = np.random.default_rng(self.seed).choice(places, len(chain.vnfs), replace=False)
        switches = (fabric.switches[switch] for switch in drawn)
        return evaluate(blind, dict(zip(chain.slots(), switches, strict=True)))


@dataclass(frozen=True)
class Live(Stay):
    """The controller: before each step it reviews the steps so far. `memory` is in steps."""

    start: str = "even"
    min_gain: float = _DEFAULTS.min_gain
    memory: float = _DEFAULTS.memory / _DEFAULTS.period
    lag: int = 1
    policy: Any = DEFAULT_POLICY  # whatever `Policy` takes

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.min_gain < 1:
            raise InputError(f"min_gain must be at least 0 and under 1, not {self.min_gain}")
        if not 0 <= self.memory < math.inf:
            raise InputError(f"memory must be a finite number of steps >= 0, not {self.memory}")

    @property
    def sees(self) -> str:
        if not self.lag:
            return "the future" if self.start == "all" else "the present"
        also = {"first": " and the first step", "all": " and the future"}
        return "the past" + also.get(self.start, "")

    def _rule(self) -> Rule:
        planner = Policy(self.policy)
        config = PlannerConfig.model_construct(  # a step is both the period and the horizon
            algorithm=self.algorithm,
            period=1.0,
            horizon=1.0,
            time_limit=math.inf if self.time_limit is None else self.time_limit,
            min_gain=self.min_gain,
            memory=self.memory,
        )

        def rule(seen: PlacementProblem, step: int) -> tuple[Plan | None, int]:
            if not (self.memory or seen.demand.rate.any()):
                return None, 0
            advice = planner.review(seen, step, config)
            return advice.plan, advice.unproved

        return rule


@dataclass(frozen=True)
class Present(Live):
    """The paper's setting: it knows each step's rates in advance, and takes any gain."""

    start: str = "first"
    min_gain: float = 0.0
    memory: float = 0.0
    lag: int = 0
