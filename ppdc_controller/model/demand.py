"""Who sends how much to whom."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppdc_controller.model.chain import DEFAULT_CHAIN
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Fabric, Floats, Indices


class Flow(NamedTuple):
    """Traffic between two hosts or switches; `rate` is the paper's λ."""

    src: str
    dst: str
    rate: float
    chain: str = DEFAULT_CHAIN
    reply: bool = False  # passes a symmetric chain in reverse


class Demand:
    """Flows as arrays: `src` and `dst` index `fabric.endpoints`, and `chain` indexes `chains`."""

    def __init__(
        self,
        fabric: Fabric,
        src: ArrayLike,
        dst: ArrayLike,
        rate: ArrayLike,
        chain: ArrayLike | None = None,
        chains: tuple[str, ...] = (DEFAULT_CHAIN,),
        reply: ArrayLike | None = None,
    ) -> None:
        self.fabric = fabric
        self.chains = chains
        try:
            self.rate: Floats = np.array(rate, dtype=float)
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"every rate must be a number: {error}") from None
        self.rate.setflags(write=False)
        if chain is None:
            chain = np.zeros(self.rate.shape, dtype=np.intp)
        self.src = self._column("src", src, len(fabric.endpoints))
        self.dst = self._column("dst", dst, len(fabric.endpoints))
        self.chain = self._column("chain", chain, len(chains))
        self.reply = np.zeros(len(self.rate), bool) if reply is None else np.array(reply, bool)
        bad = np.flatnonzero(~(np.isfinite(self.rate) & (self.rate >= 0)))
        if bad.size:
            flow = self.flow(int(bad[0]))
            raise InputError(
                f"flow {flow.src} -> {flow.dst}: "
                f"the rate must be a finite number >= 0, not {flow.rate}"
            )

    @classmethod
    def of(cls, fabric: Fabric, flows: Iterable[Flow]) -> "Demand":
        index = fabric.endpoint_index
        chains: dict[str, int] = {}
        src, dst, rate, chain, reply = [], [], [], [], []
        for flow in flows:
            try:
                src.append(index[flow.src])
                dst.append(index[flow.dst])
            except KeyError as error:
                raise InputError(f"flow {flow.src} -> {flow.dst}: unknown node {error}") from None
            rate.append(flow.rate)
            chain.append(chains.setdefault(flow.chain, len(chains)))
            reply.append(flow.reply)
        return cls(fabric, src, dst, rate, chain, tuple(chains), reply)

    def __len__(self) -> int:
        return len(self.rate)

    def of_chain(self, name: str) -> tuple[Indices, Indices, Floats, np.ndarray]:
        """One chain's flows as client, server, rate and reply; a reply goes from its server."""
        chosen = self.chain == (self.chains.index(name) if name in self.chains else -1)
        src, dst, reply = self.src[chosen], self.dst[chosen], self.reply[chosen]
        if reply.any():
            src, dst = np.where(reply, dst, src), np.where(reply, src, dst)
        return src, dst, self.rate[chosen], reply

    def flow(self, i: int) -> Flow:
        names, chain = self.fabric.endpoints, self.chains[self.chain[i]]
        return Flow(
            names[self.src[i]], names[self.dst[i]], float(self.rate[i]), chain, bool(self.reply[i])
        )

    def _column(self, name: str, values: ArrayLike, limit: int) -> Indices:
        given = np.asarray(values)
        if given.ndim != 1 or given.shape != self.rate.shape:
            raise InputError(f"{name} must hold one index for each rate")
        if given.size and (given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= limit):
            raise InputError(f"{name} must hold whole numbers from 0 to {limit - 1}")
        column = given.astype(np.intp)
        column.setflags(write=False)
        return column
