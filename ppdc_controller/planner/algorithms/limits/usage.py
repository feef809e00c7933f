"""How full a placement makes each link and instance."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.placement import Assignment, Placement
from ppdc_controller.model.rack_pairs import RackPairs, Replicas
from ppdc_controller.model.routes import routes_of
from ppdc_controller.planner.pricing import locate
from ppdc_controller.planner.problem import PlacementProblem

ROUNDING = 1e-9
"""Utilisations that differ by less than this fraction are equal."""


class _Replica(NamedTuple):
    pairs: RackPairs
    path: Sequence[int]
    fullness: Floats  # of each instance


class Usage:
    """The load of a complete placement, with each chain's pairs on the replicas in `choices`."""

    def __init__(
        self,
        problem: PlacementProblem,
        pairs: Sequence[RackPairs],
        located: Sequence[Replicas],
        choices: Sequence[Indices],
    ) -> None:
        self._problem, self._routes = problem, routes_of(problem.fabric)
        routes = self._routes
        self._load = np.zeros(len(routes.capacity))
        self._replicas: list[_Replica] = []
        for each, replicas, choice in zip(pairs, located, choices, strict=True):
            self._load += each.host_load
            for number, path in sorted(replicas.items()):
                share = each.share(choice == number)
                sources, targets = _trips(each, path)
                amounts = np.hstack([share.clients, share.legs[:, 1:-1], share.servers]).ravel()
                busy = amounts > 0
                shares = routes.shares(sources[busy], targets[busy])
                self._load[: routes.routed] += shares.T @ amounts[busy]
                fullness = instance_use(each.chain, share.legs).sum(axis=0)
                self._replicas.append(_Replica(each, path, fullness))
        self._links = self._load / routes.capacity
        self._all = np.concatenate([self._links, *(each.fullness for each in self._replicas)])

    def link_loads(self) -> dict[tuple[str, str], float]:
        """The traffic from one node to the next, over all cables, where there is any."""
        return {
            self._routes.ends(a): float(self._load[a]) for a in self._load.nonzero()[0].tolist()
        }

    def peak(self) -> tuple[float, str | None]:
        """The highest utilisation, and the link or instance that has it, unless it is 0."""
        peak = float(self._all.max(initial=0.0))
        if not peak:
            return 0.0, None
        at = int(np.argmax(self._all >= peak * (1 - ROUNDING)))
        if at < len(self._links):
            return peak, " -> ".join(self._routes.ends(at))
        return peak, list(self._instances())[at - len(self._links)]

    def overload(self) -> float:
        """The sum of the squares of what each utilisation exceeds `max_utilization` by."""
        limit = self._problem.max_utilization
        return float(((self._all[self._all > limit * (1 + ROUNDING)] - limit) ** 2).sum())

    def _instances(self) -> Iterator[str]:
        switches, several = self._problem.fabric.switches, len(self._problem.chains) > 1
        for pairs, path, _ in self._replicas:
            for vnf, switch in zip(pairs.chain.vnfs, path, strict=True):
                yield f"{pairs.chain.name}/" * several + f"{vnf.name} on {switches[switch]}"


def usage(
    problem: PlacementProblem, placement: Placement, assignment: Assignment | None = None
) -> Usage:
    """The load of `placement`, with or without limits. `assignment` defaults to the problem's."""
    located = locate(problem, placement)
    given = problem.assignment if assignment is None else assignment
    pairs = [RackPairs(problem.demand, chain, given) for chain in problem.chains]
    choices = [each.assigned(replicas) for each, replicas in zip(pairs, located, strict=True)]
    return Usage(problem, pairs, located, choices)


def instance_use(chain: Chain, legs: Floats) -> Floats:
    """[direction, VNF]: the part of each instance's throughput that the traffic on `legs` takes."""
    throughput = np.array([vnf.throughput or np.inf for vnf in chain.vnfs])
    use: Floats = np.array([legs[0, :-1], legs[1, 1:]]) / throughput
    return use


def _trips(pairs: RackPairs, path: Sequence[int]) -> tuple[Indices, Indices]:
    """The ends of the trips from each rack, between VNFs and to each rack; then of the replies."""
    size = len(pairs.racks)
    near = np.concatenate([pairs.racks, path[:-1], [path[-1]] * size]).astype(np.intp)
    far = np.concatenate([[path[0]] * size, path[1:], pairs.racks]).astype(np.intp)
    return np.concatenate([near, far]), np.concatenate([far, near])
