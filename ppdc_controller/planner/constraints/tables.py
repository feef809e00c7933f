"""What one byte on a trip adds to the utilisation of each link that has a bandwidth."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ppdc_controller.model.fabric import Floats, Indices
from ppdc_controller.model.routes import Routes
from ppdc_controller.planner.effort import Effort

_WHOLE = 2_000_000  # entries up to which every trip is worked out at once
_KEPT = 8_000_000  # entries of each cache
_WALK = 100  # entries that finding one share is worth


class PathTables:
    """Rows are trips between racks, and the `width` columns are the limited `arcs`."""

    def __init__(self, routes: Routes, effort: Effort) -> None:
        self._routes, self._effort = routes, effort
        capacity = routes.capacity[: routes.routed]
        self.arcs = arcs = np.flatnonzero(np.isfinite(capacity))
        self.width, size = len(arcs), len(routes.racks)
        entries = 1 / capacity[arcs], (arcs, np.arange(len(arcs)))
        self._scale = csr_array(entries, shape=(routes.routed, len(arcs)))
        self.exits = np.bincount(routes.tail, capacity, size)  # the bandwidth out of each rack
        self.tails = routes.tail[arcs]
        self._trips: dict[int, Floats] = {}
        self._fans: dict[tuple[bytes, int, bool], csr_array] = {}
        self._fan_entries = 0
        self.small = size * size * self.width <= _WHOLE

    def around(self, use: Floats) -> Floats:
        """For each rack, the highest of these utilisations on the arcs out of it."""
        highest = np.zeros(len(self.exits))
        np.maximum.at(highest, self.tails, use)
        return highest

    def between(self, sources: Indices, targets: Indices) -> Floats:
        if self.small:
            return self._whole[sources, targets]
        size = len(self.exits)
        codes = (sources * size + targets).ravel().tolist()
        if len(self._trips) * self.width > _KEPT:
            self._trips.clear()
        if missing := sorted(set(codes) - self._trips.keys()):
            rows = self._walk(*np.divmod(missing, size)).toarray()
            self._trips.update(zip(missing, rows, strict=True))
        return np.array([self._trips[code] for code in codes]).reshape(*sources.shape, self.width)

    def fan(self, racks: Indices, switch: int, inward: bool) -> Any:
        """The trips from `racks` to `switch`, or back; sparse on a large fabric."""
        if self.small:
            return self._whole[racks, switch] if inward else self._whole[switch, racks]
        key = racks.tobytes(), switch, inward
        if key not in self._fans:
            if self._fan_entries > _KEPT:
                self._fans, self._fan_entries = {}, 0
            self._fans[key] = self._walk(racks, switch) if inward else self._walk(switch, racks)
            self._fan_entries += self._fans[key].nnz
        self._effort.spend(self._fans[key].nnz / 2)
        return self._fans[key]

    def fans(self, racks: Indices, inward: Floats, outward: Floats) -> Floats:
        """On a small fabric, for every switch: so much traffic from each rack, and to each."""
        self._effort.spend(len(racks) * len(self.exits) * self.width / 2, steps=0)
        use = np.tensordot(inward, self._whole[racks], 1)
        return use + outward @ self._whole[:, racks]

    @cached_property
    def _whole(self) -> Floats:
        size = len(self.exits)
        every: Floats = self._walk(np.arange(size)[:, None], np.arange(size)).toarray()
        return every.reshape(size, size, self.width)

    def _walk(self, sources: Indices | int, targets: Indices | int) -> csr_array:
        if not self.width:
            return csr_array((np.broadcast(sources, targets).size, 0))
        shares = self._routes.shares(sources, targets)
        self._effort.spend(_WALK * (shares.nnz + 1000))
        return shares @ self._scale
