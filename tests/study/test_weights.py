import math

import networkx as nx
import pytest

from ppdc_controller import InputWarning, plan, read_topology

pytestmark = pytest.mark.filterwarnings("error::ppdc_controller.InputWarning")

DEGREE = 40_030.2 / 360  # km, on a sphere of the Earth's mean radius


def distance(graph, a, b, weight="km"):
    return plan(graph, [(a, b, 1)], vnfs=1, weight=weight).total_cost


def test_km_is_the_great_circle(tmp_path):
    (tmp_path / "net").write_text(
        'graph [ node [ id 0 label "Paris" Latitude 48.9 Longitude 2.3 ]\n'
        'node [ id 1 label "Berlin" Latitude 52.5 Longitude 13.4 ] edge [ source 0 target 1 ] ]'
    )
    graph = read_topology(tmp_path / "net")
    assert graph.nodes["Paris"]["pos"] == (2.3, 48.9) and graph.graph["geographic"]
    a, b, across = map(math.radians, (48.9, 52.5, 13.4 - 2.3))
    angle = math.acos(math.sin(a) * math.sin(b) + math.cos(a) * math.cos(b) * math.cos(across))
    assert distance(graph, "Paris", "Berlin") == pytest.approx(math.degrees(angle) * DEGREE, 1e-5)


def test_a_node_without_coordinates_stands_amid_its_neighbours():
    graph = nx.Graph(["ax", "xb", "xy", "pq"])
    nx.set_node_attributes(graph, {"a": (179, 0), "b": (-177, 0)}, "pos")
    for ends, degrees in {"ax": 2, "ab": 4, "xy": 0, "pq": 2}.items():
        with pytest.warns(InputWarning) as caught:
            assert distance(graph, *ends) == pytest.approx(degrees * DEGREE, abs=0.01)
        assert "for x, y;" in str(caught[0].message) and "near p, q;" in str(caught[1].message)


def test_a_links_own_km_wins_and_a_host_stands_at_its_switch():
    graph = nx.Graph([("a", "b", {"km": 5}), ("b", "c", {}), ("c", "h", {})])
    nx.set_node_attributes(graph, {"a": (0, 0), "b": (0, 1), "c": (0, 2)}, "pos")
    graph.nodes["h"]["kind"] = "host"
    assert distance(graph, "a", "h") == pytest.approx(5 + DEGREE, abs=0.01)


def test_a_layout_that_passes_for_degrees_warns():
    graph = nx.cycle_graph(5)
    nx.set_node_attributes(graph, nx.circular_layout(graph), "pos")
    with pytest.warns(InputWarning, match="look like a drawing's"):
        distance(graph, 0, 1)


@pytest.mark.parametrize("weight", ["dist", "weight", "km"])
def test_a_link_that_lacks_the_weight_is_named(weight):
    graph = nx.Graph([("A", "B", {weight: 500}), ("B", "C", {weight: 500}), ("A", "C", {})])
    with pytest.warns(InputWarning, match=f"without '{weight}' weighs 1: A-C$"):
        assert distance(graph, "A", "C", weight) == 1
