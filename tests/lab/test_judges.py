"""The checks that the network tests rely on can fail."""

import itertools

import pytest

from ppdc_controller.lab.traffic import Tally, tally
from ppdc_controller.model.topologies import leaf_spine
from tests.support.wire import follows


def test_a_tally_tells_loss_duplicates_and_reordering_apart():
    assert tally(6, [0, 2, 1, 1, 2, 4]) == Tally(sent=6, lost=2, duplicated=2, reordered=1)


@pytest.mark.parametrize(
    ("walk", "good"),
    [
        ("h1 s3 s1 s4 s2 s4 h2", True),
        ("h1 s3 s1 s3 s2 s4 h2", True),
        ("h1 s3 s2 s4 s1 s4 h2", False),  # out of order
        ("h1 s3 s1 s4 s1 s4 h2", False),  # skips s2
        ("h1 s3 s1 s4 s2 s3 s2 s4 h2", False),  # a detour
        ("h1 s3 s1 s4 s2 s4", False),  # lost
    ],
)
def test_only_a_shortest_walk_through_the_stops_passes(walk, good):
    links = list(itertools.pairwise(walk.split()))
    assert follows(leaf_spine(2, 2, 1), links, ["h1", "s1", "s2", "h2"]) == good
