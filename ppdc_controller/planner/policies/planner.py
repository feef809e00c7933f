"""The periodic decision: whether to move, judged by the traffic's history.

Cost is linear in the rates, so the mean of past traffic is itself a demand, and TOM on it asks
whether a move would have paid by now. No one length of memory suits all traffic. So several
*trials*, each with its own, move on paper and are charged what they would have cost, and the
real placement follows the cheapest.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.model.errors import InputError, PluginError
from ppdc_controller.model.fabric import Floats
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.policies.gain import Advice, Reviewer, verdict
from ppdc_controller.planner.policies.history import History
from ppdc_controller.planner.policies.overload import OverloadGuard
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import algorithm_of, evaluate, solve

_STILL, _LATEST, _REMEMBERING = 0, 1, 2  # trials: never moves, the paper's rule, the first other
_MEMORIES = 5
_SHORTEST = 2  # periods
_SEARCHES = 4  # by a trial in the time that it remembers
_LONGEST_SAMPLE = 3  # periods that one reading of the rates may stand for
_MOST_BEHIND = 4.0  # periods of recent traffic
_TIE = 1e-9
_MARGIN = 3.0  # times the cost of a move


@dataclass(frozen=True)
class _Trial:
    plan: Plan  # where it has the VNFs
    paid: float = 0.0  # in the unit of a plan's costs, which is traffic for one horizon
    searched: float = -math.inf  # when


class _State(NamedTuple):
    time: float
    history: History
    trials: list[_Trial]
    leader: int
    doubt: float  # how much more than the margin a trial must lead by
    expected: PlacementProblem  # the last problem, as its advice would leave it


class OnlinePlanner(Reviewer):
    """A review replaces its state whole, so one that fails or is abandoned corrupts nothing."""

    def __init__(self) -> None:
        self._state: _State | None = None
        self._guard = OverloadGuard()

    def review(self, problem: PlacementProblem, now: float, config: PlannerConfig) -> Advice:
        """Whether to leave `problem.current`, which must be complete and allowed.

        The problem has the rates since the last review, and `now` is in seconds on a steady clock.
        A `config.memory` of 0 is the paper's rule, which plans for those rates alone.
        """
        return self._guard.review(problem, now, config, self._for_cost)

    def _for_cost(self, problem: PlacementProblem, now: float, config: PlannerConfig) -> Advice:
        if not config.memory:
            self._state = None
            return _for_present_rates(problem, config)
        review = _Review(problem, now, config, self._state)
        advice = review.decide()
        expected = _at(problem, advice.plan)
        self._state = _State(
            now, review.history, review.trials, review.leader, review.doubt, expected
        )
        return advice


def _for_present_rates(problem: PlacementProblem, config: PlannerConfig) -> Advice:
    staying = evaluate(problem, problem.current, config.algorithm)
    if not len(problem.demand):
        return Advice(False, "no traffic", staying, staying)
    plan = solve(problem, config.algorithm, config.time_limit, tight_bound=False)
    move, reason = verdict(staying.communication_cost, plan, config.min_gain)
    staying = _with_proof(staying, plan)
    return Advice(move, reason, plan if move else staying, staying, _unproved([plan], config))


class _Review:
    def __init__(
        self, problem: PlacementProblem, now: float, config: PlannerConfig, state: _State | None
    ) -> None:
        self._deadline = time.perf_counter() + config.time_limit
        self._problem, self._now, self._config = problem, now, config
        self._staying = evaluate(problem, problem.current, config.algorithm)
        self._searches: list[Plan] = []
        self._proof: Plan | None = None  # the search for the present rates and placement
        memories = _memories(config)
        if state is None or not np.array_equal(state.history.memories, memories):
            empty = History.empty(problem.fabric, memories)
            state = _State(now - config.period, empty, [], _STILL, 0.0, problem)
        self._elapsed = max(0.0, now - state.time)
        self._seconds = min(self._elapsed, _LONGEST_SAMPLE * config.period)
        self.history = state.history.after(problem, self._elapsed, self._seconds)
        self.trials, self.leader, self.doubt = list(state.trials), state.leader, state.doubt
        if not self.trials or _disturbed(state.expected, problem):
            # Whoever placed the VNFs had a reason, which older traffic must not overrule.
            self.trials = [_Trial(self._staying)] * (_REMEMBERING + _MEMORIES)
            self.leader, self.doubt = _STILL, 0.0

    def decide(self) -> Advice:
        if self.history.changed:  # what failed on other traffic may suit this
            self._forgive(0.0)
        self._charge()
        if not self._staying.communication_cost:
            return self._advice("no traffic")
        self._elect()
        self._search()
        return self._follow()

    def _charge(self) -> None:
        """Each trial pays for the traffic since the last review, where it had the VNFs."""
        config, priced = self._config, [self._staying]
        fade, share = math.exp(-self._elapsed / config.memory), self._seconds / config.horizon
        self.doubt *= fade
        for number, trial in enumerate(self.trials):
            plan = next((each for each in priced if _same(each, trial.plan)), None)
            if plan is None:
                try:
                    priced.append(plan := _priced(self._problem, trial.plan))
                except InputError:  # one of its switches is gone or barred
                    plan = self._staying
            paid = trial.paid * fade + plan.communication_cost * share
            self.trials[number] = replace(trial, plan=plan, paid=paid)

    def _elect(self) -> None:
        """A trial takes the lead once it is ahead by well over the move to its placement.

        Each change of leader makes the next harder. Otherwise two trials that win in turn would
        each be followed just as their losses begin.
        """
        margin = 1.0 if self.history.changed else _MARGIN
        costs = [trial.paid + margin * trial.plan.migration_cost for trial in self.trials]
        paid = self.trials[self.leader].paid
        if min(costs) + self.doubt < paid * (1 - _TIE):
            self.leader = int(np.argmin(costs))
            self.doubt += paid - min(costs)
        cost_per_byte = self._staying.communication_cost / self._problem.demand.rate.sum()
        recent = self.history.rates[1].sum() * cost_per_byte
        self._forgive(_MOST_BEHIND * recent * self._config.period / self._config.horizon)

    def _forgive(self, most: float) -> None:
        """Limits how far a trial is behind, or a long history would hide a lasting change."""
        ceiling = self.trials[self.leader].paid + most
        self.trials = [replace(trial, paid=min(trial.paid, ceiling)) for trial in self.trials]
        self.doubt = min(self.doubt, most)

    def _search(self) -> None:
        """The trials that are due share the time limit: the leader, then the longest waiting."""
        spans = [math.inf, 0.0, *self.history.spans]
        due = [
            number
            for number, trial in enumerate(self.trials)
            if number != _STILL and self._now - trial.searched >= spans[number] / _SEARCHES
        ]
        due.sort(key=lambda number: (number != self.leader, self.trials[number].searched))
        for done, number in enumerate(due):
            left = self._deadline - time.perf_counter()
            if done and left <= 0:
                break
            shares = len(due) - done
            limit = max(0.0, left) / (min(2, shares) if number == self.leader else shares)
            self.trials[number] = replace(self.trials[number], searched=self._now)
            if number == _LATEST:
                self._try(number, limit)
            else:  # past traffic may be cut off by now, or have too many flows for primal-dual
                try:
                    self._try(number, limit)
                except PluginError:
                    raise
                except InputError:
                    continue

    def _try(self, number: int, limit: float) -> None:
        config, trial = self._config, self.trials[number]
        problem = _at(self._seen_by(number), trial.plan)
        found = solve(problem, config.algorithm, limit, tight_bound=False)
        self._searches.append(found)
        if number == _LATEST and _same(trial.plan, self._staying):
            self._proof = found
        if _same(found, trial.plan):
            return
        if verdict(_priced(problem, trial.plan).communication_cost, found, config.min_gain).move:
            fee = found.migration_cost * self._span(number) / config.horizon
            self.trials[number] = replace(trial, plan=found, paid=trial.paid + fee)

    def _follow(self) -> Advice:
        """Goes to the leader's placement, if that pays by its memory and helps now too."""
        target, leader = self.trials[self.leader].plan, self.leader
        if not _same(target, self._staying):
            seen = self._seen_by(leader)
            before, after = _priced(seen, self._staying), _priced(seen, target)
            move, reason = verdict(before.communication_cost, after, self._config.min_gain)
            plan = _priced(self._problem, target)
            if move and plan.communication_cost < self._staying.communication_cost:
                if leader == _LATEST:
                    return self._advice(f"{reason} at the present rates, which tend to last", plan)
                gain = 1 - after.total_cost / before.communication_cost
                return self._advice(f"would have saved {gain:.1%} over {self._past(leader)}", plan)
        if self._proof:
            cost = self._staying.communication_cost
            move, reason = verdict(cost, self._proof, self._config.min_gain)
            if not move:
                return self._advice(reason)
        return self._advice(f"moving has not paid over {self._past(leader)}")

    def _advice(self, reason: str, plan: Plan | None = None) -> Advice:
        seconds = sum(each.seconds for each in self._searches)
        staying, chosen = (
            replace(_with_proof(each, self._proof) if self._proof else each, seconds=seconds)
            for each in (self._staying, plan or self._staying)
        )
        return Advice(bool(plan), reason, chosen, staying, _unproved(self._searches, self._config))

    def _seen_by(self, number: int) -> PlacementProblem:
        """Mean rates, and μ for a move that has as long to pay as the trial remembers."""
        if number == _LATEST:
            return self._problem
        scale = self._config.horizon / self._span(number)
        mu = {vnf: each * scale for vnf, each in self._problem.mu.items()}
        return replace(self._problem, demand=self.history.demand(_row(number)), mu=mu)

    def _span(self, number: int) -> float:
        if number == _LATEST:
            return self._config.horizon
        return float(self.history.spans[_row(number)])

    def _past(self, number: int) -> str:
        seconds = self._span(number)
        size, unit = (3600, "h") if seconds >= 7200 else (60, "min") if seconds >= 120 else (1, "s")
        return f"the last {max(1, round(seconds / size))} {unit}"


def _memories(config: PlannerConfig) -> Floats:
    return np.geomspace(min(_SHORTEST * config.period, config.memory), config.memory, _MEMORIES)


def _row(number: int) -> int:
    """A trial's row of the history. The one that never moves is judged by the longest."""
    return -1 if number == _STILL else number - _REMEMBERING


def _disturbed(expected: PlacementProblem, problem: PlacementProblem) -> bool:
    unbounded = {"max_delay": None}  # the guard moves a bound with the measured delay
    before, now = (
        (
            each.current,
            each.pinned,
            [c.configured.model_copy(update=unbounded) for c in each.chains],
        )
        for each in (expected, problem)
    )
    return before != now


def _at(problem: PlacementProblem, plan: Plan) -> PlacementProblem:
    """The problem once the plan has been carried out."""
    return replace(problem, current=plan.placement, assignment=plan.assignment)


def _priced(problem: PlacementProblem, plan: Plan) -> Plan:
    """The same plan, for this problem's rates and from its placement."""
    return evaluate(problem, plan.placement, plan.algorithm, plan.assignment)


def _same(one: Plan, other: Plan) -> bool:
    return (one.placement, one.assignment) == (other.placement, other.assignment)


def _with_proof(plan: Plan, search: Plan) -> Plan:
    """`plan`, with what a search of the same problem has learnt."""
    bound = min(plan.total_cost, max(plan.lower_bound, search.lower_bound))
    optimal = plan.optimal or bound >= plan.total_cost
    return replace(
        plan, lower_bound=bound, optimal=optimal, seconds=search.seconds, frontiers=search.frontiers
    )


def _unproved(searches: list[Plan], config: PlannerConfig) -> int:
    count = sum(not search.optimal for search in searches)
    return count if count and algorithm_of(config.algorithm).proves else 0
