import networkx as nx
import pytest

from ppdc_controller.lab.blueprint import blueprint, changes, with_hosts
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.topologies import linear


def test_unusable_names_are_replaced_and_dpids_are_unique():
    graph = nx.path_graph(["s1", 0, "New York", "a1", "e1", "much_too_long", "10.0.0.1"])
    graph.nodes["10.0.0.1"]["kind"] = "host"
    graph.nodes["a1"]["dpid"] = 2
    graph.nodes["e1"]["dpid"] = "00:ff"
    plan = blueprint(graph)
    dpids = {"s1": 1, "s2": 3, "NewYork": 4, "a1": 2, "e1": 255, "much_too_long": 5}
    assert nx.shortest_path(plan, "s1", "h1") == [*dpids, "h1"]
    assert nx.get_node_attributes(plan, "dpid") == dpids
    assert graph.nodes["s1"] == {}


def test_cities_keep_their_names_and_get_hosts():
    cities = ["São Paulo", "SaoPaulo", "Indianapolis", "Indianapolis East 2", "東京", "lo", "h1"]
    plan = blueprint(with_hosts(nx.path_graph(cities)))
    assert list(changes(plan)) == [
        "Renamed: São Paulo is s1, Indianapolis East 2 is IndianapolisEas, 東京 is s2, lo is s3",
        "The topology has no hosts, so each switch got one: h2 on s1, h3 on SaoPaulo, "
        "h4 on Indianapolis, h5 on IndianapolisEas, h6 on s2, h7 on s3, h8 on h1",
    ]
    stems = nx.get_node_attributes(plan, "stem")
    assert len(set(stems.values())) == len(plan)
    assert all(len(f"{stems[node]}-eth{plan.degree(node)}") <= 15 for node in plan)
    assert not list(changes(blueprint(with_hosts(linear(2)))))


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
