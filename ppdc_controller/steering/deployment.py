"""A placement as the switches see it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.placement import Slot


class Instance(NamedTuple):
    switch: int


@dataclass(frozen=True)
class Deployment:
    """A chain with no instances is not placed, and its traffic is dropped."""

    chains: tuple[Chain, ...]
    instances: Mapping[Slot, Instance] = field(default_factory=dict)
