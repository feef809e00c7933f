"""What the planner is asked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import Config
from ppdc_controller.model.demand import Demand
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Fabric, Floats, Indices, non_negative
from ppdc_controller.model.placement import Assignment, Placement, Slot


@dataclass(frozen=True)
class PlacementProblem:
    """Place `chains` on `fabric` for `demand`: the paper's TOP, or TOM given `current`.

    A slot missing from `current` is placed at no migration cost. `mu` is each VNF's migration
    coefficient μ, by chain name and VNF name, and 0 where absent; a Slot as the key gives one
    replica its own. No VNF goes on a switch in `exclude`, which may name switches that are not in
    the fabric now. `capacity` is the VNFs that a switch can hold, for all or by name with the key
    "default" for the rest. The VNFs of a chain in `pinned` stay where they are, and it neither
    gains nor loses replicas. `assignment` has the pairs that do not use their nearest replica now.
    Links and instances are to stay under `max_utilization` of their bandwidth and throughput.
    `cpu` is the cores of each switch's server, given like `capacity`; all of them may be used.
    """

    fabric: Fabric
    chains: tuple[Chain, ...]
    demand: Demand
    current: Placement = field(default_factory=dict)
    mu: Mapping[Any, float] = field(default_factory=dict)
    exclude: frozenset[str] = frozenset()
    pinned: frozenset[str] = frozenset()
    capacity: int | Mapping[str, int] = 1
    assignment: Assignment = field(default_factory=dict)  # goes with `current`
    max_utilization: float = 0.8
    cpu: float | Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        if self.demand.fabric is not self.fabric:
            raise InputError("the demand was built for another fabric")
        known = {chain.name: chain for chain in self.chains}
        for number, name in enumerate(self.demand.chains):
            if name not in known and len(self.demand):
                raise InputError(f"a flow names the unknown chain {name!r}")
            if self.demand.reply[self.demand.chain == number].any() and not known[name].symmetric:
                raise InputError(f"a flow is a reply in chain {name!r}, which is not symmetric")
        for switch in self.current.values():
            self.fabric.locate(switch)
        for (*_, vnf), mu in self.mu.items():
            non_negative(mu, f"mu of {vnf}")

    @property
    def limited(self) -> bool:
        """Whether some link has a bandwidth or some VNF a throughput."""
        return self.fabric.limited or any(v.throughput for c in self.chains for v in c.vnfs)

    @property
    def cpu_limited(self) -> bool:
        """Whether some server has a number of cores and some VNF needs any."""
        vnfs = (vnf for chain in self.chains for vnf in chain.vnfs)
        return self.cpu is not None and any(vnf.cpu or vnf.cpu_per_gbit for vnf in vnfs)

    @property
    def delay_bounded(self) -> bool:
        return any(chain.max_delay is not None for chain in self.chains)

    @property
    def may_refuse(self) -> bool:
        return not all(chain.required for chain in self.chains)

    def capacities(self) -> Indices:
        """For each switch, with 0 for an excluded one."""
        sizes = self.capacity if isinstance(self.capacity, Mapping) else {"default": self.capacity}
        rest = sizes.get("default", 1)
        names = self.fabric.switches
        return np.array([sizes.get(n, rest) * (n not in self.exclude) for n in names], np.intp)

    def cores(self) -> Floats:
        """For each switch; infinite where there is no limit."""
        sizes = self.cpu if isinstance(self.cpu, Mapping) else {"default": self.cpu}
        rest = sizes.get("default")
        rest = math.inf if rest is None else rest
        return np.array([sizes.get(name, rest) for name in self.fabric.switches], float)

    def replicas_of(self, chain: Chain) -> list[int]:
        """The numbers of the replicas that exist, in whole or part."""
        numbers = {slot.replica for slot in self.current if slot.chain == chain.name}
        return sorted(number for number in numbers if number < chain.replicas)


def configured(
    config: Config,
    fabric: Fabric,
    demand: Demand,
    current: Placement,
    mu: float | None = None,
    state_bytes: Mapping[Slot, float] | None = None,
) -> PlacementProblem:
    """The problem that a configuration poses; `mu` overrides every VNF's own."""
    coefficients: dict[tuple[str, str] | Slot, float] = {}
    for chain in config.chains:
        for vnf in chain.vnfs:
            coefficients[chain.name, vnf.name] = config.planner.mu_of(vnf) if mu is None else mu
            for slot in (Slot(chain.name, number, vnf.name) for number in range(chain.replicas)):
                if mu is None and state_bytes and slot in state_bytes:
                    coefficients[slot] = config.planner.mu_of(vnf, state_bytes[slot])
    exclude = frozenset(config.switches.exclude)
    return PlacementProblem(
        fabric,
        config.chains,
        demand,
        current,
        coefficients,
        exclude,
        capacity=least_capacity(config, fabric) if config.may_share else config.switches.capacity,
        max_utilization=config.planner.max_utilization,
        cpu=config.switches.cpu,
    )


def least_capacity(config: Config, fabric: Fabric) -> int:
    """The fewest VNFs to a switch with which the chains fit the largest part of the fabric."""
    usable = [name not in config.switches.exclude for name in fabric.switches]
    switches = np.bincount(fabric.component, usable, minlength=1).max()
    return math.ceil(sum(len(chain.vnfs) for chain in config.chains) / max(switches, 1))
