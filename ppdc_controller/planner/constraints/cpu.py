"""The cores of each switch's server."""

from collections.abc import Sequence

import numpy as np

from ppdc_controller.model.chain import GBIT, Chain
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.rack_pairs import RackPairs
from ppdc_controller.planner.constraints.base import Constraint, ServedPairs, Serving, intake
from ppdc_controller.planner.effort import Effort
from ppdc_controller.planner.problem import PlacementProblem

_FEWEST_CORES = 1e-6  # what a server without cores counts as, to keep its utilisation finite


class Cpu(Constraint):
    key, shared = "cpu", True

    def __init__(self, problem: PlacementProblem, effort: Effort) -> None:
        super().__init__(problem, effort)
        self._cores = problem.cores()
        self._per_core: Floats = 1 / self._cores.clip(_FEWEST_CORES)

    @staticmethod
    def applies(problem: PlacementProblem) -> bool:
        return problem.cpu_limited

    def size(self, chain: Chain) -> int:
        return len(self._cores)

    def use(self, served: ServedPairs, paths: Indices) -> Floats:
        count, size = len(paths), len(self._cores)
        cells = paths + np.arange(0, count * size, size)[:, None]
        amounts = cores_of(served)[: paths.shape[1]] * self._per_core[paths]
        use = np.bincount(cells.ravel(), amounts.ravel(), count * size)
        return use.reshape(count, size).astype(float, copy=False)

    def name(self, limit: int, replica: Serving) -> str:
        return self.problem.fabric.switches[limit]

    def explain(self, limit: int, replica: Serving, use: float) -> str:
        needed = use / self._per_core[limit]
        return f"{self.name(limit, replica)} needs {needed:g} cores and has {self._cores[limit]:g}"

    def by_pair(self, pairs: RackPairs, path: Sequence[int], chosen: Indices) -> Floats:
        return pairs.totals[:, chosen].T @ self._per_byte(pairs, path)

    def tolls(self, pairs: RackPairs, path: Sequence[int], prices: Floats) -> Floats:
        return pairs.totals.T @ (self._per_byte(pairs, path) @ prices)

    def by_switch(self, served: ServedPairs) -> tuple[Indices, Floats]:
        return np.arange(len(self._cores)), np.outer(cores_of(served), self._per_core)

    def _per_byte(self, pairs: RackPairs, path: Sequence[int]) -> Floats:
        """[direction, switch]"""
        cores = intake(pairs.volumes) * [vnf.cpu_per_gbit / GBIT for vnf in pairs.chain.vnfs]
        return (
            np.array([np.bincount(path, row, len(self._cores)) for row in cores]) * self._per_core
        )


def cores_of(served: ServedPairs) -> Floats:
    """What each VNF of a replica needs."""
    if Cpu.key not in served.memo:
        each = zip(served.chain.vnfs, served.intake.tolist(), strict=True)
        served.memo[Cpu.key] = np.array([vnf.cores(rate) for vnf, rate in each])
    cores: Floats = served.memo[Cpu.key]
    return cores
