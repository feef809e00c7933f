import json
import math

import networkx as nx
import pytest

from ppdc_controller import InputError, plan, read_topology

LINE = read_topology("linear:5")
LEFT, RIGHT = [("h1", "h1", 100)], [("h2", "h2", 100)]


def switches(answer):
    return list(answer.placement.values())


def test_the_plan_names_the_graphs_own_nodes():
    grid = nx.grid_2d_graph(3, 3)
    answer = plan(grid, [((0, 0), (0, 2), 2)], vnfs=["a", "b", "c"])
    assert (switches(answer), answer.total_cost) == ([(0, 0), (0, 1), (0, 2)], 4)
    moved = plan(nx.path_graph(4), [(3, 3, 9)], vnfs=1, current=[0], mu=1, algorithm="mpareto")
    assert [(move.source, move.target) for move in moved.moves] == [(0, 3)]
    assert [switches(frontier) for frontier in moved.frontiers] == [[0], [1], [2], [3]]


def test_names_match_across_unicode_spellings():
    answer = plan(nx.empty_graph(["São Paulo"]), [("Sa\u0303o Paulo", "São\xa0Paulo", 1)], vnfs=1)
    assert switches(answer) == ["São Paulo"]


def test_each_vnf_has_its_own_mu():
    before = plan(LINE, LEFT, vnfs=2)
    assert plan(LINE, RIGHT, vnfs=2, current=before, mu=1e6).moves == ()
    after = plan(LINE, RIGHT, vnfs=2, current=["s1", "s2"], mu=[0, 1e6])
    assert (switches(after)[1], after.total_cost) == ("s2", 800)
    assert plan(LINE, RIGHT, vnfs=2, current=["s1", "s2"], mu=[1e6, 0]).total_cost == 1000


def test_the_configuration_sets_weights_exclusions_and_algorithm():
    config = {
        "chains": [{"name": "web", "vnfs": ["fw"]}],
        "links": [{"between": ["s2", "s1"], "weight": 2.5}],
        "switches": {"exclude": ["s1"]},
        "planner": {"algorithm": "exhaustive"},
    }
    answer = plan(LINE, LEFT, config=config)
    assert (switches(answer), answer.total_cost, answer.algorithm) == (["s2"], 700, "exhaustive")
    assert LINE.edges["s1", "s2"] == {}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"flows": [("h1", "h9", 1)]}, "flow 1: unknown node 'h9'"),
        ({"flows": [("h1", "h2")]}, "flow 1: expected"),
        ({"flows": [("h1", "h2", math.nan)]}, "finite number"),
        ({"flows": [("h1", "h2", 1, "a"), ("h1", "h2", 1, "b")]}, "flow 2: unknown chain 'b'"),
        ({"graph": nx.empty_graph(2), "flows": [(0, 1, 1)]}, "0 cannot reach 1"),
        ({"graph": nx.path_graph([1, "1"])}, "same name"),
        ({"graph": read_topology("fattree:8"), "vnfs": 9, "algorithm": "exhaustive"}, "exhaustive"),
        ({"vnfs": 6}, "6 VNFs need a place each"),
        ({"vnfs": 0}, "from 1 to"),
        ({"vnfs": None}, "either"),
        ({"vnfs": None, "config": {"links": [{"between": ["s1", "s3"], "weight": 1}]}}, "s1-s3"),
        ({"current": ["s1"]}, "1 switches for 2 VNFs"),
        ({"current": ["s1", "h1"]}, "is a host"),
        ({"mu": [1]}, "1 values for 2 VNFs"),
        ({"mu": -1}, "finite number >= 0"),
        ({"weight": "km"}, "no link has the attribute 'km'"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        plan(**{"graph": LINE, "flows": LEFT, "vnfs": 2} | change)


@pytest.mark.parametrize("cables", ["cat6", 0, None])
def test_a_files_own_attributes_are_left_alone(tmp_path, cables):
    nodes = [{"id": n, "pos": [n, 1], "Latitude": 50, "Longitude": n} for n in range(2)]
    links = [{"source": 0, "target": 1, "cables": cables}]
    (path := tmp_path / "net.json").write_text(json.dumps({"nodes": nodes, "links": links}))
    graph = read_topology(path)
    assert graph.nodes["1"]["pos"] == [1, 1]
    assert plan(graph, [(0, 1, 10)], vnfs=1).total_cost == 10
