"""All constraints of a problem as one row of limits: the shared ones, then a replica's own."""

from collections.abc import Iterator, Sequence

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.rack_pairs import RackPairs
from ppdc_controller.planner.constraints.base import Constraint, ServedPairs


class Limits:
    """One chain's view. Utilisations are in parts of their ceiling; `width` of them are shared."""

    def __init__(self, constraints: Sequence[Constraint], pairs: RackPairs) -> None:
        self.pairs, self.everyone = pairs, ServedPairs(pairs, np.ones(len(pairs), bool))
        self.columns: list[tuple[Constraint, slice]] = []
        self.width = end = 0
        for each in constraints:
            if size := each.size(pairs.chain):
                self.columns.append((each, slice(end, end := end + size)))
                self.width = end if each.shared else self.width
        self.hard = np.zeros(end, bool)
        for each, columns in self.columns:
            self.hard[columns] = each.hard
        self.quick = all(each.quick for each in constraints)

    def served(self, chosen: np.ndarray) -> ServedPairs:
        return self.everyone if chosen.all() else ServedPairs(self.pairs, chosen)

    def use(self, served: ServedPairs, paths: Indices) -> Floats:
        """[row of `paths`, limit]"""
        use = np.empty((len(paths), len(self.hard)))
        for each, columns in self.columns:
            np.divide(each.use(served, paths), each.ceiling, out=use[:, columns])
        return use

    def by_pair(self, path: Sequence[int], chosen: Indices) -> Floats:
        """[chosen pair, limit]"""
        use = np.empty((len(chosen), len(self.hard)))
        for each, columns in self.columns:
            use[:, columns] = each.by_pair(self.pairs, path, chosen) / each.ceiling
        return use

    def tolls(self, path: Sequence[int], prices: Floats) -> Floats:
        """What each pair would pay on a replica on `path`."""
        tolls = np.zeros(len(self.pairs))
        for each, columns in self.columns:
            if prices[columns].any():
                tolls += each.tolls(self.pairs, path, prices[columns] / each.ceiling)
        return tolls

    def by_switch(self, served: ServedPairs) -> Iterator[tuple[Indices, Floats]]:
        for each, columns in self.columns:
            if found := each.by_switch(served):
                yield columns.start + found[0], found[1] / each.ceiling
