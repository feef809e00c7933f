"""How full a placement makes each limit, and which it breaks."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.placement import Assignment, Placement
from ppdc_controller.model.rack_pairs import RackPairs, Replicas
from ppdc_controller.model.routes import routes_of
from ppdc_controller.planner.constraints import constraints_of
from ppdc_controller.planner.constraints.bandwidth import arc_loads
from ppdc_controller.planner.constraints.base import ROUNDING, Constraint, ServedPairs, Serving
from ppdc_controller.planner.constraints.cpu import cores_of
from ppdc_controller.planner.constraints.delay import worst_delay
from ppdc_controller.planner.plan import Violation
from ppdc_controller.planner.pricing import locate
from ppdc_controller.planner.problem import PlacementProblem


class _Reading(NamedTuple):
    constraint: Constraint
    replicas: Sequence[Serving]  # all of them if the limits are shared, else the one
    use: Floats

    def broken(self) -> Indices:
        return np.flatnonzero(self.use > self.constraint.ceiling * (1 + ROUNDING))


class Usage:
    """The load of a placement, with each chain's pairs on the replicas in `choices`."""

    def __init__(
        self,
        problem: PlacementProblem,
        pairs: Sequence[RackPairs],
        located: Sequence[Replicas],
        choices: Sequence[Indices],
    ) -> None:
        self._problem = problem
        self._placed = [each for each, replicas in zip(pairs, located, strict=True) if replicas]
        self._replicas: list[Serving] = [
            (ServedPairs(each, choice == number), path)
            for each, replicas, choice in zip(pairs, located, choices, strict=True)
            for number, path in sorted(replicas.items())
        ]
        self._readings = [
            _Reading(constraint, group, constraint.total(group))
            for constraint in constraints_of(problem)
            for group in ([self._replicas] if constraint.shared else zip(self._replicas))
            if group
        ]

    def link_loads(self) -> dict[tuple[str, str], float]:
        """The traffic from one node to the next, over all cables, where there is any."""
        routes = routes_of(self._problem.fabric)
        load = sum((each.host_load for each in self._placed), np.zeros(len(routes.capacity)))
        load[: routes.routed] += arc_loads(routes, self._replicas)
        return {routes.ends(arc): float(load[arc]) for arc in load.nonzero()[0].tolist()}

    def peak(self) -> tuple[float, str | None]:
        """The highest utilisation, and the link or instance that has it, unless it is 0."""
        soft = [each for each in self._readings if not each.constraint.hard]
        peak = max((float(each.use.max(initial=0.0)) for each in soft), default=0.0)
        for constraint, replicas, use in soft if peak else ():
            if (highest := use >= peak * (1 - ROUNDING)).any():
                return peak, constraint.name(int(highest.argmax()), replicas[0])
        return 0.0, None

    def overload(self) -> float:
        """The sum of the squares of what each utilisation exceeds its ceiling by."""
        excesses = (each.use[each.broken()] - each.constraint.ceiling for each in self._readings)
        return float(sum(each @ each for each in excesses))

    def violations(self) -> Iterator[Violation]:
        for reading in self._readings:
            constraint, replicas, use = reading
            if len(broken := reading.broken()):
                users = np.array([constraint.total([each])[broken] > 0 for each in replicas])
                for limit, using in zip(broken.tolist(), users.T, strict=True):
                    names = (replicas[i][0].chain.name for i in using.nonzero()[0].tolist())
                    message = constraint.explain(limit, replicas[0], float(use[limit]))
                    yield Violation(
                        constraint.key, tuple(dict.fromkeys(names)), message, constraint.hard
                    )

    def cores(self) -> dict[str, float]:
        """Those in use on each server that uses any."""
        names = self._problem.fabric.switches
        used = np.zeros(len(names))
        for served, path in self._replicas:
            np.add.at(used, list(path), cores_of(served))
        return {names[at]: float(used[at]) for at in used.nonzero()[0].tolist()}

    def delays(self) -> dict[str, float]:
        """Each chain's worst."""
        worst: dict[str, float] = {}
        for replica in self._replicas:
            name = replica[0].chain.name
            worst[name] = max(worst.get(name, 0.0), worst_delay(replica))
        return worst


def usage(
    problem: PlacementProblem, placement: Placement, assignment: Assignment | None = None
) -> Usage:
    """The load of `placement`, with or without limits. `assignment` defaults to the problem's."""
    located = locate(problem, placement)
    given = problem.assignment if assignment is None else assignment
    pairs = [RackPairs(problem.demand, chain, given) for chain in problem.chains]
    choices = [each.assigned(replicas) for each, replicas in zip(pairs, located, strict=True)]
    return Usage(problem, pairs, located, choices)
