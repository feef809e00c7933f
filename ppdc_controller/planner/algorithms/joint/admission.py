"""Where chains compete for limits: who gives way, and who is left out."""

import random

import numpy as np

from ppdc_controller.planner.algorithms.joint.layout import Layout
from ppdc_controller.planner.algorithms.joint.relocate import reroute

_PRICE_STEP = 0.3
_FIRST_FINES = (
    2.0,
    6.0,
    20.0,
)  # low ones let replicas move more freely, and high ones settle sooner
_FINE_GROWTH, _FINE_DECAY, _HIGHEST_FINE = 1.1, 0.99, 1e4


class Market:
    """Prices on the shared limits, which rise while they are broken, until some replica leaves.

    That finds the chains of moves in which one replica makes room for the next. The prices are
    kept from call to call, as they say what is scarce.
    """

    def __init__(self, layout: Layout, rng: random.Random) -> None:
        self._rng = rng
        self._unit = (layout.cost or 1.0) / max(layout.shared.sum(), 1.0)
        self._price = np.zeros(len(layout.shared))

    def negotiate(self, layout: Layout, patience: int, staying: int | None = None) -> Layout:
        """The best layout on the way, which ends after so many steps without a better one.

        The chain `staying` moves only off a limit that it has to itself.
        """
        first = self._rng.choice(_FIRST_FINES)
        best, idle, fine = layout, 0, np.full(len(self._price), first)
        while len(layout.overfull) and idle < patience and layout.effort.left():
            limit = self._rng.choice(layout.overfull.tolist())
            users = [
                (chain, number)
                for chain, placed in enumerate(layout.chains)
                for number, replica in placed.replicas.items()
                if replica.use[limit] > 0
            ]
            chain, number = self._rng.choice(
                [each for each in users if each[0] != staying] or users
            )
            layout = reroute(layout, chain, number, self._price * self._unit, fine * self._unit)
            self._price = np.maximum(self._price + _PRICE_STEP * (layout.shared - 1).clip(-1, 1), 0)
            fine = np.maximum(fine * _FINE_DECAY, first)
            fine[layout.overfull] = np.minimum(fine[layout.overfull] * _FINE_GROWTH, _HIGHEST_FINE)
            best, idle = (layout, 0) if layout.beats(best) else (best, idle + 1)
        return best


def shed(layout: Layout, spared: int | None = None) -> Layout:
    """Without optional chains that use a broken limit: first those that lose least for the relief.

    Running chains go last, and `spared` after the others of its kind.
    """

    def loss(chain: int) -> tuple[bool, bool, float]:
        placed, excess = layout.chains[chain], layout.shared[layout.overfull] - 1
        replicas = placed.replicas.values()
        if any(each.own[0] or each.own[2] for each in replicas):
            return False, False, -1.0
        relief = np.minimum(sum(each.use[layout.overfull] for each in replicas), excess).sum()
        return bool(placed.placer.existing), chain == spared, placed.placer.traffic / relief

    optional = [i for i, each in enumerate(layout.chains) if not each.placer.chain.required]
    while culprits := list(filter(layout.strains, optional)):
        layout = layout.changed(min(culprits, key=loss), {})
    return layout
