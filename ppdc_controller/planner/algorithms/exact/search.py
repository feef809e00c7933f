"""The optimum and its proof, from two searches that take turns."""

import math

import numpy as np

from ppdc_controller.planner.algorithms.exact.beam import beam
from ppdc_controller.planner.algorithms.exact.depth_first import DepthFirst
from ppdc_controller.planner.algorithms.exact.places import shortlist
from ppdc_controller.planner.algorithms.exact.polish import polish
from ppdc_controller.planner.algorithms.exact.prices import tune
from ppdc_controller.planner.arrays import TOLERANCE, Answer, ChainArrays

# The depth-first search first gets about as long as the first turns of the beam would take.
_FIRST_VISITS = 5000
_DISTANCES_A_VISIT = 2000  # that the bound reads in the time of one visit
# Each turn's steps on the prices and its beam's width. The last width bounds the memory.
_TURNS = ((30, 128), (90, 2048), (200, 16_384), (300, 65_536), (300, 262_144))
_FRESH_START_WIDTH = 128
_HIGHEST_COST = 1e300  # above it, sums of prices could overflow


def exact(arrays: ChainArrays, deadline: float) -> Answer:
    """The cheapest placement, or the best found by `deadline` and a bound on the cheapest.

    The depth-first search settles most problems at once. Around hubs and in clusters its bound
    is weak, and ever wider beams take over. Exponential at worst, as the problem is NP-hard.
    """
    search = DepthFirst(arrays, deadline)
    if search.cost < _HIGHEST_COST:
        search.run(_first_visits(arrays))
        if not search.finished:
            _take_turns(search)
    if not search.finished:
        search.run(math.inf)
    bound = search.cost if search.bound >= search.cost * (1 - TOLERANCE) else search.bound
    return Answer(arrays.stay_where_free(np.array(search.best)), bound)


def _first_visits(arrays: ChainArrays) -> int:
    return _FIRST_VISITS + len(arrays.access) * arrays.distance.size // _DISTANCES_A_VISIT


def _take_turns(search: DepthFirst) -> None:
    arrays, deadline = search.arrays, search.deadline
    places, left_out = shortlist(arrays, search.tails, search.cost)
    switches = np.unique(places.switch)
    search.offer(polish(arrays, np.array(search.best), switches, deadline).tolist())
    for steps, width in _TURNS:
        if search.finished:
            return
        ceiling = search.cost * (1 - TOLERANCE)
        places = tune(places.under(ceiling), ceiling, steps, deadline)
        found, bound = beam(places.under(ceiling), ceiling, width, deadline)
        if found is not None:
            search.offer(found.tolist())
        search.bound = max(search.bound, min(max(bound, places.bound), left_out, search.cost))
        if search.finished:
            return
        if found is None:  # a dearer placement may still polish into a cheaper one
            found = beam(places, math.inf, _FRESH_START_WIDTH, deadline)[0]
        if found is not None:
            search.offer(polish(arrays, found, switches, deadline).tolist())
        # Lessons beat any beam on a fat-tree's symmetry, so they keep a share of the time.
        search.run(width // 4)
