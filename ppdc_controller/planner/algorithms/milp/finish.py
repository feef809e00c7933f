"""From the joint search's plan to a better or a proved one, where the problem is small enough."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppdc_controller.model.fabric import Floats
from ppdc_controller.model.placement import Slot
from ppdc_controller.planner.algorithms.milp.admit import AdmissionSearch, admitted, levels
from ppdc_controller.planner.algorithms.milp.columns import FULL, Column, Columns
from ppdc_controller.planner.algorithms.milp.program import IntegerProgram
from ppdc_controller.planner.constraints import constraints_of
from ppdc_controller.planner.evaluate import evaluate
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.reduce import Reduction
from ppdc_controller.planner.refusals import impossible

_MOST_SWITCHES = 64
_MOST_LISTED, _MOST_COLUMNS = 30_000, 6_000  # before and after those that break a limit are dropped
_NODES = 5_000
_STAY = 1e-10  # of the dearest column, for each VNF that moves: a tie stays put


def suits(problem: PlacementProblem) -> bool:
    """Whether the problem has CPU, delay bounds or optional chains, on a small network."""
    asked = problem.cpu_limited or problem.delay_bounded or problem.may_refuse
    return asked and len(problem.fabric.switches) <= _MOST_SWITCHES


def finish(
    problem: PlacementProblem,
    reductions: Sequence[Reduction],
    plan: Plan,
    deadline: float,
    prove: bool,
) -> Plan:
    """Without `prove`, it runs only for a plan that refuses a chain or breaks a limit."""
    if plan.optimal or time.perf_counter() >= deadline:
        return plan
    refused = {each.chain for each in plan.refused}
    hopeless = {
        index
        for index, each in enumerate(reductions)
        if each.chain.name in refused and impossible(problem, each)
    }
    lacking = len(refused) > len(hopeless)
    if not (prove or lacking or plan.violations):
        return plan
    constraints = [each for each in constraints_of(problem) if each.binds]
    if not all(each.quick for each in constraints):
        return plan
    chains = [Columns(problem, i, each, constraints, plan) for i, each in enumerate(reductions)]
    hopeful = [each for each in chains if each.index not in hopeless]
    present = [column for each in chains for column in each.present()]
    fits = np.max(sum(each.use for each in present)) <= FULL
    fits = fits and all(chains[each.chain].keeps_own_limits(each) for each in present)
    shared = (each.size(problem.chains[0]) for each in constraints if each.shared)
    room = np.ones(len(problem.fabric.switches) + sum(shared))
    worth, chosen, proved = levels(chains), None, False
    listed = sum(each.count() for each in hopeful) <= _MOST_LISTED
    columns = [column for each in hopeful for column in each.every()] if listed else []
    if listed and len(columns) <= _MOST_COLUMNS:
        chosen, proved = _best_of(chains, columns, room, present if fits else [], deadline)
    elif lacking and fits:
        chosen = AdmissionSearch(chains, hopeless, len(room), deadline).improve(present)
    if chosen is None:
        return plan
    found = _plan_of(problem, chains, chosen, plan)
    # HiGHS has tolerances, so only the planner's own check counts.
    if any(each.hard for each in found.violations) or found.overload > plan.overload * FULL:
        return plan
    mine, theirs = admitted(worth, chosen), admitted(worth, present)
    if fits and mine < theirs:
        return plan
    if not fits or mine > theirs or found.total_cost * FULL < plan.total_cost:
        # The search's bound is for plans that admit at least as much as its own.
        bound = plan.lower_bound if mine >= theirs else 0.0
        plan = replace(found, lower_bound=min(bound, found.total_cost), optimal=False)
    if proved and not plan.overload:
        return replace(plan, lower_bound=plan.total_cost, optimal=True)
    return plan


def _best_of(
    chains: Sequence[Columns],
    columns: list[Column],
    room: Floats,
    present: list[Column],
    deadline: float,
) -> tuple[list[Column] | None, bool]:
    """Level by level of admission and then by cost, and whether every step was proved."""
    required = {each.index for each in chains if each.chain.required}
    if not columns:
        return (None, False) if required else ([], True)
    program, chosen, proved = IntegerProgram(chains, columns, room, required), present or None, True
    possible = sorted({each.chain for each in columns})
    for level in levels(chains):
        if not level[possible].any():
            continue
        worth = program.worth(level)
        if level[sorted({each.chain for each in chosen or ()})].sum() < level[possible].sum():
            chosen, proved = program.best(worth, deadline, _NODES)
        if chosen is None or not proved:
            return chosen, False
        program.require(worth, level[sorted({each.chain for each in chosen})].sum())
    costs = np.array([each.cost for each in columns])
    moves = np.array([_moves(chains[each.chain], each) for each in columns])
    cheapest, proved = program.best(-costs - _STAY * (costs.max() or 1) * moves, deadline, _NODES)
    return (chosen, False) if cheapest is None else (cheapest, proved)


def _moves(chain: Columns, column: Column) -> int:
    origins = chain.reduction.existing.get(column.number, chain.reduction.new).origins
    return sum(a != b for a, b in zip(origins, column.path, strict=True))


def _plan_of(
    problem: PlacementProblem, chains: Sequence[Columns], chosen: list[Column], like: Plan
) -> Plan:
    placement: dict[Slot, str] = {}
    assignment: dict[tuple[str, str, str], int] = {}
    for chain in chains:
        own = sorted((c for c in chosen if c.chain == chain.index), key=lambda c: c.number)
        if len(own) == 1 and not chain.reduction.existing:
            own = [own[0]._replace(number=0)]
        choice = np.full(len(chain.pairs), -1)
        for each in own:
            names = (problem.fabric.switches[switch] for switch in each.path)
            placement.update(zip(chain.chain.slots(each.number), names, strict=True))
            choice[chain.served(each.groups).chosen] = each.number
        if len(own) > 1 and chain.pairs.assignable:
            assignment.update(chain.pairs.assignment({c.number: c.path for c in own}, choice))
    return evaluate(problem, placement, like.algorithm, assignment)
