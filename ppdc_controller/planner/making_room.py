"""Places chains beside those that run, and leaves out a running one only for a required one."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from statistics import fmean, pstdev

import numpy as np

from ppdc_controller.model.errors import InfeasibleError, InputError
from ppdc_controller.planner import running
from ppdc_controller.planner.evaluate import evaluate
from ppdc_controller.planner.plan import Plan, Refusal
from ppdc_controller.planner.policies.gain import repriced
from ppdc_controller.planner.problem import PlacementProblem

SAMPLES = 6  # of the traffic before a return, and of a server's load before a chain is pushed out
MARGIN = 1.1  # in both directions, so that the load that lets a chain in cannot push it out
_DEVIATIONS = 3.0


def place_beside(
    problem: PlacementProblem,
    search: Callable[[PlacementProblem], Plan],
    served: Collection[str],
    settled: Collection[str],
    firm: frozenset[str],
) -> Plan:
    """Of several searches, the first that breaks no further limit, or else the one that does least.

    The chains in `served` carried traffic until now, and those in `settled` are also whole and
    need no more than before. Pins outside `firm` only ask that a chain is not moved needlessly.
    A limit that is broken already is no reason to leave out a served chain: it may be noise.
    """
    before = None
    with contextlib.suppress(InputError):
        own = running.only(problem, settled)
        before = evaluate(own, own.current)
    optional = {c.name for c in problem.chains if c.name in served and not c.required}
    found: list[Plan] = []

    def harm(plan: Plan) -> tuple[float, int, int]:
        excesses = running.excesses(problem, plan, before)
        excess = sum(
            x for (key, name), x in excesses.items() if key == "cpu" or name not in optional
        )
        refused = {each.chain for each in plan.refused}
        return round(excess, 6), len(refused & optional), len(refused)

    def exposing(names: Collection[str]) -> PlacementProblem:
        best = min(found, key=harm, default=before)
        delays = (
            {name: took for name, took in best.delays.items() if name in optional} if best else {}
        )
        eased = running.tolerating(problem, before.cpu if before else {}, delays)
        return replace(
            running.protected(eased, optional.difference(names)),
            pinned=firm.difference(names),
            max_utilization=max(problem.max_utilization, (best and best.max_utilization) or 0.0),
        )

    def attempts() -> Iterator[PlacementProblem]:
        yield (kept := running.protected(problem, optional))
        if not problem.pinned <= firm and (not found or any(harm(found[0]))):
            yield replace(kept, pinned=problem.pinned & firm)
        homeless = {name for name in optional if _lacks_a_switch(problem, name)}
        is_for_required = any(c.required and c.name not in settled for c in problem.chains)
        for names in (homeless, optional if is_for_required and optional != homeless else set()):
            if names and (not found or min(map(harm, found))[0]):
                yield exposing(names)

    failure = None
    for attempt in attempts():
        try:
            plan = search(attempt)
            found.append(replace(repriced(problem, plan), refused=plan.refused))
        except InfeasibleError as error:
            failure = error
    if failure and not found:
        raise failure
    return min(found, key=harm)


def _lacks_a_switch(problem: PlacementProblem, name: str) -> bool:
    chain = next(chain for chain in problem.chains if chain.name == name)
    replicas = map(chain.slots, problem.replicas_of(chain))
    return not any(all(slot in problem.current for slot in slots) for slots in replicas)


def is_overloaded(loads: Sequence[float], cores: float) -> bool:
    """Whether a server's loads at the last reviews are too high to be noise."""
    if len(loads) < SAMPLES:
        return False
    is_steady = min(loads) == max(loads)  # as when the VNFs' needs do not depend on traffic
    least = min(loads) if is_steady else min(loads) / MARGIN
    return min(least, fmean(loads) - _DEVIATIONS * pstdev(loads)) > cores * (1 + 1e-6)


def push_out(problem: PlacementProblem, servers: Collection[str]) -> Plan:
    """Takes optional chains off those of these servers that a required chain needs.

    Those with the least traffic go first, and none goes whose cores are not needed.
    """
    staying = evaluate(problem, problem.current)
    required = {chain.name for chain in problem.chains if chain.required}
    hungry = running.hungry(problem)
    demand = problem.demand
    rates = np.bincount(demand.chain, demand.rate, len(demand.chains))
    traffic = dict(zip(demand.chains, rates.tolist(), strict=True))
    reasons: dict[str, str] = {}

    def without(names: Collection[str]) -> Plan:
        rest = running.only(problem, {c.name for c in problem.chains}.difference(names))
        return evaluate(rest, rest.current, staying.algorithm)

    for server in sorted(servers):
        limit: running.Limit = "cpu", server
        here = [slot for slot, at in problem.current.items() if at == server]
        users = {slot.chain for slot in here if (slot.chain, slot.vnf) in hungry}
        if not users & required:
            continue
        going = sorted(users - required - reasons.keys(), key=lambda n: (traffic.get(n, 0.0), n))
        for name in going[::-1]:
            others = [each for each in going if each != name]
            if limit not in running.excesses(problem, without([*reasons, *others])):
                going = others
        why = f"it made room for the required chain {min(users & required)}"
        reasons |= {n: f"{running.describe(problem, staying, limit)}, so {why}" for n in going}
    return replace(without(reasons), refused=tuple(map(Refusal._make, reasons.items())))
