"""A placement as the switches see it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ppdc_controller.model.chain import Chain, Vnf
from ppdc_controller.model.placement import Slot


class Instance(NamedTuple):
    """A waypoint has no `id`. A running VNF has `ports`, in and out, unless it failed to start."""

    switch: int
    id: str = ""
    ports: tuple[int, int] | None = None


@dataclass(frozen=True)
class Deployment:
    """A chain with no instances is not placed, and its traffic is dropped."""

    chains: tuple[Chain, ...]
    instances: Mapping[Slot, Instance] = field(default_factory=dict)

    def chain(self, name: str) -> Chain:
        return next(chain for chain in self.chains if chain.name == name)

    def vnf(self, slot: Slot) -> Vnf:
        return next(vnf for vnf in self.chain(slot.chain).vnfs if vnf.name == slot.vnf)
