"""What the planner knows of any algorithm: how to run it, and what it can plan for."""

import enum
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from ppdc_controller.model.algorithms import DEFAULT_ALGORITHM
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.errors import InfeasibleError, InputError
from ppdc_controller.planner.infeasible import conflict
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.problem import PlacementProblem


class Feature(enum.Enum):
    """What a problem may have beyond one flow through one chain."""

    FLOWS = "several flows"
    CHAINS = "several chains"
    REPLICAS = "replicas"
    SHARING = "a capacity above 1"
    SWITCHES = "VNFs limited to some switches"
    PINS = "pinned chains"
    LIMITS = "bandwidth and throughput"  # an algorithm without it runs, and ignores them
    CPU = "servers' cores (switches.cpu)"
    DELAY = "a max_delay"
    ADMISSION = "chains that are not required"


@dataclass(frozen=True)
class Algorithm:
    """`search` gets the algorithm itself, the problem, the time limit and `tight_bound`."""

    name: str
    search: Callable[["Algorithm", PlacementProblem, float | None, bool], Plan]
    plans_for: frozenset[Feature] = frozenset(Feature)
    proves: bool = False  # given the time, it proves its plan optimal

    def solve(self, problem: PlacementProblem, time_limit: float | None, tight_bound: bool) -> Plan:
        self.require_fit(problem.chains, problem.capacity, problem.cpu is not None)
        try:
            return self.search(self, problem, time_limit, tight_bound)
        except InfeasibleError as error:
            raise InfeasibleError(conflict(problem) or str(error)) from None

    def require_fit(
        self, chains: Sequence[Chain], capacity: int | Mapping[str, int], limits_cpu: bool
    ) -> None:
        sizes = capacity.values() if isinstance(capacity, Mapping) else [capacity]
        vnfs = [vnf for chain in chains for vnf in chain.vnfs]
        features = {
            Feature.CHAINS: len(chains) > 1,
            Feature.REPLICAS: any(chain.replicas > 1 for chain in chains),
            Feature.SHARING: any(size > 1 for size in sizes),
            Feature.SWITCHES: any(vnf.switches for vnf in vnfs),
            Feature.CPU: limits_cpu and any(vnf.cpu or vnf.cpu_per_gbit for vnf in vnfs),
            Feature.DELAY: any(chain.max_delay is not None for chain in chains),
            Feature.ADMISSION: not all(chain.required for chain in chains),
        }
        for feature, used in features.items():
            if used and feature not in self.plans_for:
                raise InputError(
                    f"the algorithm {self.name} cannot plan for {feature.value}; "
                    f"use {DEFAULT_ALGORITHM}"
                )
