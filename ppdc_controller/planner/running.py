"""Problems about chains that already run, whose CPU and delay limits may have come to be broken."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.demand import Demand
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.problem import PlacementProblem

Limit = tuple[Literal["cpu", "max_delay"], str]
"""The cores of a switch's server, or the bound of a chain."""

_FULL = 1 + 1e-6
_LEAST = 1e-9  # stands in for a limit of 0


def shares(problem: PlacementProblem, plan: Plan) -> dict[Limit, float]:
    """The part of each limit that the plan uses."""
    cores, index = problem.cores(), problem.fabric.index
    found: dict[Limit, float] = {
        ("cpu", switch): used / max(float(cores[index[switch]]), _LEAST)
        for switch, used in plan.cpu.items()
    }
    for chain in problem.chains:
        if chain.max_delay is not None and chain.name in plan.delays:
            found["max_delay", chain.name] = plan.delays[chain.name] / max(chain.max_delay, _LEAST)
    return found


def excesses(
    problem: PlacementProblem, plan: Plan, before: Plan | None = None
) -> dict[Limit, float]:
    """By what part of it each broken limit is exceeded, beyond what `before` exceeds it by."""
    earlier = shares(problem, before) if before else {}
    allowed = {limit: max(1.0, share) for limit, share in earlier.items()}
    return {
        limit: share - allowed.get(limit, 1.0)
        for limit, share in shares(problem, plan).items()
        if share > allowed.get(limit, 1.0) * _FULL
    }


def describe(problem: PlacementProblem, plan: Plan, limit: Limit) -> str:
    key, name = limit
    if key == "cpu":
        cores = problem.cores()[problem.fabric.index[name]]
        return f"the server of {name} needs {plan.cpu[name]:.3g} cores and has {cores:g}"
    bound = next(chain.max_delay or 0.0 for chain in problem.chains if chain.name == name)
    ms = 1e3 * plan.delays[name]
    return f"chain {name} takes {ms:.4g} ms and its max_delay is {1e3 * bound:g} ms"


def hungry(problem: PlacementProblem) -> set[tuple[str, str]]:
    """The VNFs that need CPU, by their chain's name and their own."""
    return {(c.name, v.name) for c in problem.chains for v in c.vnfs if v.cpu or v.cpu_per_gbit}


def only(problem: PlacementProblem, names: Collection[str]) -> PlacementProblem:
    """As if there were no other chains, nor their traffic."""
    chains = tuple(chain for chain in problem.chains if chain.name in names)
    if len(chains) == len(problem.chains):
        return problem
    old = problem.demand
    wanted = np.array([name in names for name in old.chains], bool)
    kept, numbers = wanted[old.chain], np.cumsum(wanted) - 1
    flows = old.src[kept], old.dst[kept], old.rate[kept], numbers[old.chain[kept]]
    return replace(
        problem,
        chains=chains,
        demand=Demand(
            old.fabric, *flows, tuple(name for name in old.chains if name in names), old.reply[kept]
        ),
        current={slot: at for slot, at in problem.current.items() if slot.chain in names},
        assignment={pair: n for pair, n in problem.assignment.items() if pair[0] in names},
    )


def without_refused(problem: PlacementProblem) -> PlacementProblem:
    placed = {slot.chain for slot in problem.current}
    return only(problem, {c.name for c in problem.chains if c.required or c.name in placed})


def protected(problem: PlacementProblem, names: Collection[str]) -> PlacementProblem:
    """No search leaves out these chains."""
    chains = (
        chain.model_copy(update={"required": True})
        if chain.name in names and not chain.required
        else chain
        for chain in problem.chains
    )
    return replace(problem, chains=tuple(chains))


def with_headroom(problem: PlacementProblem, part: float) -> PlacementProblem:
    """Only `part` of what varies may be used. Cores that a VNF always needs do not vary."""

    def tighter(chain: Chain) -> Chain:
        vnfs = (v.model_copy(update={"cpu_per_gbit": v.cpu_per_gbit / part}) for v in chain.vnfs)
        bound = chain.max_delay and max(chain.max_delay * part, chain.vnf_delay)
        bound = bound and min(bound, chain.max_delay or 0.0)
        return chain.model_copy(update={"vnfs": tuple(vnfs), "max_delay": bound})

    return replace(problem, chains=tuple(map(tighter, problem.chains)))


def tolerating(
    problem: PlacementProblem, cpu: Mapping[str, float], delays: Mapping[str, float]
) -> PlacementProblem:
    """With each limit raised to the use that is given for it, where that is more."""
    chains = tuple(
        chain.model_copy(update={"max_delay": delays[chain.name]})
        if chain.max_delay is not None and delays.get(chain.name, 0.0) > chain.max_delay
        else chain
        for chain in problem.chains
    )
    cores = zip(problem.fabric.switches, problem.cores().tolist(), strict=True)
    raised = {name: max(own, cpu.get(name, 0.0)) for name, own in cores if own < math.inf}
    return replace(problem, chains=chains, cpu=raised or None)
