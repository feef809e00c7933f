"""What the planner is asked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import Config
from ppdc_controller.model.demand import Demand
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.placement import Placement, Slot


@dataclass(frozen=True)
class Problem:
    """Place `chains` on `fabric` for `demand`: the paper's TOP, or TOM given `current`.

    A slot missing from `current` is placed at no migration cost. `mu` is each VNF's migration
    coefficient μ, by chain name and VNF name, and 0 where absent. No VNF goes on a switch in
    `exclude`, which may name switches that are not in the fabric now.
    """

    fabric: Fabric
    chains: tuple[Chain, ...]
    demand: Demand
    current: Placement = field(default_factory=dict)
    mu: Mapping[tuple[str, str], float] = field(default_factory=dict)
    exclude: frozenset[str] = frozenset()
    pinned: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        if len(self.chains) != 1:
            raise InputError(f"the planner places one chain, not {len(self.chains)}")
        if self.demand.fabric is not self.fabric:
            raise InputError("the demand was built for another fabric")
        known = {chain.name for chain in self.chains}
        for name in self.demand.chains:
            if name not in known and len(self.demand):
                raise InputError(f"a flow names the unknown chain {name!r}")
        for switch in self.current.values():
            self.fabric.locate(switch)
        for (_, vnf), mu in self.mu.items():
            if not 0 <= mu < math.inf:
                raise InputError(f"mu of {vnf} must be a finite number >= 0, not {mu}")

    @property
    def slots(self) -> list[Slot]:
        return [slot for chain in self.chains for slot in chain.slots()]


def configured(
    config: Config,
    fabric: Fabric,
    demand: Demand,
    current: Placement,
    mu: float | None = None,
    state_bytes: Mapping[tuple[str, str], float] | None = None,
) -> Problem:
    """The problem that a configuration poses; `mu` overrides every VNF's own."""
    coefficients = {}
    for chain in config.chains:
        for vnf in chain.vnfs:
            own = config.planner.mu_of(vnf, (state_bytes or {}).get((chain.name, vnf.name), 0))
            coefficients[chain.name, vnf.name] = own if mu is None else mu
    exclude = frozenset(config.switches.exclude)
    return Problem(fabric, config.chains, demand, current, coefficients, exclude)
