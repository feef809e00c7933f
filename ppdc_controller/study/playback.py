"""Runs a policy on a recording. Each review is a step, and costs are bytes x distance."""

import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from ppdc_controller.formats.config import explain
from ppdc_controller.formats.recording.read import RecordedReview, read_reviews
from ppdc_controller.model.algorithms import DEFAULT_ALGORITHM, POLICIES, is_built_in, label
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.errors import InputError, PluginError, warn
from ppdc_controller.model.measured import MeasuredChain
from ppdc_controller.model.placement import Assignment, Placement
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.plugins import loading
from ppdc_controller.planner.plugins.policy import Policy
from ppdc_controller.planner.problem import PlacementProblem, configured
from ppdc_controller.planner.running import without_refused
from ppdc_controller.planner.solve import evaluate, solve
from ppdc_controller.study.experiment.description import VNFS, Experiment
from ppdc_controller.study.experiment.options import options_of
from ppdc_controller.study.experiment.runner import Engine
from ppdc_controller.study.simulation import Result
from ppdc_controller.study.traces import COFLOW_STEP

DEFAULT_POLICIES = ("recorded", "live", "never")

_LONGEST_STEP = 3  # periods; nothing was measured in the rest of a longer pause
_WITH_OPTIONS = re.compile(r"(.+?):(\s*\w+\s*=.*)")

_Where = tuple[Placement, Assignment]


class _Row(NamedTuple):
    communication: float
    migration: float
    moves: int
    placement: Placement
    utilization: float | None


def player(experiment: Experiment) -> Engine:
    """Refuses what would be ignored."""
    usual_step = experiment.config.planner.period if experiment.config else COFLOW_STEP
    given = {
        "vnfs": len(experiment.vnfs) != VNFS,
        "the length of a step": experiment.step_seconds != usual_step,
        "events": experiment.events,
        "seeds": len(experiment.seeds) > 1,
        "delays": experiment.delays,
        "bandwidth": experiment.bandwidth,
        "peak": experiment.peak,
        "weight": experiment.weight != "weight",
    }
    if unfit := [name for name, value in given.items() if value]:
        raise InputError(f"a recording brings its own network and traffic; leave out {unfit[0]}")
    if experiment.graph is not None:
        warn("a recording brings its own topology, so the one that was given is not used")
    loading.forget()
    for given_policy in experiment.policies.values():
        _parsed(experiment, given_policy)
    return play


def play(experiment: Experiment, name: str, _seed: int = 0) -> Result:
    player, rows = _Player(experiment, name), []
    for review in read_reviews(experiment.workload):
        with _at(review.where):
            rows.append(player.step(review))
    communication, migration, moves, placements, peaks = zip(*rows, strict=True)
    is_limited = any(peak is not None for peak in peaks)
    return Result(
        np.array(communication),
        np.array(migration),
        np.array(moves, np.intp),
        placements,
        unproved=player.unproved,
        sees="the past",
        utilization=np.array([peak or 0.0 for peak in peaks]) if is_limited else None,
    )


class _Player:
    """While it is where the controller was, it gets exactly the controller's problem."""

    def __init__(self, experiment: Experiment, name: str) -> None:
        self._name, self.unproved = name, 0
        self._given, self._keys = _parsed(experiment, experiment.policies[name])
        self._policy: tuple[Any, Policy] | None = None
        self._last: RecordedReview | None = None
        self._own: _Where | None = None  # None while it has done as the controller did
        self._asked = 0  # how often the controller's policy has been, by the lines so far
        self._is_alike = True  # whether its policy has seen and done all that that one has
        self._now, self._shift = 0.0, 0.0

    def step(self, review: RecordedReview) -> _Row:
        line, last, period = review.line, self._last, review.config.planner.period
        seconds = period
        if last and last.run == review.run:
            seconds = min(max(line.clock - last.line.clock, 0.0), _LONGEST_STEP * period)
        elif last:
            self._policy, self._asked = None, 0
        planner, recorded = self._planner(review), line.where()
        problem = _problem(review, planner)
        if self._own:
            problem = self._from_own(review, problem, planner)
        before = problem.current, problem.assignment
        proposed, is_in_step = line.proposal.where(), before == recorded
        chosen = proposed if is_in_step else before
        if self._given == "recorded":
            self.unproved += line.proposal.unproved
        elif line.asked is not None:
            chosen = self._ask(review, problem, planner, is_in_step)
        done = recorded if review.carried_out is False else proposed
        if is_in_step and chosen == proposed:  # so it meets the same fate
            chosen = done
        self._last, self._own = review, None if chosen == done else chosen
        plan = evaluate(problem, chosen[0], assignment=chosen[1])
        staying = _staying(problem) or plan
        return _Row(
            staying.communication_cost * seconds,  # this traffic had passed before the review
            plan.migration_cost * planner.horizon,
            sum(problem.current.get(slot) != at for slot, at in plan.placement.items()),
            plan.placement,
            staying.max_utilization,
        )

    def _planner(self, review: RecordedReview) -> PlannerConfig:
        recorded = review.config.planner
        planner = recorded.model_copy(update={**self._keys, "period": recorded.period})
        if review.line.algorithm and label(planner.algorithm) == label(recorded.algorithm):
            planner = planner.model_copy(update={"algorithm": review.line.algorithm})
        return planner

    def _ask(
        self,
        review: RecordedReview,
        problem: PlacementProblem,
        planner: PlannerConfig,
        is_in_step: bool,
    ) -> _Where:
        line, recorded = review.line, review.config.planner
        given = planner.policy if self._given == "live" else self._given
        planner = self._vetted(given, planner)
        is_same = isinstance(given, str) and label(given) == label(recorded.policy)
        if not self._policy or self._policy[0] != given or (is_same and not line.asked):
            self._policy, self._is_alike, self._asked = (given, Policy(given)), True, 0
        if is_same and line.asked != self._asked and self._is_alike:
            self._is_alike = False
            warn(f"{review.where}: reviews before this one are missing, so decisions may differ")
        self._asked += 1
        if not isinstance(given, str) and line.clock + self._shift < self._now:
            self._shift = self._now + recorded.period - line.clock  # an object outlives a reboot
        self._now = line.clock + self._shift
        advice = self._policy[1].review(problem, self._now, planner)
        self.unproved += advice.unproved
        chosen = advice.plan.placement, advice.plan.assignment
        self._is_alike &= is_in_step
        if is_same and self._is_alike and not self._keys and chosen != line.proposal.where():
            self._is_alike = False
            why = "; a search had reached its time limit" * bool(
                advice.unproved or line.proposal.unproved
            )
            warn(f"{review.where}: {self._name} does not repeat the recorded decision{why}")
        return chosen

    def _vetted(self, given: Any, planner: PlannerConfig) -> PlannerConfig:
        """Code runs only if the caller named it, since a recording may come from anyone."""
        if self._given == "live" and "policy" not in self._keys and given not in POLICIES:
            raise _not_named(f"policy {given}", given)
        if "algorithm" in self._keys or is_built_in(planner.algorithm):
            return planner
        if given in ("history", "latest"):
            spec = planner.algorithm
            raise _not_named(f"algorithm {spec}", f"{given}:algorithm={spec}")
        return planner.model_copy(update={"algorithm": DEFAULT_ALGORITHM})

    def _from_own(
        self, review: RecordedReview, problem: PlacementProblem, planner: PlannerConfig
    ) -> PlacementProblem:
        """Its own placement, but for the chains that an operator has moved, pinned or edited."""
        assert self._own and self._last
        kept = {c.name for c in review.config.chains if c in self._last.config.chains}
        kept -= review.requested | problem.pinned
        kept &= {s.chain for s in self._own[0]} & {s.chain for s in problem.current}  # not refused
        placement = {s: at for s, at in problem.current.items() if s.chain not in kept}
        placement |= {s: at for s, at in self._own[0].items() if s.chain in kept}
        pairs = {pair: n for pair, n in problem.assignment.items() if pair[0] not in kept}
        pairs |= {pair: n for pair, n in self._own[1].items() if pair[0] in kept}
        left = {s: at for s, at in placement.items() if at in problem.fabric.index}
        own = replace(problem, current=left, assignment=pairs)
        plan = _staying(own)
        if plan is None:  # it is repaired, as the controller would have
            with suppress(InputError):
                plan = solve(own, time_limit=planner.time_limit, tight_bound=False)
        if plan is None:
            return problem
        return replace(problem, current=plan.placement, assignment=plan.assignment)


def _not_named(what: str, policy: str) -> InputError:
    return InputError(
        f"the recording was made with the {what}, and a recording never loads code; "
        f"if you trust it, name it: --policy {shlex.quote(policy)}"
    )


def _options(algorithm: str, time_limit: float, min_gain: float, memory: float, mu: float) -> None:
    """Its parameters are the options that a policy takes here."""


def _parsed(experiment: Experiment, given: Any) -> tuple[Any, dict[str, Any]]:
    """The policy, and the keys of `planner` that the caller has changed."""
    keys: dict[str, Any] = {}
    if given == "recorded":
        return given, keys
    if experiment.config:
        keys |= experiment.config.planner.model_dump(exclude_unset=True)
    if experiment.mu is not None:
        keys["mu"] = experiment.mu
    if isinstance(given, str):
        spec = given
        if found := _WITH_OPTIONS.fullmatch(spec):
            given = found[1]
            keys |= options_of(spec, _options, found[2])
        given = "never" if given == "stay" else given
        if given not in ("live", *POLICIES) and ":" not in given:
            raise InputError(
                f"a recording cannot be played with {spec!r}; use recorded, live, "
                f"{', '.join(POLICIES)}, FILE:NAME or MODULE:NAME"
            )
    try:
        PlannerConfig.model_validate(keys)
    except ValidationError as error:
        raise InputError(f"policy {given}: {explain(error, PlannerConfig)}") from None
    return given, keys


def _problem(review: RecordedReview, planner: PlannerConfig) -> PlacementProblem:
    line, config = review.line, review.config.model_copy(update={"planner": planner})
    current, assignment = line.where()
    demand = Demand.of(review.fabric, map(Flow._make, line.flows))
    sizes = {seat.slot: seat.state_bytes for seat in line.placement}
    problem = configured(config, review.fabric, demand, current, None, sizes)
    problem = replace(
        problem,
        chains=tuple(_as_seen(chain, review) for chain in config.chains),
        exclude=problem.exclude.union(line.avoided),
        pinned=frozenset(line.pinned),
        capacity=problem.capacity if line.capacity is None else line.capacity,
        assignment=assignment,
    )
    return without_refused(problem)


def _as_seen(chain: Chain, review: RecordedReview) -> Chain:
    if allowed := review.line.allowed.get(chain.name):
        vnfs = (
            v.model_copy(update={"switches": allowed.get(v.name, v.switches)}) for v in chain.vnfs
        )
        chain = chain.model_copy(update={"vnfs": tuple(vnfs)})
    if (volumes := review.line.volumes.get(chain.name)) is None:
        return chain
    if {len(each) for each in volumes} != {legs := len(chain.vnfs) + 1}:
        raise InputError(f"the volumes of chain {chain.name} must be two lists of {legs} numbers")
    return MeasuredChain.of(chain, *volumes)


def _staying(problem: PlacementProblem) -> Plan | None:
    with suppress(InputError):
        return evaluate(problem, problem.current)
    return None


@contextmanager
def _at(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if isinstance(error, PluginError):
            raise PluginError(f"{error} (at the review on {where})") from None
        raise InputError(f"{where}: {error}") from None
