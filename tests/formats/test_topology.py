import json

import networkx as nx
import pytest

from ppdc_controller import InputError, plan, read_topology

# A repeated label, undeclared parallel links, a self-loop and a second component.
LABELS = ["Genève", "None", "None", "Oslo", "Island"]
LINKS = [(0, 1, "5"), (0, 1, "1e-1"), (1, 1, "1"), (1, 2, "2"), (2, 3, "3")]
GML = "graph [\n{}{}]".format(
    "".join(f'node [ id {i} label "{label}" ]\n' for i, label in enumerate(LABELS)),
    "".join(f"edge [ source {a} target {b} km {km} ]\n" for a, b, km in LINKS),
)
GRAPHML = """<?xml version="1.0"?><graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="l" for="node" attr.name="label" attr.type="string"/>
<key id="k" for="edge" attr.name="km" attr.type="double"><default>3</default></key>
<graph edgedefault="undirected">{}{}<edge source="2" target="3"/></graph></graphml>""".format(
    "".join(f'<node id="{i}"><data key="l">{x}</data></node>' for i, x in enumerate(LABELS)),
    "".join(
        f'<edge source="{a}" target="{b}"><data key="k">{km}</data></edge>'
        for a, b, km in LINKS[:-1]
    ),
)


def node_link(*keys):
    links = [{"source": a, "target": b, "km": float(km)} for a, b, km in LINKS]
    nodes = [{"id": i, "name": label} for i, label in enumerate(LABELS)]
    return json.dumps({"nodes": nodes} | dict.fromkeys(keys, links))


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "network"
    path.write_bytes(text.encode(encoding))
    return read_topology(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize(
    "text",
    [GML, GRAPHML, node_link("links"), node_link("edges"), node_link("links", "edges")],
    ids=["gml", "graphml", "links", "edges", "both"],
)
def test_every_format_gives_the_same_network(tmp_path, text, encoding):
    graph = read(tmp_path, text, encoding)
    assert list(graph) == ["0", "1", "2", "3", "4"]
    assert sorted(km for *_, km in graph.edges(data="km")) == [0.1, 2, 3, 5]
    assert plan(graph, [("Genève", 3, 10)], vnfs=2, weight="km").total_cost == pytest.approx(51)
    with pytest.raises(InputError, match="2 nodes are labelled 'None'"):
        plan(graph, [("None", "Oslo", 1)], vnfs=1)


def test_gml_written_by_networkx_keeps_its_names(tmp_path):
    graph = read(tmp_path, "\n".join(nx.generate_gml(nx.path_graph([3, 1, 2]))))
    assert list(graph.edges) == [("3", "1"), ("1", "2")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("src,dst,rate", "not node-link JSON, GraphML, GML, SNDlib XML, .* or an edge list"),
        (GML[:-20], "not valid GML"),
        (GRAPHML[:-20], "not valid GraphML.*line 4"),
        ('{"nodes": []}', "needs the lists"),
        ('{"nodes": [{"id": 1}, {"id": "1"}], "links": []}', "two nodes have the id"),
        ('{"nodes": [{"id": 1, "kind": "hots"}], "links": []}', "host or switch"),
        ('{"nodes": [{"id": 1}], "links": [{"source": 1, "target": 2}]}', "unknown node '2'"),
        ('{"nodes": [{"id": 1}], "links": [], "edges": [{}]}', "differ"),
    ],
    ids=range(9),
)
def test_refusal_names_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
