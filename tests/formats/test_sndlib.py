import importlib.resources
import json

import networkx as nx
import pytest

from ppdc_controller import InputError, InputWarning, plan, read_flows, read_topology
from ppdc_controller.study.compare import load

pytestmark = pytest.mark.filterwarnings("error::ppdc_controller.InputWarning")

NATIVE = """?SNDlib native format; type: network; version: 1.0
# network three

META (
  granularity = 6month
  unit  = MBITPERSEC
  origin = a survey (unpublished
)

# <node_id> [(<longitude>, <latitude>)]
NODES (
  Köln ( 7.01 50.92 )
  Ulm (9.99 48.40)
  Hof
)
LINKS (
  L1 ( Köln Ulm ) 100.00 0.00 3.00 0.00 ( 40.00 3290.00 160.00 4000.00 )
  L2 ( Ulm Hof ) 0.00 0.00 0.00 9.00 ( )
)
DEMANDS (
  D1 ( Köln Hof ) 1 4.00 UNLIMITED
  D2 ( Köln Hof ) 1 3.00 5
  D3 ( Hof Ulm ) 10 2.50 UNLIMITED
)
ADMISSIBLE_PATHS (
  D1 (
    P_0 ( L1 L2 )
  )
)
"""
XML = """<?xml version="1.0" encoding="ISO-8859-1"?>
<!-- <graphml> -->
<network xmlns="http://sndlib.zib.de/network" version="1.0">
<networkStructure><nodes coordinatesType="geographical">
<node id="Köln"><coordinates><x>7.01</x><y>50.92</y></coordinates></node>
<node id="Ulm"><coordinates><x>9.99</x><y>48.4</y></coordinates></node><node id="Hof"/></nodes>
<links><link id="L1"><source>Köln</source><target>Ulm</target><routingCost>3</routingCost>
<preInstalledModule><capacity>100.0</capacity><cost>0.0</cost></preInstalledModule></link>
<link id="L2"><source>Ulm</source><target>Hof</target><setupCost>9</setupCost><additionalModules>
<addModule><capacity>40.0</capacity><cost>1.0</cost></addModule></additionalModules></link>
</links></networkStructure><demands>
<demand id="D1"><source>Köln</source><target>Hof</target><demandValue> 7.0 </demandValue></demand>
<demand id="D3"><source>Hof</source><target>Ulm</target><demandValue>2.5</demandValue></demand>
</demands></network>"""


def matrix(time, demands="D ( Köln Ulm ) 1 1 UNLIMITED", unit="MBITPERSEC"):
    meta = f"META (\ntime = {time}\nunit = {unit}\n)\n" if time else ""
    return f"{NATIVE.splitlines()[0]}\n{meta}LINKS (\n)\nDEMANDS (\n{demands}\n)\n"


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1", "utf-16"])
@pytest.mark.parametrize("text", [NATIVE, XML], ids=["native", "xml"])
def test_both_forms_give_the_network_and_its_demands(file, text, encoding):
    path = file(text, encoding=encoding)
    graph = read_topology(path)
    assert dict(graph.nodes("pos")) == {"Köln": (7.01, 50.92), "Ulm": (9.99, 48.4), "Hof": None}
    assert graph.graph["geographic"]
    assert [data for *_, data in graph.edges(data=True)] == [
        {"capacity": 100, "routing_cost": 3, "setup_cost": 0},
        {"routing_cost": 0, "setup_cost": 9},
    ]
    assert [flow[:3] for flow in read_flows(path)] == [("Köln", "Hof", 7), ("Hof", "Ulm", 2.5)]
    assert plan(graph, vnfs=1).total_cost == 7 * 2 + 2.5
    with pytest.warns(InputWarning, match="has no limit: Ulm-Hof"):
        assert plan(graph, vnfs=1, bandwidth="capacity").max_utilization == pytest.approx(0.07)
    assert plan(graph, [("Hof", "Ulm", 1)], vnfs=1).total_cost == 1


def test_pixels_are_not_degrees(file):
    for text in XML.replace("geographical", "pixel"), NATIVE.replace("50.92", "500"):
        graph = read_topology(file(text))
        assert graph.graph["geographic"] is False
        with pytest.raises(InputError, match="a drawing's"):
            plan(graph, vnfs=1, weight="km")


def test_a_bandwidth_in_another_unit_than_the_demands_warns(file):
    graph = read_topology(path := file(NATIVE))
    with pytest.warns(InputWarning, match="their file's unit"):
        plan(graph, vnfs=1, bandwidth="1Gbit")
    with pytest.warns(InputWarning, match="their file's unit"):
        load(graph, path, bandwidth="1Gbit")
    assert plan(graph, vnfs=1, bandwidth="70").max_utilization == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NATIVE.replace("( Ulm Hof )", "( Ulm Hog )"), ":18: unknown node 'Hog'"),
        (NATIVE.replace("1 4.00", "1 -4"), ":21: the demand must be"),
        (NATIVE.replace("1 4.00", "4.00"), ":21: a line of DEMANDS must be"),
        (NATIVE.replace("  Hof\n", "  Ulm\n"), ":14: two nodes"),
        (NATIVE.replace("7.01", "7,01"), ":12: a coordinate"),
        (NATIVE.partition("  D3")[0], ":20: the section DEMANDS is never closed"),
        (NATIVE.replace("DEMANDS", "DEMAND"), ":20: expected a section"),
        (NATIVE.replace("type: network", "type: model"), "an SNDlib model"),
        (XML[:-5], "not valid SNDlib XML.*line 14"),
        (XML.replace("<demandValue>2.5</demandValue>", ""), "demand 'D3': it has no demandValue"),
        (XML.replace("<source>Ulm", "<source>Elm"), "link 'L2': unknown node 'Elm'"),
        (matrix("2004"), "demands but no links"),
    ],
    ids=range(12),
)
def test_refusal_names_the_place_and_the_cause(file, text, message):
    with pytest.raises(InputError, match=message):
        read_topology(file(text))


def test_a_folder_is_a_step_a_file_in_order_of_time(file):
    graph = read_topology(file(NATIVE))
    file(matrix("20040301-0010", "D ( Hof Ulm ) 1 5 UNLIMITED"), "day/a.txt")
    file(matrix("20040301-0005", ""), "day/b.txt")
    meta = "<meta><time>20040301-0000</time></meta><networkStructure>"
    folder = file(XML.replace("<networkStructure>", meta), "day/c.xml").parent
    assert load(graph, folder)[0].rates.tolist() == [[7, 2.5], [0, 0], [0, 5]]

    file("About these files", "day/README")
    file(matrix("20040302-0000"), "day/d.txt")
    with pytest.warns(InputWarning) as caught:
        load(graph, folder)
    assert "left out: README" in str(caught[0].message)
    assert "85,800 s after 20040301-0010" in str(caught[1].message)


def test_files_without_times_go_by_the_numbers_in_their_names(file):
    for i in (10, 9):
        folder = file(matrix("", f"D ( Hof Ulm ) 1 {i} UNLIMITED"), f"day/tm{i}").parent
    assert load(read_topology(file(NATIVE)), folder)[0].rates.tolist() == [[9], [10]]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (matrix("2004"), "a and b are both for 2004"),
        (matrix("2005", unit="GBITPERSEC"), "differ in their unit"),
        (matrix("2005", "D ( Ulm Rom ) 1 1 UNLIMITED"), "day/b: unknown node 'Rom'"),
    ],
    ids=range(3),
)
def test_files_that_disagree_are_refused(file, second, message):
    file(matrix("2004"), "day/a")
    with pytest.raises(InputError, match=message):
        load(read_topology(file(NATIVE)), file(second, "day/b").parent)


@pytest.mark.parametrize("name", ["polska", "di-yuan"])  # the second has numbers for names
def test_topohubs_demands_are_the_default_flows(name):
    path = importlib.resources.files("topohub") / f"data/sndlib/{name}.json"
    data = json.loads(path.read_text())
    links = nx.Graph((str(link["source"]), str(link["target"])) for link in data["edges"])
    hops, demands = dict(nx.shortest_path_length(links)), data["graph"]["demands"]
    best = min(
        sum(rate * (hops[a][at] + hops[at][b]) for a in demands for b, rate in demands[a].items())
        for at in links
    )
    graph = read_topology(path)
    assert plan(graph, vnfs=1).total_cost == plan(graph, path, vnfs=1).total_cost == best


def test_a_topology_without_demands_needs_flows():
    with pytest.raises(InputError, match=r"has no demands.*--flows"):
        plan(read_topology("linear:3"), vnfs=1)


def test_a_repeated_demand_id_and_costs_that_are_all_zero_get_a_warning(tmp_path):
    (path := tmp_path / "net").write_text(NATIVE.replace("D2 (", "D1 (").replace("9.00", "0.00"))
    with pytest.warns(InputWarning, match="share an id are all counted: D1"):
        graph = read_topology(path)
    with pytest.warns(InputWarning, match="'setup_cost' is 0 on every link"):
        plan(graph, weight="setup_cost")
