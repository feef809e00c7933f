"""What each instance can take in."""

from collections.abc import Sequence

import numpy as np

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.rack_pairs import RackPairs
from ppdc_controller.planner.constraints.base import Constraint, ServedPairs, Serving, intake
from ppdc_controller.planner.effort import Effort
from ppdc_controller.planner.problem import PlacementProblem


class Throughput(Constraint):
    key, shared, hard = "throughput", False, False

    def __init__(self, problem: PlacementProblem, effort: Effort) -> None:
        super().__init__(problem, effort)
        self.ceiling = problem.max_utilization

    @staticmethod
    def applies(problem: PlacementProblem) -> bool:
        return any(vnf.throughput for chain in problem.chains for vnf in chain.vnfs)

    def size(self, chain: Chain) -> int:
        return len(chain.vnfs)

    def use(self, served: ServedPairs, paths: Indices) -> Floats:
        return np.tile(served.intake / _throughputs(served.chain), (len(paths), 1))

    def name(self, limit: int, replica: Serving) -> str:
        chain, switch = replica[0].chain, self.problem.fabric.switches[replica[1][limit]]
        prefix = f"{chain.name}/" * (len(self.problem.chains) > 1)
        return f"{prefix}{chain.vnfs[limit].name} on {switch}"

    def by_pair(self, pairs: RackPairs, path: Sequence[int], chosen: Indices) -> Floats:
        return pairs.totals[:, chosen].T @ (intake(pairs.volumes) / _throughputs(pairs.chain))


def _throughputs(chain: Chain) -> Floats:
    return np.array([vnf.throughput or np.inf for vnf in chain.vnfs])
