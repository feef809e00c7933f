"""The choice among columns, as a program for HiGHS."""

import math
import time
from collections.abc import Sequence

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog, milp
from scipy.sparse import csr_array, vstack

from ppdc_controller.model.fabric import Floats
from ppdc_controller.planner.algorithms.milp.columns import FULL, Column, Columns

# HiGHS's tolerances are absolute, about 1e-6. These scales bring them below the planner's own.
_ROWS, _OBJECTIVE = 1e3, 1e6
_OPTIMAL = 0


class IntegerProgram:
    """A binary for each column. A chain has each of its groups served once, or none of them."""

    def __init__(
        self, chains: Sequence[Columns], columns: Sequence[Column], room: Floats, kept: set[int]
    ) -> None:
        """The chains in `kept` must be admitted."""
        self.columns, self._room = columns, room
        self._use = csr_array(np.array([each.use for each in columns]).T)
        # Rows by (chain, kind, which). A column with group 0 stands for its chain's admission.
        rows: dict[tuple[int, str, int], tuple[int, float, float]] = {}
        for chain in chains:
            stays = chain.reduction.pinned
            limits = [("group", 0, float(chain.index in kept), 1.0)]
            limits += [("group", group, 0.0, 0.0) for group in chain.groups[1:]]
            limits += [("replica", n, 0.0 if stays else -1.0, 0.0) for n in chain.numbers]
            for kind, which, low, high in limits if len(limits) > 2 else limits[:1]:
                rows[chain.index, kind, which] = len(rows), low, high
        by_chain: dict[int, list[int]] = {}
        for (index, *_), (row, *_) in rows.items():
            by_chain.setdefault(index, []).append(row)
        entries = []
        for at, each in enumerate(columns):
            keys = [(each.chain, "group", group) for group in each.groups]
            keys.append((each.chain, "replica", each.number))
            entries += [(1, rows[key][0], at) for key in keys if key in rows]
            if 0 in each.groups:
                entries += [(-1, row, at) for row in by_chain[each.chain][1:]]
        values, *cells = np.array(entries, np.int32).reshape(-1, 3).T
        self._rules = csr_array((values, tuple(cells)), (len(rows), len(columns)), dtype=float)
        _, self._low, self._high = np.array(list(rows.values())).T
        self._floors: list[LinearConstraint] = []

    def worth(self, by_chain: Floats) -> Floats:
        """For each column, given what the admission of each chain is worth."""
        return np.array([by_chain[each.chain] * (0 in each.groups) for each in self.columns])

    def require(self, worth: Floats, least: float) -> None:
        scale = _ROWS / (worth.max() or 1)
        self._floors.append(LinearConstraint(worth * scale, least * scale / FULL))

    def best(self, worth: Floats, deadline: float, nodes: int) -> tuple[list[Column] | None, bool]:
        """The choice that is worth most, if any was found, and whether that is proved."""
        if (left := deadline - time.perf_counter()) <= 0:
            return None, False
        # Presolve does not heed the time limit, and gains little on columns.
        options = {"presolve": False, "mip_rel_gap": 0, "node_limit": nodes}
        result = milp(
            -worth * _OBJECTIVE / (np.abs(worth).max() or 1),
            integrality=np.ones(len(worth)),
            bounds=Bounds(0, 1),
            constraints=[
                LinearConstraint(self._use * _ROWS, ub=(self._room + FULL - 1) * _ROWS),
                LinearConstraint(self._rules, self._low, self._high),
                *self._floors,
            ],
            options=options | ({"time_limit": left} if left < math.inf else {}),
        )
        if result.x is None:
            return None, False
        chosen = np.flatnonzero(result.x > 0.5).tolist()
        return [self.columns[i] for i in chosen], result.status == _OPTIMAL

    def prices(self, worth: Floats, deadline: float) -> Floats:
        """What each shared limit is worth in the linear relaxation; 0 if that is not solved."""
        result = linprog(
            -worth / (worth.max() or 1),
            vstack([self._use, self._rules, -self._rules]),
            np.concatenate([self._room + FULL - 1, self._high, -self._low]),
            options={"time_limit": min(max(deadline - time.perf_counter(), 0.0), 60.0)},
        )
        if result.status != _OPTIMAL:
            return np.zeros(len(self._room))
        prices: Floats = np.maximum(-result.ineqlin.marginals[: len(self._room)], 0)
        return prices
