import json

import pytest

from ppdc_controller import Flow, InputError, read_flows

FLOWS = [Flow("Zürich", "b", 1234.5), Flow("b", "c", 2.0)]
CLEAN = "src,dst,rate\nZürich,b,1234.5\nb,c,2\n"


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "flows.csv"
    path.write_bytes(text.encode(encoding))
    return read_flows(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        "sep=;\nsrc;dst;rate\nZürich;b;1234,5\nb;c;2",
        "src;dst;rate\nZürich;b;1.234,5\nb;c;2,000",
        'src,dst,rate\nZürich,b,"1,234.5"\nb,c,2.000',
        'Rate by src and dst ,,\n\n RATE , Dst,Source,note\n1234.5 , b, "Zürich",x\n,,\n2,c,b\n\n',
        "src,dst,rate,chain,\nZürich,b,1.2345E+03,default,\n# b,c,9\nb,c,2,,\n",
        json.dumps({"flows": [flow._asdict() for flow in FLOWS]}, ensure_ascii=False),
    ],
)
def test_every_spelling_gives_the_same_flows(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == FLOWS


@pytest.mark.parametrize("text", ['{"flows": []}', "src,dst,rate\n"])
@pytest.mark.filterwarnings("ignore:.*it has no flows")
def test_an_idle_network_has_no_flows(tmp_path, text):
    assert read(tmp_path, text) == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", ":1: no header"),
        ("title\nsrc,dst,bytes\n", ":2: the header has no column rate"),
        ("src,dst,rate,Rate\n", ":1: two columns are named rate"),
        ("src,dst,rate\n\na,b,-1", ":3: the rate must be"),
        ("src,dst,rate\na,b,NaN", ":2: the rate must be"),
        ("src,dst,rate\na,b,5 Mb", ":2: the rate must be"),
        ("rate,src,dst\n#N/A,a,b", ":2: the rate must be"),
        ("src,dst,rate\na,b", ":2: the row has no rate"),
        ("src,dst,rate\na,b,1,5", ":2: the row has more cells"),
        ('src,dst,rate,note\na,b,1,"x\nb,c,2,y\n', ":2: a quote is never closed"),
        ("src;dst;rate\na;b;1,234", ":2: the rate '1,234' is ambiguous"),
        ("src;dst;rate\na;b;1.234", ":2: the rate '1.234' is ambiguous"),
        ("src;dst;rate\na;b;1,5\na;b;1.5", ":3: .* different decimal marks"),
        ('{"flows": [\n{]}', ":2: not valid JSON"),
        ('{"flows": [{"src": "a", "dst": "b"}]}', "flow 1: expected src, dst"),
        ('{"error": "not ready"}', "expected a list under 'flows'"),
    ],
)
def test_refusal_gives_line_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_damaged_utf8_is_not_taken_for_a_code_page(tmp_path):
    path = tmp_path / "flows.csv"
    path.write_bytes(CLEAN.encode() + b"\xe9,b,1")
    with pytest.raises(InputError, match=":4: not UTF-8"):
        read_flows(path)
