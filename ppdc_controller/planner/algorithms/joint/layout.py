"""Where every chain's replicas are in a joint search, and the room that they leave."""

from collections.abc import Sequence

import numpy as np

from ppdc_controller.model.fabric import Indices
from ppdc_controller.planner.algorithms.joint.placer import ReplicaPlacer, ServicePath, ServicePaths
from ppdc_controller.planner.arrays import TOLERANCE


class Layout:
    def __init__(self, placers: Sequence[ReplicaPlacer], room: Indices) -> None:
        self.placers, self.room = placers, room.copy()
        self.paths: list[ServicePaths] = [{} for _ in placers]
        self._costs: list[float | None] = [None] * len(placers)

    def copy(self) -> "Layout":
        other = Layout(self.placers, self.room)
        other.paths, other._costs = [dict(paths) for paths in self.paths], list(self._costs)
        return other

    def put(self, chain: int, number: int, path: ServicePath) -> None:
        self.paths[chain][number], self._costs[chain] = path, None
        np.subtract.at(self.room, self.placers[chain].switches[list(path)], 1)

    def take(self, chain: int, number: int) -> ServicePath:
        path, self._costs[chain] = self.paths[chain].pop(number), None
        np.add.at(self.room, self.placers[chain].switches[list(path)], 1)
        return path

    def replicas(self) -> list[tuple[int, int]]:
        return [(chain, number) for chain, paths in enumerate(self.paths) for number in paths]

    @property
    def cost(self) -> float:
        for chain, paths in enumerate(self.paths):
            if self._costs[chain] is None:
                self._costs[chain] = self.placers[chain].cost(paths) if paths else np.inf
        return sum(cost or 0.0 for cost in self._costs)

    def beats(self, other: "Layout") -> bool:
        return self.cost < other.cost * (1 - TOLERANCE)

    def located(self) -> list[dict[int, list[int]]]:
        """Each chain's replicas as fabric indices."""
        return [each.located(paths) for each, paths in zip(self.placers, self.paths, strict=True)]
