"""Whether and where to move, given a snapshot. It runs in a worker process."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from ppdc_controller.control.decide.decision import Action
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.traffic.rates import Active
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.errors import InfeasibleError, InputError, UnavailableError
from ppdc_controller.model.placement import Placement, Slot
from ppdc_controller.planner import running
from ppdc_controller.planner.first_placement import place
from ppdc_controller.planner.making_room import place_beside, push_out
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.plugins.algorithm import Feature
from ppdc_controller.planner.plugins.policy import Policy
from ppdc_controller.planner.policies.gain import repriced
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import evaluate, or_default


class Choice(NamedTuple):
    action: Action
    reason: str
    plan: Plan
    staying: Plan | None  # the plan that changes nothing, where that is possible
    recorded: str = ""  # a review's line for the recording, if there is one
    restart: frozenset[Slot] = frozenset()  # these get a new instance although they stay

    @property
    def cost_before(self) -> float:
        return self.staying.communication_cost if self.staying else 0.0


Chooser = Callable[[Snapshot, frozenset[str]], Choice]
"""Is given the pinned chains too. It is sent to a worker, so it must be picklable."""


@dataclass(frozen=True)
class Replan:
    mu: float | None = None
    algorithm: str | None = None

    def __call__(self, snapshot: Snapshot, pinned: frozenset[str]) -> Choice:
        return choose(snapshot, pinned, self.mu, self.algorithm)


@dataclass(frozen=True)
class Pin:
    placement: Placement

    def __call__(self, snapshot: Snapshot, _: frozenset[str]) -> Choice:
        return manual(snapshot, self.placement)


def choose(
    snapshot: Snapshot,
    pinned: frozenset[str],
    mu: float | None = None,
    algorithm: str | None = None,
    binding: frozenset[str] | None = None,
    policy: Policy | None = None,
) -> Choice:
    """The chains in `pinned` stay where they are if they can; those in `binding` must.

    With `binding`, the other pins also give way to a limit or to a chain that needs the room.
    A move is judged by `policy`, or without one by the present rates.
    """
    held = snapshot.servers.held(snapshot.config.chains)
    pinned |= held
    firm = pinned if binding is None else binding | held
    problem = replace(snapshot.problem(mu), pinned=pinned)
    shared = snapshot.sharing() > 1 or bool(snapshot.crowded())
    limited = any(vnf.switches for chain in problem.chains for vnf in chain.vnfs)
    needs = [Feature.SHARING] * shared + [Feature.SWITCHES] * limited
    algorithm = algorithm or or_default(snapshot.config.planner.algorithm, *needs)
    # If nothing fits, allow the switches where VNFs failed to start, and then move pinned chains.
    attempts = [problem] if pinned else []
    if snapshot.avoided:
        stuck = {slot for slot in snapshot.down if snapshot.current[slot] in snapshot.avoided}
        current = {slot: at for slot, at in problem.current.items() if slot not in stuck}
        attempts.insert(
            0, replace(problem, current=current, exclude=problem.exclude | snapshot.avoided)
        )
    for attempt in attempts:
        with contextlib.suppress(InfeasibleError):
            return _choose(snapshot, attempt, algorithm, policy, firm)
    return _choose(
        snapshot, replace(problem, pinned=binding or frozenset()), algorithm, policy, firm
    )


def let_in(snapshot: Snapshot, pinned: frozenset[str], expected: Active) -> Choice:
    """Places the refused chains that fit at the `expected` rates. Otherwise it is a hold."""
    everyone = frozenset(chain.name for chain in snapshot.admitted)
    hoped = choose(snapshot.admitting(snapshot.refused, expected), everyone, binding=pinned).plan
    back = [name for name in snapshot.refused if name not in dict(hoped.refused)]
    plan = replace(repriced(snapshot.admitting(back).problem(), hoped), refused=hoped.refused)
    return Choice("place" if back else "hold", f"there is room for {', '.join(back)}", plan, None)


def make_room(snapshot: Snapshot, servers: list[str]) -> Choice:
    """Leaves out the optional chains that these overloaded servers' required ones need gone."""
    plan = push_out(snapshot.problem(), servers)
    return Choice("place" if plan.refused else "hold", "no move relieves a server", plan, None)


def salvage(snapshot: Snapshot, pinned: frozenset[str]) -> tuple[Choice | None, dict[str, str]]:
    """A choice for as many chains as fit, in their order, and why each of the others does not."""
    with contextlib.suppress(InputError, UnavailableError):
        return choose(snapshot, pinned), {}
    choice, unplaced = None, {}
    fitting: list[Chain] = []
    for chain in snapshot.config.chains:
        try:
            choice = choose(snapshot.narrowed([*fitting, chain]), pinned)
            fitting.append(chain)
        except (InputError, UnavailableError) as error:
            unplaced[chain.name] = str(error)
    return choice, unplaced


def manual(snapshot: Snapshot, placement: Placement) -> Choice:
    """Chains that `placement` does not mention stay where they are."""
    for switch in sorted(snapshot.emptied.intersection(placement.values())):
        raise InputError(f"{switch} is drained; release it first")
    named = {slot.chain for slot in placement}
    problem = snapshot.admitting(named).problem()
    snapshot.servers.require_possible(problem.chains, placement)
    others = {slot: at for slot, at in snapshot.current.items() if slot.chain not in named}
    kept = {pair: number for pair, number in problem.assignment.items() if pair[0] not in named}
    is_same = {**others, **placement} == snapshot.current
    plan = evaluate(problem, {**others, **placement}, assignment=None if is_same else kept)
    staying = _staying(running.only(problem, {c.name for c in snapshot.admitted}), plan.algorithm)
    require_no_worse(problem, plan, staying)
    action: Action = "hold" if is_same else "migrate"
    if staying is None or snapshot.down:
        action = "place"
    return Choice(action, "pinned on request", plan, staying)


def standing(snapshot: Snapshot, undone: Plan) -> Plan:
    """What runs, after a plan was not carried out. It has no cost while it has no valid one."""
    with contextlib.suppress(InputError, UnavailableError):
        return snapshot.priced(undone.algorithm)[1]
    return Plan(undone.algorithm, snapshot.current, (), 0.0, 0.0, 0.0, 0.0, False, undone.seconds)


def require_no_worse(problem: PlacementProblem, plan: Plan, staying: Plan | None) -> None:
    for limit in running.excesses(problem, plan, staying):
        raise InfeasibleError(f"with this placement {running.describe(problem, plan, limit)}")


def broken_by_edit(snapshot: Snapshot, plan: Plan) -> list[str]:
    """The limits that the plan breaks with a chain that is new or needs more than before."""
    if not (plan.cpu or plan.delays) or not (grown := snapshot.grown):
        return []
    problem = snapshot.problem(with_traffic=False)
    hungry = running.hungry(problem)
    used = {("max_delay", name) for name in grown} | {
        ("cpu", at)
        for slot, at in plan.placement.items()
        if slot.chain in grown and (slot.chain, slot.vnf) in hungry
    }
    broken = (limit for limit in running.excesses(problem, plan) if limit in used)
    return [running.describe(problem, plan, limit) for limit in broken]


def _choose(
    snapshot: Snapshot,
    problem: PlacementProblem,
    algorithm: str,
    policy: Policy | None,
    firm: frozenset[str],
) -> Choice:
    staying = _staying(problem, algorithm)
    if staying is None or broken_by_edit(snapshot, staying):
        choice = _place_within_limits(snapshot, problem, algorithm, firm)
        losses = [
            f"{slot.vnf} lost its switch {switch}"
            + " and moves despite its pin" * (slot.chain in problem.pinned)
            for slot, switch in snapshot.lost.items()
        ]
        displaced = snapshot.displaced()
        losses += [f"{slot.vnf} has no agent on {snapshot.current[slot]}" for slot in displaced]
        losses += [
            f"{slot.vnf} keeps failing to start on {snapshot.current[slot]}"
            for slot in snapshot.down
            if slot not in problem.current and slot not in displaced
        ]
        return choice._replace(reason="; ".join(losses) or choice.reason)
    if snapshot.down:
        names = ", ".join(slot.vnf for slot in snapshot.down)
        return Choice("place", f"a new instance of {names}", staying, staying)
    if problem.pinned >= {chain.name for chain in problem.chains}:
        why = "pinned until DELETE /api/v1/pins" if problem.chains else "there is no chain to place"
        if snapshot.servers.held(problem.chains):
            why = "an agent does not answer"
        return Choice("hold", why, staying, staying)
    if snapshot.crowded():
        plan = _place(snapshot, replace(problem, capacity=snapshot.sharing()), algorithm).plan
        return Choice("migrate", "the fabric has grown, so the VNFs spread out", plan, staying)
    planner = snapshot.config.planner.model_copy(update={"algorithm": algorithm})
    advice = (policy or Policy("latest")).review(problem, time.monotonic(), planner)
    action: Action = "migrate" if advice.move else "hold"
    return Choice(action, advice.reason, advice.plan, advice.staying)


def _staying(problem: PlacementProblem, algorithm: str) -> Plan | None:
    try:
        plan = evaluate(problem, problem.current, algorithm)
    except InputError:
        return None
    return None if plan.refused else plan


def _place_within_limits(
    snapshot: Snapshot, problem: PlacementProblem, algorithm: str, firm: frozenset[str]
) -> Choice:
    if not (problem.cpu_limited or problem.delay_bounded or problem.may_refuse):
        return _place(snapshot, problem, algorithm)
    served = {chain.name for chain in problem.chains if snapshot.has_served(chain)}
    broken = {slot.chain for slot in snapshot.lost}
    broken |= {slot.chain for slot in snapshot.current if slot not in problem.current}
    settled = {c.name for c in problem.chains if snapshot.is_whole(c)} - broken - snapshot.grown
    brief = snapshot.with_planner(time_limit=snapshot.config.planner.time_limit / 2)
    choices: list[Choice] = []

    def search(attempt: PlacementProblem) -> Plan:
        choices.append(_place(brief, attempt, algorithm))
        return choices[-1].plan

    plan = place_beside(problem, search, served, settled, firm)
    return choices[0]._replace(plan=plan)


def _place(snapshot: Snapshot, problem: PlacementProblem, algorithm: str) -> Choice:
    with_guess = partial(snapshot.demand, problem.fabric)
    plan, idle, _ = place(problem, algorithm, snapshot.time_limit(), with_guess)
    if not idle:
        return Choice("place", "placed for the measured traffic", plan, None)
    which = f" in {', '.join(chain.name for chain in idle)}" if len(problem.demand) else ""
    return Choice("place", f"no traffic yet{which}, so placed for an even load", plan, None)
