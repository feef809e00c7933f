"""Which links the lab shapes, what it refuses, and the keys that it suggests."""

import networkx as nx
import pytest
import yaml

from ppdc_controller.lab.shaping import Shaping, advice, shapings
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError


def test_a_links_own_values_win_and_the_advice_is_a_valid_configuration():
    graph = nx.Graph([("a", "b"), ("b", "c", {"bandwidth": "1Mbit", "delay": 0})])
    found = shapings(graph, bandwidth="8Mbit", delay="5ms")
    assert found == {frozenset("ab"): Shaping(1e6, 0.005), frozenset("bc"): Shaping(125_000, 0)}
    *links, delay = advice(found, 2)
    config = Config(**yaml.safe_load("\n".join(links).partition("\n")[2]))
    assert [link.bandwidth for link in config.links] == [1e6, 125_000]
    assert delay.endswith("fabric.weights: delay")
    assert not shapings(nx.Graph([("a", "b", {"delay": 5})]), bandwidth=None, delay=None)


@pytest.mark.parametrize(
    ("key", "value"), [("bandwidth", "fast"), ("bandwidth", 10), ("delay", "5"), ("delay", "-1ms")]
)
def test_a_bad_value_is_refused_with_its_link(key, value):
    with pytest.raises(InputError, match=f"the {key} of the link a-b must be"):
        shapings(nx.Graph([("a", "b", {key: value})]), bandwidth="1Mbit", delay="1ms")
