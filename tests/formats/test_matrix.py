import networkx as nx
import pytest

from ppdc_controller import InputError, InputWarning, plan, read_flows, read_topology
from ppdc_controller.study.compare import load

pytestmark = pytest.mark.filterwarnings("error::ppdc_controller.InputWarning")

GRAPH = nx.path_graph("CAB")


def rates(path, graph=GRAPH):
    return {flow.src + flow.dst: flow.rate for flow in read_flows(path, graph) if flow.rate}


@pytest.mark.parametrize(
    "text",
    [
        "0 1.5 2\n3 0 4\n0 6 0\n\f\xa0\n, # end",
        "# Mbit/s\n0,1.5,2,\n3,0,4,\n\n0,6,0,\n",
        ",1.5,2\n3,,4\n0,6,\n",
        "Traffic in May;;\n0;1,5;2\n3;0;4\n0;6;0\n",
        "0 1.5 2 3 0 4 0 6 0\n",
        ",A,B,C\nC,1.5,2,0\nA,0,4,3\nB,6,0,0\n",
        'Traffic\n\n"from\\to";A;B;C\nA;-;4;3\nB;6;;\nC;1,5;2;\n;;;\n',
        "A B C\nA 0 4 3\nB 6 0 0\nC 1.5 2 0\n",
        "\tA\tB\tC\nA\t\t4\t3\nB\t6\t\t\nC\t1.5\t2\t\n",
        "A,B,C\n0,4,3\n6,0,0\n1.5,2,0\n",
    ],
)
def test_every_layout_has_rows_send_to_columns(file, text):
    assert rates(file(text)) == {"CA": 1.5, "CB": 2, "AC": 3, "AB": 4, "BA": 6}


def test_labels_may_be_numbers_or_differ_between_rows_and_columns(file):
    assert rates(file(",1,0\n0,5,0\n1,0,7\n"), None) == {"01": 5, "10": 7}
    assert rates(file(",A,B\nC,1,2\n"), None) == {"CA": 1, "CB": 2}


def test_a_bare_matrix_is_for_the_hosts_the_switches_or_all_nodes(file):
    line = read_topology("linear:3")
    assert rates(file("0 5\n0 0\n"), line) == {"h1h2": 5}
    assert load(line, file("0 5\n0 0\n"))[0].rates.sum() == 5  # not a coflow trace's header
    assert rates(file("0 0 5\n0 0 0\n0 0 0\n"), line) == {"s1s3": 5}
    assert rates(file("0 0 0 0 5" + " 0" * 20), line) == {"s1h2": 5}
    with pytest.raises(InputError, match="needs the topology"):
        read_flows(file("0 5\n0 0\n"))


def test_a_matrix_a_line_is_a_step_a_line(file):
    path = file("0 1 0 0 0 0 0 0 0\n0 0 0 0 0 2 0 0 0\n")
    workload = load(GRAPH, path)[0]
    flows = [map(workload.demand(step).flow, range(9)) for step in range(2)]
    assert [[flow[:3] for flow in step if flow.rate] for step in flows] == [
        [("C", "A", 1)],
        [("A", "B", 2)],
    ]
    with pytest.warns(InputWarning, match="2 steps are added up"):
        assert plan(GRAPH, path, vnfs=1).total_cost == 3


def test_flows_without_a_header_do_not_pass_for_a_matrix_in_silence(file):
    with pytest.warns(InputWarning, match="needs a header"):
        read_flows(file("0,1,10\n1,2,5\n0,2,3\n"), GRAPH)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1\n1 0\n", "2 rows of 2 numbers .* 3 nodes"),
        ("0 1 2\n1 0\n1 1 0\n", ":2: the row has 2 values, not 3"),
        ("0 1 2\n1 0 1\n1 1 0 5\n", ":3: the row has 4 values"),
        ("0 1 2\n1 0 nan\n1 1 0\n", ":2: the rate must be"),
        ("0,1,2\n#N/A,0,1\n1,1,0\n", ":2: the rate must be"),
        (",A,B\nA,0,-1\nB,1,0\n", ":2: the rate must be"),
        (";A;B\nA;0;1.234\nB;1;0\n", ":2: .* ambiguous"),
        (",A,A\nA,0,1\nB,1,0\n", ":1: two columns are named 'A'"),
        (",A,B\nA,0,1\nOther,0,1\n", ":3: unknown node 'Other'"),
        ("node,A,B\nA,0,1\nb,0,1\n", ":3: unknown node 'b'"),
        (" \n", "the file is empty"),
        ("0,n/a,2\n1,0,1\n1,1,0\n", ":1: the rate must be"),
        ("A,B,5\nB,C,3\n", "no header; a flow table needs"),
        ("src,dst,bytes\nA,B,1\n", "no column rate"),
        ("<html>\n</html>", "known formats are a flow table.*matrix, SNDlib"),
    ],
)
def test_refusal_gives_line_and_cause(file, text, message):
    with pytest.raises(InputError, match=message):
        plan(GRAPH, file(text), vnfs=1)


@pytest.mark.parametrize(
    "text",
    [
        ",C,A,B,Total\nC,0,1,2,3\nA,3,0,4,7\nB,0,6,0,6\nTotal,3,7,6,16\n",
        "src,C,A,B,All\nC,0,1,2,3\nA,3,0,4,7\nB,0,6,0,6\n",
        ";C;A;B\nSumme;3;7;6\nC;0;1;2\nA;3;0;4\nB;0;6;0\n",
        "C,A,B,sum\n0,1,2,3\n3,0,4,7\n0,6,0,6\n3,7,6,\n",
        "src,dst,rate\nC,A,1\nC,B,2\nA,C,3\nA,B,4\nB,A,6\nGrand Total,,16\n",
        ",0,1,2\n0,0,1,2\n1,3,0,4\n2,0,6,0\n",
        "0,1,2\n0,1,2\n3,0,4\n0,6,0\n",
        ",0.0,1.0,2.0\n0.0,0,1,2\n1.0,3,0,4\n2.0,0,6,0\n",
        ",0,1e0,2\n0,0,1,2\n1,3,0,4\n2,0,6,0\n",
        ",0,1,2,Total\n0,0,1,2,3\n1,3,0,4,7\n2,0,6,0,6\n",
        '"","V1","V2","V3"\n"1",0,1,2\n"2",3,0,4\n"3",0,6,0\n',
        ",A,B,C\n0,0,4,3\n1,6,0,0\n2,1,2,0\n",
        ",0,1,2\nA,0,4,3\nB,6,0,0\nC,1,2,0\n",
        ",0,1,2,3,4,5,6,7,8\n0,0,1,2,3,0,4,0,6,0\n",
    ],
)
def test_totals_and_mere_positions_are_no_nodes(file, text):
    assert rates(file(text)) == {"CA": 1, "CB": 2, "AC": 3, "AB": 4, "BA": 6}


def test_a_node_may_be_called_total_or_by_a_number(file):
    text = ",Sum,A\nSum,0,1\nA,0,1\n"
    assert rates(file(text), nx.path_graph(["A", "Sum"])) == {"SumA": 1, "AA": 1}
    text = ",0,1\n0,0,5\n1,0,0\n"
    assert rates(file(text), nx.path_graph([1, 0])) == {"01": 5}
    with pytest.warns(InputWarning, match="read as positions, though 1 is a node"):
        assert rates(file(text), nx.path_graph([1, 2])) == {"12": 5}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",A,B\nA,0,1\nB,2,0\nTotal,2,9\n", "the row 'Total' is left out, but is not the others'"),
        ("0,1,2,3,4,5,6,7,8\n0,1,2,3,0,4,0,6,0\n", ":1: the line is read as rates"),
        ("src,dst,rate\n", "it has no flows"),
        ('{"flows": []}', "it has no flows"),
        (",A,B\nA,0,0\nB,0,0\n", "every rate is 0"),
    ],
)
def test_a_doubtful_table_gets_a_warning(file, text, message):
    with pytest.warns(InputWarning) as caught:
        plan(GRAPH, file(text), vnfs=1)
    assert message in str(caught[0].message)
