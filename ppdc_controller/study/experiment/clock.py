"""The controller's clock in simulated time: place, review every period, repair what is lost."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ppdc_controller.model.demand import Demand
from ppdc_controller.model.errors import InputError, PluginError
from ppdc_controller.model.placement import Assignment, Placement
from ppdc_controller.planner import running
from ppdc_controller.planner.making_room import place_beside
from ppdc_controller.planner.plan import Plan, Refusal
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import evaluate
from ppdc_controller.study import progress
from ppdc_controller.study.experiment.scenario import Scenario
from ppdc_controller.study.experiment.waiting_list import WaitingList
from ppdc_controller.study.simulation import Result

_EARLY = 1e-9  # of a step: a review that rounding puts this much before its end belongs to the next


class Decider(ABC):
    """One run of a policy.

    `lag` is 0 if it knows a step's rates in advance, and None if it never reviews.
    """

    lag: int | None
    unproved: int = 0

    @abstractmethod
    def first(self, problem: PlacementProblem) -> Plan: ...

    @abstractmethod
    def place(self, problem: PlacementProblem) -> Plan:
        """After an event, for what `problem.current` lacks."""

    @abstractmethod
    def review(self, problem: PlacementProblem, now: float) -> Plan | None: ...


def play(scenario: Scenario, decider: Decider) -> Result:
    """A move takes no time. Costs are rates x seconds, which with a configuration are bytes."""
    clock = _Clock(scenario, decider)
    rows, placements, refusals = [], [], []
    for number in progress.steps(range(len(scenario))):
        rows.append(clock.step(number))
        placements.append(clock.placement)
        refusals.append(clock.refusals(number))
    communication, migration, moves, peaks, unserved, broken = np.array(rows).T
    may_refuse = not all(chain.required for chain in scenario.config.chains)
    extra = {"unserved": unserved} if scenario.events or may_refuse or unserved.any() else {}
    if may_refuse:
        extra["refused_chains"] = np.array([len(each) for each in refusals], float)
    if clock.has_hard_limits:
        extra["broken_limits"] = broken
    return Result(
        communication,
        migration,
        moves.astype(np.intp),
        tuple(placements),
        unproved=decider.unproved,
        utilization=peaks if clock.is_limited else None,
        extra=extra,
        refused=tuple(refusals) if may_refuse else (),
    )


class _Clock:
    def __init__(self, scenario: Scenario, decider: Decider) -> None:
        self._scenario, self._decider = scenario, decider
        self._planner = scenario.config.planner
        self.placement: Placement = {}
        self._pairs: Assignment = {}
        self._since, self._reviews = 0.0, decider.lag or 0  # the next is that many periods on
        self._migration, self._moves = 0.0, 0  # in this step
        self._waiting = WaitingList()
        self._reasons: dict[str, str] = {}  # why each chain was last refused
        self.is_limited = self.has_hard_limits = False

    def step(self, number: int) -> tuple[float, float, int, float, float, float]:
        scenario = self._scenario
        step = scenario.step(number)
        self._migration, self._moves = 0.0, 0
        self.is_limited |= step.problem.limited
        self.has_hard_limits |= step.problem.cpu_limited or step.problem.delay_bounded
        if not number:
            self._take(self._decider.first(step.problem))
            self._migration = 0.0
        elif scenario.changes_at(number):
            self._repair(replace(step.problem, demand=self._seen(number, step.start)), step.start)

        # Each placement is charged once for the time in which it was in force.
        spells: list[tuple[float, Placement, Assignment]] = [(0.0, self.placement, self._pairs)]
        while (now := self._due()) < step.start + step.seconds * (1 - _EARLY):
            self._reviews += 1
            self._review(replace(step.problem, demand=self._seen(number, now)), now)
            if (self.placement, self._pairs) != spells[-1][1:]:
                spells.append((max(0.0, now - step.start), self.placement, self._pairs))
        communication = peak = broken = 0.0
        unserved = step.unserved * step.seconds
        ends = [*(spell[0] for spell in spells[1:]), step.seconds]
        for (since, placement, pairs), until in zip(spells, ends, strict=True):
            true = running.only(step.problem, {slot.chain for slot in placement})
            unserved += (step.problem.demand.rate.sum() - true.demand.rate.sum()) * (until - since)
            if placement and until - since > _EARLY * step.seconds:
                there = replace(true, current=placement, assignment=pairs)
                plan = evaluate(there, placement, assignment=pairs)
                communication += plan.communication_cost * (until - since)
                peak = max(peak, plan.max_utilization or 0.0)
                broken += (
                    sum(each.hard for each in plan.violations) * (until - since) / step.seconds
                )
                if until == step.seconds:  # in the order of the chains, whoever made it
                    self.placement = plan.placement
        return communication, self._migration, self._moves, peak, unserved, broken

    def refusals(self, number: int) -> tuple[Refusal, ...]:
        placed = {slot.chain for slot in self.placement}
        chains = self._scenario.config_at(number).chains
        out = (chain.name for chain in chains if not chain.required and chain.name not in placed)
        return tuple(Refusal(name, self._reasons.get(name, "it lost a switch")) for name in out)

    def _review(self, seen: PlacementProblem, now: float) -> None:
        before = self.placement, self._pairs
        if placed := {slot.chain for slot in self.placement}:
            plan = self._decider.review(self._here(running.only(seen, placed)), now)
            if plan:
                self._take(plan)
        if not seen.may_refuse:
            return
        self._waiting.note_rates(seen.demand)
        if (self.placement, self._pairs) != before:
            self._waiting.note_move()
        elif plan := self._waiting.make_room(self._here(seen)):
            self._take(plan)
            self._waiting.note_move()
        elif out := {c.name for c in seen.chains if not c.required} - placed:
            hoped = self._here(running.only(self._waiting.expected(seen), placed | out))
            if plan := self._try(replace(hoped, pinned=frozenset(placed))):
                self._reasons.update(plan.refused)
                if out - dict(plan.refused).keys():
                    self._take(plan)

    def _due(self) -> float:
        if self._decider.lag is None:
            return math.inf
        return self._since + self._reviews * self._planner.period

    def _seen(self, number: int, now: float) -> Demand:
        if self._decider.lag == 0:
            return self._scenario.step(number).problem.demand
        return self._scenario.measured(number, now)

    def _here(self, problem: PlacementProblem) -> PlacementProblem:
        """With the instances whose chain and switch are still there."""
        chains, switches = {chain.name for chain in problem.chains}, problem.fabric.index
        kept = {s: at for s, at in self.placement.items() if s.chain in chains and at in switches}
        return replace(problem, current=kept, assignment=self._pairs)

    def _take(self, plan: Plan) -> None:
        # A chain's first placement is no move, but a new replica is, since it is copied there.
        chains, before = {slot.chain for slot in self.placement}, self.placement
        moved = [s for s, at in plan.placement.items() if s.chain in chains and before.get(s) != at]
        self._moves += len(moved)
        self._migration += plan.migration_cost * self._planner.horizon
        self.placement, self._pairs = plan.placement, plan.assignment
        self._reasons.update(plan.refused)

    def _repair(self, problem: PlacementProblem, now: float) -> None:
        """A new chain disturbs no other if it can. Required and earlier chains come first."""
        names = [chain.name for chain in sorted(problem.chains, key=lambda c: not c.required)]
        problem = self._here(problem)
        is_lost = any(s.chain in names and s not in problem.current for s in self.placement)
        placed = frozenset(slot.chain for slot in problem.current)
        if not is_lost and placed == set(names):
            self.placement = problem.current
            return
        plan = None if is_lost else self._try(replace(problem, pinned=placed))
        plan = plan or self._try(problem)
        if plan is None:
            fitting: list[str] = []
            for name in names:
                if found := self._try(self._here(running.only(problem, [*fitting, name]))):
                    plan, fitting = found, [*fitting, name]
        if plan:
            self._take(plan)
        else:
            self.placement, self._pairs = {}, {}
        if is_lost:  # as in the controller, a repair puts off the next review
            self._since, self._reviews = now, 1

    def _try(self, problem: PlacementProblem) -> Plan | None:
        try:
            if not (self.has_hard_limits or problem.may_refuse):
                return self._decider.place(problem)
            served = {slot.chain for slot in self.placement}
            settled = served - {s.chain for s in self.placement if s not in problem.current}
            return place_beside(problem, self._decider.place, served, settled, frozenset())
        except PluginError:
            raise
        except InputError as error:
            out = (chain.name for chain in problem.chains if not problem.replicas_of(chain))
            self._reasons.update(dict.fromkeys(out, str(error)))
            return None
