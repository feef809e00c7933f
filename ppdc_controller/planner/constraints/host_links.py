"""The bandwidth of hosts with one uplink. Only leaving a chain out changes their load."""

from collections.abc import Sequence

import numpy as np

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.rack_pairs import RackPairs
from ppdc_controller.model.routes import routes_of
from ppdc_controller.planner.constraints.base import Constraint, ServedPairs, Serving
from ppdc_controller.planner.effort import Effort
from ppdc_controller.planner.problem import PlacementProblem


class HostLinks(Constraint):
    key, shared, hard = "bandwidth", True, False
    quick = False

    def __init__(self, problem: PlacementProblem, effort: Effort) -> None:
        super().__init__(problem, effort)
        self._routes = routes = routes_of(problem.fabric)
        self._arcs = routes.routed + np.flatnonzero(np.isfinite(routes.capacity[routes.routed :]))
        self.ceiling = problem.max_utilization
        self.binds = problem.may_refuse and len(self._arcs) > 0

    @staticmethod
    def applies(problem: PlacementProblem) -> bool:
        return problem.fabric.limited

    def size(self, chain: Chain) -> int:
        return len(self._arcs)

    def use(self, served: ServedPairs, paths: Indices) -> Floats:
        """Only the sum over a chain's replicas matters, so each has its part of every link."""
        totals = served.pairs.totals
        part = totals[:, served.chosen].sum() / (totals.sum() or 1)
        use = served.pairs.host_load[self._arcs] / self._routes.capacity[self._arcs]
        return np.tile(use * part, (len(paths), 1))

    def name(self, limit: int, replica: Serving) -> str:
        return " -> ".join(self._routes.ends(self._arcs[limit]))

    def by_pair(self, pairs: RackPairs, path: Sequence[int], chosen: Indices) -> Floats:
        return np.zeros((len(chosen), len(self._arcs)))

    def tolls(self, pairs: RackPairs, path: Sequence[int], prices: Floats) -> Floats:
        return np.zeros(len(pairs))
