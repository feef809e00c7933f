"""Policies that place VNFs, with the controller's own planner and its own test of a move."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ppdc_controller.model.chain import MAX_REPLICAS, Chain
from ppdc_controller.model.config import Config, PlannerConfig
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.errors import InputError
from ppdc_controller.planner.arrays import match_switches
from ppdc_controller.planner.first_placement import place
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.plugins.algorithm import Feature
from ppdc_controller.planner.plugins.policy import Policy
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import algorithm_of, evaluate, or_default, solve
from ppdc_controller.study.experiment import clock
from ppdc_controller.study.experiment.description import by_steps
from ppdc_controller.study.experiment.scenario import Scenario
from ppdc_controller.study.simulation import Result
from ppdc_controller.study.workloads import Workload, hosts_of

_TRICKLE = 1e-9  # a rate that fills no link
_GUESS = 1e-3  # the controller's, at each edge switch, for a chain with no traffic yet
STARTS = {"even": "no rates", "random": "no rates", "first": "the first step", "all": "the future"}
"""The loads that the free first placement can be made for, and the rates that each must know."""


@dataclass(frozen=True)
class Stay:
    """NoMigration. With `start="all"` it is the best fixed placement in hindsight.

    An option that is None is the configuration's.
    """

    start: str = "first"
    algorithm: str | None = None
    replicas: int | None = None
    capacity: int | None = None
    time_limit: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.start not in STARTS:
            raise InputError(f"start must be one of {', '.join(STARTS)}, not {self.start!r}")
        sizes = (self.replicas, MAX_REPLICAS), (self.capacity, 10**6)
        if not all(size is None or 1 <= size <= most for size, most in sizes):
            raise InputError(f"replicas must be 1 to {MAX_REPLICAS}, and capacity 1 to 1,000,000")

    @property
    def sees(self) -> str:
        return STARTS[self.start]

    def run(self, workload: Workload, chain: Chain, mu: float) -> Result:
        return self.play(Scenario(workload, Config(chains=(chain,), planner=by_steps(mu))))

    def play(self, scenario: Scenario) -> Result:
        scenario = scenario.with_config(self._configured(scenario.config))
        return replace(clock.play(scenario, _Run(self, scenario)), sees=self.sees)

    def _configured(self, config: Config) -> Config:
        if self.replicas:
            chains = (c.model_copy(update={"replicas": self.replicas}) for c in config.chains)
            config = config.with_chains(chains)
        if self.capacity:
            switches = config.switches.model_copy(update={"capacity": self.capacity})
            config = config.model_copy(update={"switches": switches})
        given = {k: v for k, v in self._planner_keys(config.planner).items() if v is not None}
        return config.model_copy(update={"planner": config.planner.model_copy(update=given)})

    def _planner_keys(self, planner: PlannerConfig) -> dict[str, Any]:
        return {"algorithm": self.algorithm, "time_limit": self.time_limit}


@dataclass(frozen=True)
class Live(Stay):
    """The controller: every period it reviews the traffic so far. `memory` is in periods."""

    start: str = "even"
    min_gain: float | None = None
    memory: float | None = None
    lag: int = 1  # 0 if it knows each step's rates in advance
    policy: Any = None  # whatever `Policy` takes

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= (self.min_gain or 0) < 1:
            raise InputError(f"min_gain must be at least 0 and under 1, not {self.min_gain}")
        if not 0 <= (self.memory or 0) < math.inf:
            raise InputError(f"memory must be a finite number of steps >= 0, not {self.memory}")

    @property
    def sees(self) -> str:
        if not self.lag:
            return "the future" if self.start == "all" else "the present"
        also = {"first": " and the first step", "all": " and the future"}
        return "the past" + also.get(self.start, "")

    def _planner_keys(self, planner: PlannerConfig) -> dict[str, Any]:
        memory = self.memory and self.memory * planner.period
        return super()._planner_keys(planner) | {"min_gain": self.min_gain, "memory": memory}


@dataclass(frozen=True)
class Present(Live):
    """The paper's setting: it knows each step's rates in advance, and takes any gain."""

    start: str = "first"
    min_gain: float | None = 0.0
    memory: float | None = 0.0
    lag: int = 0
    policy: Any = "history"


class _Run(clock.Decider):
    def __init__(self, options: Stay, scenario: Scenario) -> None:
        self._options, self._scenario = options, scenario
        config = scenario.config
        self._planner, self.lag = config.planner, None
        if any(vnf.switches for chain in config.chains for vnf in chain.vnfs):
            algorithm = or_default(config.planner.algorithm, Feature.SWITCHES)
            self._planner = config.planner.model_copy(update={"algorithm": algorithm})
        if isinstance(options, Live):
            self.lag = options.lag
            self._policy = Policy(
                config.planner.policy if options.policy is None else options.policy
            )

    def review(self, problem: PlacementProblem, now: float) -> Plan | None:
        if self._scenario.by_steps and not (self._planner.memory or problem.demand.rate.any()):
            return None
        advice = self._policy.review(problem, now, self._planner)
        self.unproved += advice.unproved
        return advice.plan

    def place(self, problem: PlacementProblem) -> Plan:
        planner, guess = self._planner, partial(self._with_guess, problem.demand)
        placed = place(problem, planner.algorithm, planner.time_limit, guess)
        self.unproved += placed.unproved
        return placed.plan

    def _with_guess(self, seen: Demand, idle: Sequence[Chain]) -> Demand:
        """An even load. A delay bound is held only against the chain's own pairs."""
        fabric = seen.fabric
        groups = np.unique(fabric.group[hosts_of(fabric)])
        edges = sorted({fabric.switches[s] for g in groups for s, _ in fabric.uplinks[g]})
        flows = [seen.flow(number) for number in np.flatnonzero(seen.rate).tolist()]
        for chain in idle:
            pairs = [] if chain.max_delay is None else self._scenario.pairs(chain, fabric)
            flows += [
                Flow(a, b, _GUESS, chain.name) for a, b in pairs or zip(edges, edges, strict=True)
            ]
        return Demand.of(fabric, flows)

    def first(self, problem: PlacementProblem) -> Plan:
        start, scenario = self._options.start, self._scenario
        if not problem.chains:
            return evaluate(problem, {})
        rates = scenario.workload.rates
        if start == "first":
            known = rates[int(rates.any(axis=1).argmax())]
        elif start == "all":  # cost is linear in the rates
            known = rates.sum(axis=0)
            if problem.limited and known.any():  # limits hold for one step, so for the busiest
                known *= rates.sum(axis=1).max() / known.sum()
        else:
            known = np.zeros(rates.shape[1])
        problem = replace(problem, demand=scenario.demand(0, known))
        if start == "random":
            return self._drawn(_blind(problem))
        if not scenario.by_steps:
            return self.place(problem)
        return self._search(_blind(problem) if start == "even" else problem)

    def _search(self, problem: PlacementProblem) -> Plan:
        algorithm = self._planner.algorithm
        plan = solve(problem, algorithm, self._planner.time_limit, tight_bound=False)
        self.unproved += (not plan.optimal) * algorithm_of(algorithm).proves
        return plan

    def _drawn(self, blind: PlacementProblem) -> Plan:
        fitting = solve(blind, time_limit=0)
        if not fitting.placement:
            return fitting
        fabric, slots = blind.fabric, list(fitting.placement)
        some = fitting.placement[slots[0]]
        usable = np.flatnonzero(fabric.component == fabric.component[fabric.index[some]])
        rng, room = np.random.default_rng(self._options.seed), blind.capacities()[usable]
        limits = {(c.name, vnf.name): vnf.switches for c in blind.chains for vnf in c.vnfs}
        if any(limits.values()):  # one VNF's draw could take the only switch that another has
            costs, names = rng.random((len(slots), len(usable))), np.take(fabric.switches, usable)
            for row, slot in zip(costs, slots, strict=True):
                if allowed := limits[slot.chain, slot.vnf]:
                    row[~np.isin(names, allowed)] = np.inf
            drawn = usable[match_switches(costs, room)]
        else:
            places = np.repeat(usable, np.minimum(room, len(slots)))
            drawn = rng.choice(places, len(slots), replace=False)
        switches = (fabric.switches[switch] for switch in drawn)
        plan = evaluate(blind, dict(zip(slots, switches, strict=True)))
        return replace(plan, refused=fitting.refused)


def _blind(problem: PlacementProblem) -> PlacementProblem:
    """One replica of each chain, and the same load at each end of a flow."""
    fabric, names = problem.fabric, problem.demand.chains
    ends = np.union1d(problem.demand.src, problem.demand.dst)
    chain, ends = np.repeat(np.arange(len(names)), len(ends)), np.tile(ends, len(names))
    rates = np.full(len(ends), _TRICKLE if problem.limited else 1.0)
    chains = tuple(each.model_copy(update={"replicas": 1}) for each in problem.chains)
    return replace(problem, chains=chains, demand=Demand(fabric, ends, ends, rates, chain, names))
