import networkx as nx
import pytest

from ppdc_controller import InputError, InputWarning, plan, read_topology

NODES = "".join(f'node [ id {i} label "{i + 1}" ]\n' for i in range(4))
LINKS = "".join(f"edge [ source {i} target {i + 1} weight {10**i} ]\n" for i in range(3))


@pytest.fixture
def graph(file):
    """A line whose labels, 1 to 4, overlap its numbers, 0 to 3."""
    return read_topology(file(f"graph [\n{NODES}{LINKS}]"))


def test_flows_are_all_read_by_number_or_all_by_label(graph):
    with pytest.warns(InputWarning, match="'0' is no id"):
        assert plan(graph, [(0, 1, 10)], vnfs=1).total_cost == 10
    with pytest.warns(InputWarning, match="read as the id"):
        assert plan(graph, [(1, 2, 10)], vnfs=1).total_cost == 10
    with pytest.raises(InputError, match=r"'1' is one node's id .* ambiguous"):
        plan(graph, [(0, 1, 10), (0, 4, 10)], vnfs=1)


def test_so_are_a_placement_and_a_configuration(graph):
    with pytest.warns(InputWarning, match="the current placement"):
        stays = plan(graph, [(4, 4, 1)], vnfs=2, current=[0, 1], mu=1e9)
    assert list(stays.placement.values()) == ["1", "2"]
    config = {"chains": [{"vnfs": ["a"]}], "switches": {"exclude": [0, 1, 3]}}
    with pytest.warns(InputWarning, match="switches.exclude"):
        assert list(plan(graph, [(4, 4, 1)], config=config).placement.values()) == ["3"]


def test_among_other_names_an_id_wins_over_a_label():
    graph = nx.path_graph("abcd")
    nx.set_node_attributes(graph, {"c": "a", "d": "edge"}, "name")
    for more in ([], [("b", "b", 0)]):
        assert plan(graph, [("a", "edge", 10), *more], vnfs=1).total_cost == 30
