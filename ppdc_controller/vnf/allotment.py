"""Chooses the numbers that should differ between the instances of a type: `VnfType.allotted`."""

import random
from collections.abc import Collection, Mapping

from ppdc_controller.model.chain import Vnf
from ppdc_controller.vnf_types.registry import TYPES

ALLOTTED = {key: values for each in TYPES.values() for key, values in each.allotted.items()}

Allotment = tuple[str, Mapping[str, object]]
"""The name of an instance's VNF, and its numbers."""


def allot(vnf: Vnf, others: Collection[Allotment]) -> dict[str, int]:
    """Numbers that the fewest other instances have, those of the same name before all."""

    def least_used(key: str, values: range) -> int:
        def users(value: int) -> tuple[int, int, float]:
            names = [name for name, numbers in others if numbers.get(key) == value]
            return names.count(vnf.name), len(names), random.random()

        return min(values, key=users)

    return {key: least_used(key, values) for key, values in vnf.behaviour.allotted.items()}
