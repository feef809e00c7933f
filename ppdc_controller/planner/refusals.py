"""Says which limit keeps a chain out of a plan, and the least value that would do."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppdc_controller.model.errors import InfeasibleError
from ppdc_controller.model.fabric import Floats
from ppdc_controller.model.rack_pairs import RackPairs
from ppdc_controller.planner.algorithms.milp.columns import FULL, Columns
from ppdc_controller.planner.constraints import constraints_of
from ppdc_controller.planner.constraints.base import Constraint, ServedPairs, Serving
from ppdc_controller.planner.plan import Plan, Refusal
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.reduce import Reduction, reduce

_WORK = 400_000  # entries of one step toward the least delay
_NEAREST = 12  # switches on which a refused chain is tried


def with_reasons(problem: PlacementProblem, reductions: Sequence[Reduction], plan: Plan) -> Plan:
    """`plan`, saying why each chain is refused, and which broken limits no plan could keep."""
    by_name = {each.chain.name: each for each in reductions}
    refused = {each.chain for each in plan.refused}
    broken = {name for each in plan.violations if each.hard for name in each.chains}
    reasons = {name: impossible(problem, by_name[name]) for name in refused | broken}
    if crowded := [name for name in refused if not reasons[name]]:
        reasons.update(_crowded_out(problem, reductions, plan, crowded))
    violations = []
    for each in plan.violations:
        causes = [
            f" ({name} cannot fit: {why})"
            for name in each.chains
            if each.hard and (why := reasons[name]) and each.key in why
        ]
        violations.append(each._replace(message=each.message + "".join(causes[:1])))
    refusals = (Refusal(each.chain, reasons[each.chain] or each.reason) for each in plan.refused)
    return replace(plan, refused=tuple(refusals), violations=tuple(violations))


def impossible(problem: PlacementProblem, reduction: Reduction) -> str | None:
    """Why the chain would not fit even with the network to itself, where that is easy to prove."""
    chain = reduction.chain
    if not reduction.regions:
        try:
            reduce(problem, chain.model_copy(update={"required": True}))
        except InfeasibleError as error:
            return str(error)
        return None
    pairs = RackPairs(problem.demand, chain, {})
    usable = np.isin(
        range(len(problem.fabric.switches)), np.concatenate([r.switches for r in reduction.regions])
    )
    replicas = reduction.existing.values() if reduction.pinned else [reduction.new]
    barred = np.where(usable, np.min([each.barred for each in replicas], axis=0), np.inf)
    reasons = []
    if (
        chain.max_delay is not None
        and (least := _least_delay(pairs, barred)) > chain.max_delay * FULL
    ):
        reasons.append(
            f"max_delay is {chain.max_delay * 1e3:g}ms, and it needs at least {_up(least * 1e3)}ms"
        )
    # Some replica takes an even share or more, and a pair is never split.
    intake = ServedPairs(pairs, np.ones(len(pairs), bool)).intake / chain.replicas
    if len(pairs):
        heaviest = np.arange(len(pairs)) == pairs.totals.sum(axis=0).argmax()
        intake = np.maximum(intake, ServedPairs(pairs, heaviest).intake)
    cores = problem.cores()
    for vnf, taken, row in zip(chain.vnfs, intake.tolist(), barred, strict=True):
        if vnf.cores(taken) > (most := cores[np.isfinite(row)].max(initial=0)) * FULL:
            reasons.append(
                f"switches.cpu is at most {most:g} where {vnf.name} may go, "
                f"and it needs at least {_up(vnf.cores(taken))} cores"
            )
        if vnf.throughput and (needed := taken / problem.max_utilization) > vnf.throughput * FULL:
            reasons.append(
                f"the throughput of {vnf.name} is {vnf.throughput * 8e-6:g}Mbit, "
                f"and it needs at least {_up(needed * 8e-6)}Mbit"
            )
    return "; ".join(reasons) or None


def _least_delay(pairs: RackPairs, barred: Floats) -> float:
    """Of the slowest pair, were each on its own quickest path. It ignores the switches' room."""
    table, size = pairs.routes.delay, barred.shape[1]
    flows = pairs.host_delay >= 0
    clients, servers = (table[pairs.racks[end[flows]]] for end in (pairs.client, pairs.server))
    hosts = pairs.host_delay[flows]
    if not len(hosts):
        return pairs.chain.vnf_delay
    slowest = np.argsort(-(clients + servers).min(axis=1) - hosts)[: max(_WORK // size**2, 1)]
    clients, servers = clients[slowest] + hosts[slowest, None], servers[slowest]
    # With one replica all pairs share the first and the last switch, so those are tried together.
    together = pairs.chain.replicas == 1 and len(slowest) > 1 and size**3 <= _WORK
    reach = (np.where(np.eye(size), 0, np.inf) if together else clients) + barred[0]
    for row in barred[1:]:
        reach = (reach[:, :, None] + table[:size]).min(axis=1) + row
    if together:
        least = (reach + (clients[:, :, None] + servers[:, None]).max(axis=0)).min()
    else:
        least = (reach + servers).min(axis=1).max()
    return float(least) + pairs.chain.vnf_delay


def _crowded_out(
    problem: PlacementProblem, reductions: Sequence[Reduction], plan: Plan, names: list[str]
) -> dict[str, str]:
    """The limits that each chain breaks on the least bad path found beside the admitted ones."""
    constraints = [each for each in constraints_of(problem) if each.binds]
    quick = [each for each in constraints if each.quick]
    chains = [Columns(problem, i, each, quick, plan) for i, each in enumerate(reductions)]
    present = [column for each in chains for column in each.present()]
    serving = [(chains[each.chain].served(each.groups), each.path) for each in present]
    taken = {each.key: each.total(serving) for each in constraints if each.shared and serving}
    capacity, switches = problem.capacities(), problem.fabric.switches
    held = np.bincount([at for each in present for at in each.path], minlength=len(capacity))
    width = len(capacity) + sum(each.size(problem.chains[0]) for each in quick if each.shared)
    room = np.ones(width) - sum(each.use for each in present)
    reasons = {}
    for chain in (each for each in chains if each.chain.name in names and len(each.switches)):
        served, load = chain.served(chain.groups), chain.reduction.load
        order = np.lexsort((load.ingress + load.egress, held >= capacity))
        options = [
            order[np.isin(order, each)][:_NEAREST] for each in chain.options(chain.numbers[0])
        ]
        for path in chain.beam(served, options, np.ones(width), room, strict=False)[:1].tolist():
            places = held + np.bincount(path, minlength=len(held))
            broken = [
                f"switches.capacity: {switches[at]} would hold {places[at]} VNFs "
                f"and has room for {capacity[at]}"
                for at in np.flatnonzero(places > capacity)[:1]
            ]
            for each in constraints:
                broken += _broken(each, (served, path), taken.get(each.key, 0.0))
            if broken:
                beside = " beside the admitted chains" * bool(present)
                reasons[chain.chain.name] = f"on the best path found{beside}, {'; '.join(broken)}"
            else:
                reasons[chain.chain.name] = "it would fit, but the search ended first"
    return reasons


def _broken(constraint: Constraint, replica: Serving, taken: Floats | float) -> list[str]:
    """The worst of the limits that the replica uses, if it is broken."""
    added = constraint.total([replica])
    use = np.where(added > 0, added + taken, 0)
    if use.max(initial=0) <= constraint.ceiling * FULL:
        return []
    return [f"{constraint.key}: {constraint.explain(int(use.argmax()), replica, use.max())}"]


def _up(value: float) -> str:
    """Rounded up to four digits, so that the value as shown is enough."""
    if not math.isfinite(value):
        return str(value)
    unit = 10.0 ** (math.floor(math.log10(value)) - 3)
    return f"{math.ceil(value / unit / FULL) * unit:g}"
