"""The cheapest walk of a chain between every first and last switch."""

import numpy as np

from ppdc_controller.model.fabric import Floats, Indices


class Walks:
    """`cost[case, first, last]`, for `unary[case, VNF, switch]` and `legs[case, leg]`.

    A walk keeps the capacities among any three VNFs in a row, and does not come back to a first
    switch that holds one VNF. Every placement is such a walk. O(n S³) for each case.
    """

    def __init__(self, unary: Floats, legs: Floats, distance: Floats, capacity: Indices) -> None:
        size, n = len(distance), unary.shape[1]
        same = np.eye(size, dtype=bool)
        closed = np.where(same & (capacity < 2), np.inf, 0.0)
        self._no_return = capacity[:, None] < 2 + same  # [a, b]: whether a, b, a is too many
        self._before: list[tuple[Indices, Indices]] = []  # on the best walk, and the second best
        best = unary[:, 0, :, None] + np.where(same, 0.0, np.inf)
        if n > 1:
            best = unary[:, 0, :, None] + legs[:, 0, None, None] * distance + closed
            best += unary[:, 1, None, :]
        second = np.full_like(best, np.inf)
        here = np.arange(size)
        back = np.broadcast_to(here[:, None], best.shape)
        rows = np.arange(best.size).reshape(best.shape) * size
        for j in range(2, n):
            hops = legs[:, j - 1, None, None] * distance + closed
            steps = best[:, :, None, :] + hops[:, None]  # [case, first, to, from]
            flat = steps.reshape(-1)
            turning = rows[:, :, :1] + back * size + here
            hop_back = np.take_along_axis(hops, back, axis=1)
            flat[turning] = np.where(self._no_return[back, here], second, best) + hop_back
            arriving = unary[:, j, None, :] + closed
            back = other = steps.argmin(axis=3)
            best = flat[rows + back] + arriving
            if j < n - 1:
                flat[rows + back] = np.inf
                other = steps.argmin(axis=3)
                second = flat[rows + other] + arriving
            self._before.append((back, other))
        self.cost: Floats = best
        self._single = n == 1

    def path(self, case: int, first: int, last: int) -> tuple[int, ...]:
        path = [last]
        for back, other in reversed(self._before):
            here = path[-1]
            before = back[case, first, here]
            if len(path) > 1 and before == path[-2] and self._no_return[before, here]:
                before = other[case, first, here]
            path.append(int(before))
        return (first,) if self._single else (first, *path[::-1])
