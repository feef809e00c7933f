import networkx as nx
import pytest

from ppdc_controller import InputError, InputWarning, read_topology

pytestmark = pytest.mark.filterwarnings("error::ppdc_controller.InputWarning")

LINKS = [("a", "b", 1.5), ("b", "c", 2)]
GRAPH = nx.Graph((u, v, {"weight": weight}) for u, v, weight in LINKS)


@pytest.mark.parametrize(
    "text",
    [
        "% two links\na b 1.5 # leased\n\n  b   c 2\n",
        "a\tb\t1.5\r\nb\tc\t2\r\n",
        "sep=;\na;b;1,5\nb;c;2\n;;\n",
        'Our links\nWeight,Target,Source\n1.5,"b",a\n2,c,b\n',
        "\n".join(nx.generate_edgelist(GRAPH)),
    ],
)
def test_every_spelling_gives_the_same_links(file, text):
    assert list(read_topology(file(text)).edges(data="weight")) == LINKS


def test_a_header_names_the_attributes(file):
    graph = read_topology(file("from,to,km,speed\nNew York,Boston,306,10Gbit\n"))
    assert list(graph.edges(data=True)) == [("New York", "Boston", {"km": 306, "speed": "10Gbit"})]


@pytest.mark.parametrize("first", ["3 2", "left right"])
def test_a_first_line_that_may_be_a_header_warns(file, first):
    assert list(read_topology(file("0 1\n1 2\n")).edges) == [("0", "1"), ("1", "2")]
    with pytest.warns(InputWarning, match=":1: .* is read as a link"):
        read_topology(file(f"{first}\n0 1\n1 2\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b\nc\nb c\n", ":2: expected source, target"),
        ("a b 1\nb c 1 2\n", ":2: expected source, target"),
        ("a b 1\nb c far\n", ":2: the weight must be"),
        ("a,b,n/a\nb,c,1\n", ":1: the weight must be"),
        ("target,weight\nb,1\n", ":1: the header needs"),
        ("a b {'weight': 1\n", ":1: expected attributes"),
        ("src,dst,rate\na,b,1\n", "not node-link JSON"),
        ("name: lab\nsize: 4\n", "not node-link JSON"),
        ("<html lang='en'>\n", "not node-link JSON"),
    ],
)
def test_refusal_gives_line_and_cause(file, text, message):
    with pytest.raises(InputError, match=message):
        read_topology(file(text))
