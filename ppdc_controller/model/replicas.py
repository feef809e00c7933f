"""Which replica of a chain serves which pair of endpoints."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.fabric import Floats, Indices

_TIE = 1e-9


def trip(
    chain: Chain, to_first: Floats, legs: ArrayLike, from_last: Floats, reply: bool = False
) -> Floats:
    """The cost of one byte through a replica whose VNFs are `legs` apart.

    `to_first` is the distance between the client and the first VNF, and `from_last` that between
    the last VNF and the server. A reply takes the same path from the server's end.
    """
    volumes = chain.volumes(reply)
    inner = np.asarray(legs, dtype=float) @ np.array(volumes[1:-1])
    cost: Floats = volumes[0] * to_first + inner + volumes[-1] * from_last
    return cost


def replica_score(
    chain: Chain, a: tuple[Floats, Floats], legs: ArrayLike, b: tuple[Floats, Floats]
) -> Floats:
    """The cost per byte by which client a and server b choose their replica; the lowest wins.

    `a` and `b` are distances to the first and the last VNF. Trips that must share a replica are
    added up. Rates and measured ratios play no part, so a flow not yet seen gets the same answer,
    and noise never shifts a pair's state between replicas.
    """
    chain = chain.configured
    ways = [(a[0], b[1]), (b[0], a[1])] if chain.stateful else [(a[0], b[1])]
    if chain.replica_by != "pair":  # the other end is not known, so it counts as being here too
        here, other = (a, b) if chain.replica_by == "client" else (b, a)
        ways = [(here[0] + np.zeros_like(other[0]), here[1])]
    cost: Floats = sum(  # type: ignore[assignment]
        trip(chain, there, legs, back, reply) for there, back in ways for reply in chain.directions
    )
    return cost


def cheapest(scores: Sequence[Floats]) -> Indices:
    """The position of the lowest score for each pair, the first on a tie."""
    stacked = np.stack(scores)
    choice: Indices = (stacked <= stacked.min(axis=0) * (1 + _TIE)).argmax(axis=0)
    return choice
