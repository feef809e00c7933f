"""Chooses the numbers that should differ between the instances of a type: `VnfType.allotted`."""

import random
from collections.abc import Collection, Mapping

from ppdc_controller.model.chain import Vnf
from ppdc_controller.vnf_types.registry import TYPES

ALLOTTED = {key: values for each in TYPES.values() for key, values in each.allotted.items()}

Allotment = tuple[str, Mapping[str, object]]
"""An instance's `series`, and its numbers."""


def series(name: str | None, address: object) -> str:
    """Instances that may stand in series have the same. Chains may reuse a name."""
    return str(address or name)


def allot(vnf: Vnf, others: Collection[Allotment]) -> dict[str, int]:
    """Numbers that the fewest other instances have, those of the same series before all."""
    own = series(vnf.name, vnf.behaviour.listen_address())

    def least_used(key: str, values: range) -> int:
        def users(value: int) -> tuple[int, int, float]:
            names = [name for name, numbers in others if numbers.get(key) == value]
            return names.count(own), len(names), random.random()

        return min(values, key=users)

    return {key: least_used(key, values) for key, values in vnf.behaviour.allotments().items()}
