"""What NetworkX's own readers of GraphML and GML lose, invent or refuse."""

import json

import networkx as nx
import pytest

from ppdc_controller import InputError, InputWarning, plan, read_topology

pytestmark = pytest.mark.filterwarnings("error::ppdc_controller.InputWarning")

PAIR = '<node id="p"/><node id="q"/>'
LINK = '<edge source="p" target="q"/>'
GML = 'node [ id 1 label "p" ] node [ id 2 label "q" ] edge [ source 1 target 2 weight 7 ]'


def graphml(body, keys="", root='xmlns="http://graphml.graphdrawing.org/xmlns"'):
    return f'<graphml {root}>{keys}<graph edgedefault="undirected">{body}</graph></graphml>'


def key(attributes, default=7):
    return f'<key {attributes} attr.type="int"><default>{default}</default></key>'


def link(weight):
    return f'<edge id="e" source="p" target="q"><data key="weight">{weight}</data></edge>'


def node_link(**attributes):
    links = [{"source": "p", "target": "q", **attributes}]
    return json.dumps({"nodes": [{"id": "p"}, {"id": "q"}], "links": links})


@pytest.mark.parametrize(
    "text",
    [
        graphml(PAIR + LINK, key('id="k" attr.name="weight" for="all"')),
        graphml(PAIR + LINK, key('id="k" attr.name="weight"')),
        graphml(PAIR + LINK, key('id="k" attr.name="Weight" for="edge"')),
        graphml(LINK + PAIR, key('id="weight"'), root='version="1"'),
        graphml(PAIR + link(7), key('id="weight"', 2)),
        graphml(PAIR + link(7) + link(9), key('id="weight"', "")),
        node_link(WEIGHT=7),
        node_link(Weight=2, weight=7),
        f"graph [ {GML.replace('weight', 'Weight')} ]",
        f'Creator "my graph [ tool" Version 2 graph [ {GML} ]',
        f'graph\n[\nabout "first\n\n  # second\n" other "a\nb" {GML} ]',
        f'# a 19" rack\ngraph # of two\n[ {GML} # 1U, 19"\n]',
        f'graph [ about "a\u2028b\fc" {GML} ]',
    ],
)
def test_the_weight_is_kept(file, text):
    assert plan(read_topology(file(text)), [("p", "q", 3)], vnfs=1).total_cost == 21


def test_a_node_s_attributes_may_have_capitals(file):
    nodes = [{"id": "p", "Kind": "Host", "Label": "web"}, {"id": "q", "Kind": "router"}]
    graph = read_topology(file(json.dumps(json.loads(node_link()) | {"nodes": nodes})))
    assert dict(graph.nodes(data="kind")) == {"p": "host", "q": "switch"}
    assert plan(graph, [("web", "q", 3)], vnfs=1).total_cost == 3


@pytest.mark.parametrize("group", ["", 'yfiles.foldertype="group"'])
def test_nested_graphs_are_flattened(file, group):
    inner = f'<node id="rack" {group}><graph>{PAIR}{LINK}</graph></node>'
    body = f'<node id="site"><graph>{inner}</graph></node><node id="r"/>'
    graph = read_topology(file(graphml(body + '<edge source="r" target="q"/>')))
    assert list(graph) == ["site", "rack", "p", "q", "r"]
    assert nx.utils.edges_equal(graph.edges, ["pq", "qr"])


def test_a_second_graph_is_not_dropped_in_silence(file):
    with pytest.warns(InputWarning, match="2 graphs; the first"):
        assert list(read_topology(file(graphml(PAIR + "</graph><graph>")))) == ["p", "q"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (graphml(PAIR + LINK + LINK.replace('"p"', '"pp"')), "link 2 names the unknown node 'pp'"),
        (graphml(PAIR + '<edge source="p"/>'), "link 1 needs a 'source' and a 'target'"),
        (graphml(PAIR + "<node/>"), "node 3 has no 'id'"),
        (graphml(PAIR + PAIR), "two nodes have the id 'p'"),
        (graphml('<node id="p"><locator href="other.graphml"/></node>'), "another file"),
        (f'graph [ about "a\n\nb"\n{GML} ? ]', r"at \(4, "),
    ],
)
def test_a_refusal_names_the_cause(file, text, message):
    with pytest.raises(InputError, match=message):
        read_topology(file(text))
