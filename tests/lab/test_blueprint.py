import networkx as nx
import pytest

from ppdc_controller.lab.blueprint import blueprint
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.topologies import linear


def test_unusable_names_are_replaced_and_dpids_are_unique():
    graph = nx.path_graph(["s1", 0, "New York", "a1", "e1", "much_too_long", "10.0.0.1"])
    graph.nodes["10.0.0.1"]["kind"] = "host"
    graph.nodes["a1"]["dpid"] = 2
    graph.nodes["e1"]["dpid"] = "00:ff"
    plan = blueprint(graph)
    assert nx.shortest_path(plan, "s1", "h1") == ["s1", "s2", "s3", "a1", "e1", "s4", "h1"]
    dpids = {"s1": 1, "s2": 3, "s3": 4, "a1": 2, "e1": 255, "s4": 5}
    assert nx.get_node_attributes(plan, "dpid") == dpids
    assert graph.nodes["s1"] == {}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda graph: graph.clear(), "no switch"),
        (lambda graph: graph.add_edge("s1", "s1"), "s1 has a link to itself"),
        (lambda graph: graph.add_edge("h1", "s2"), "h1 does not"),
        (lambda graph: graph.add_node("s1", dpid="xyz"), "dpid of s1"),
        (lambda graph: graph.add_node("s1", dpid=2**64), "dpid of s1"),
        (lambda graph: graph.add_nodes_from(["s1", "s2"], dpid=9), "s1 and s2 have the same"),
    ],
)
def test_a_graph_that_cannot_be_built_is_refused(spoil, message):
    graph = linear(2)
    spoil(graph)
    with pytest.raises(InputError, match=message):
        blueprint(graph)
