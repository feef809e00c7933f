"""A packet capture as traffic. Memory grows with the steps and pairs, not with the packets."""

import math
from collections import Counter
from io import BufferedReader
from pathlib import Path

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from ppdc_controller.formats.traffic import frames
from ppdc_controller.formats.traffic.addresses import MAX_NUMBERS, Addresses, HostAddresses
from ppdc_controller.formats.traffic.flows import (
    MAX_RATES,
    MAX_STEPS,
    TrafficTable,
    pair_table,
    require_size,
)
from ppdc_controller.formats.traffic.pcap import SECOND, packets
from ppdc_controller.model.errors import InputError, warn
from ppdc_controller.model.fabric import Floats

_BATCH = 200_000  # sums kept in a dict, which takes six times the room of arrays


def read_capture(
    file: BufferedReader, path: str | Path, graph: nx.Graph | None, seconds: float | None = None
) -> TrafficTable:
    """Bytes a second in each step of `seconds`, or without it over the whole capture."""
    ends = HostAddresses(graph) if graph else Addresses()
    step = None if seconds is None else round(min(seconds, 1e10) * SECOND)
    tally = _Tally(file, path, ends, step)
    if step and tally.earliest != tally.origin and file.seekable():
        # The steps' bounds must not depend on the order of the packets.
        file.seek(0)
        tally = _Tally(file, path, ends, step, tally.earliest)
    tally.report(path)
    duration = ((tally.latest or 0) - (tally.earliest or 0)) / SECOND
    steps, pairs = np.divmod(tally.keys, MAX_NUMBERS**2)
    steps -= steps.min()
    if seconds is not None and not steps.any():
        warn(f"{path} lasts {duration:.3g} s, so it is one step; --step-seconds shortens the steps")

    numbers = np.divmod(pairs, MAX_NUMBERS)
    used = np.union1d(*numbers)
    index: dict[str, int] = {}
    end = np.array([index.setdefault(name, len(index)) for name in ends.names(used.tolist(), path)])
    src, dst = (end[np.searchsorted(used, each)] for each in numbers)
    pairs, flow = np.unique(src * len(index) + dst, return_inverse=True)
    require_size(int(steps.max()) + 1, len(pairs), f"{path}: ")
    rates = np.zeros((steps.max() + 1, len(pairs)))
    np.add.at(rates, (steps, flow), tally.sizes)
    rates /= seconds or duration or 1
    names = list(index)
    sources, targets = ([names[i] for i in each.tolist()] for each in np.divmod(pairs, len(names)))
    table = pair_table(sources, targets, rates.sum(axis=0).tolist(), lambda _: str(path))
    return TrafficTable(table, rates)


class _Tally:
    """One pass over a capture. Each of `keys` packs a step and two addresses' numbers."""

    def __init__(
        self,
        file: BufferedReader,
        path: str | Path,
        ends: Addresses,
        step: int | None,
        origin: int | None = None,
    ) -> None:
        self.keys: NDArray[np.int64] = np.empty(0, np.int64)
        self.sizes: Floats = np.empty(0)
        self.origin = origin
        self.earliest: int | None = None
        self.latest: int | None = None
        self._batch: dict[int, int] = {}
        self._left_out: Counter[str] = Counter()
        self._count = self._untimed = 0
        self._cut_off = False
        try:
            self._read(file, ends, step)
        except EOFError:
            self._cut_off = True
        except InputError as error:
            raise InputError(f"{path}: packet {self._count + 1:,}: {error}") from None
        self._merge()

    def _read(self, file: BufferedReader, ends: Addresses, length: int | None) -> None:
        known, batch, step = ends.numbers, self._batch, 0
        earliest, latest = math.inf, -math.inf
        for time, size, link, frame in packets(file):
            if isinstance(found := frames.addresses(link, frame), str):
                self._left_out[found] += 1
                self._count += 1
                continue
            if time is None:
                self._untimed += 1
            else:
                if self.origin is None:
                    self.origin = time
                if time < earliest:
                    earliest = self.earliest = time
                if time > latest:
                    latest = self.latest = time
                if length and abs(step := (time - self.origin) // length) >= MAX_STEPS:
                    raise InputError(
                        f"it is {abs(time - self.origin) // SECOND:,} s from the first, over the "
                        f"{MAX_STEPS:,} steps allowed; raise --step-seconds, or check the clock"
                    )
            src, dst = found
            a = known[src] if src in known else ends.number(src)
            b = known[dst] if dst in known else ends.number(dst)
            key = (step * MAX_NUMBERS + a) * MAX_NUMBERS + b
            batch[key] = batch.get(key, 0) + size
            if len(batch) >= _BATCH:
                self._merge()
            self._count += 1

    def _merge(self) -> None:
        keys = np.concatenate([self.keys, np.fromiter(self._batch, np.int64)])
        sizes = np.concatenate([self.sizes, np.fromiter(self._batch.values(), float)])
        self._batch.clear()
        self.keys, place = np.unique(keys, return_inverse=True)
        self.sizes = np.bincount(place, sizes).astype(float, copy=False)
        if len(self.keys) > MAX_RATES:
            raise InputError(f"the {MAX_RATES:,} rates allowed are used up; raise --step-seconds")

    def report(self, path: str | Path) -> None:
        reasons = "; ".join(f"{count:,} {why}" for why, count in self._left_out.most_common(5))
        if not len(self.keys):
            cause = reasons or ("it is cut off" if self._cut_off else "it is empty")
            raise InputError(f"{path}: the capture has no IP packets between hosts ({cause})")
        if self._cut_off:
            warn(f"{path} is cut off; its {self._count:,} whole packets are read")
        if reasons:
            warn(f"{path}: of {self._count:,} packets, these are left out: {reasons}")
        if self._untimed:
            warn(f"{path}: {self._untimed:,} packets have no time, and take that of the one before")
