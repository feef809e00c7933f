"""A running controller under foreign, oversized, malformed and concurrent requests."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote, urlencode

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from ppdc_controller.api.operations import MAX_BODY, MAX_NESTING
from ppdc_controller.control.decide.decision import HISTORY

DRY = b'{"dry_run": true}'
READS = "/status", "/topology", "/flows", "/placement", "/decisions", "/trace", "/chains"
SOUND = {
    ("POST", "/replan"): {"dry_run": True, "mu": 1, "algorithm": "exact"},
    ("PUT", "/placement"): {
        "placement": [
            {"chain": "default", "replica": 0, "vnf": f"f{n}", "switch": f"s{n}"} for n in (1, 2, 3)
        ]
    },
    ("PUT", "/chains/web"): {
        "name": "web",
        "match": {"src": "10.0.0.0/8", "protocol": "tcp", "dst_port": 80},
        "vnfs": [{"name": "a", "type": "waypoint", "size": "1MB"}],
        "replicas": 1,
    },
}

text = st.text(st.characters(exclude_categories=()), max_size=12)  # with lone surrogates
wrong = st.sampled_from(
    [float("nan"), float("inf"), -(10**400), -1, "\ud800", "\0", "?" * 5000, [[]], {"\ud800": 1}]
)
anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | text,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(text, inner, max_size=3),
    max_leaves=6,
)


@st.composite
def spoilt(draw, value):
    """`value` with one wrong part, or an unknown key, at any depth."""
    if not isinstance(value, dict | list) or not draw(st.integers(0, 5)):
        if isinstance(value, dict) and draw(st.booleans()):
            return {**value, "?" + draw(text): draw(anything)}
        return draw(wrong)
    key = draw(st.sampled_from(list(value) if isinstance(value, dict) else range(len(value))))
    copy = value.copy()
    copy[key] = draw(spoilt(value[key]))
    return copy


@pytest.fixture
def unchanged(rig):
    before = rig.state()
    yield
    assert rig.state() == before
    assert "Traceback" not in rig.log


def raw(rig, request):
    """The status of a request that no client library would send."""
    with socket.create_connection(rig.rest, 10) as connection:
        connection.sendall(request)
        connection.shutdown(socket.SHUT_WR)
        return int(connection.makefile("rb").read().split()[1])


@pytest.mark.parametrize(
    "header",
    [
        ("Origin", "http://example.test"),
        ("Origin", "null"),
        ("Origin", "http://127.0.0.1:1"),
        ("Origin", "http://["),
        ("Host", "example.test"),
        ("Host", "localhost.example.test"),
        ("Host", "["),
    ],
)
def test_another_web_page_is_refused(rig, unchanged, header):
    for method, path in ("GET", "/status"), ("POST", "/replan"), ("DELETE", "/chains/default"):
        status, answer = rig.call(method, path, headers=[header])
        assert status == 403
        assert header[0] in answer["error"]


@pytest.mark.parametrize("host", ["localhost:9", "127.0.0.1:9", "[::1]:9"])
def test_its_own_page_is_served_even_through_a_tunnel(rig, host):
    assert rig.call("GET", "/status", headers={"Host": host, "Origin": f"http://{host}"})[0] == 200


@pytest.mark.parametrize("chunked", [False, True])
def test_the_size_of_a_body_is_limited(rig, unchanged, chunked):
    def post(size):
        body = DRY.ljust(size)
        return rig.call("POST", "/replan", [body[:5], body[5:]] if chunked else body)

    status, decision = post(MAX_BODY)
    assert (status, decision["id"]) == (200, None)
    assert post(MAX_BODY + 1) == (413, {"error": f"the body is larger than {MAX_BODY} bytes"})


@pytest.mark.parametrize("depth", [MAX_NESTING + 1, 100_000])
def test_nesting_is_limited(rig, unchanged, depth):
    for request in SOUND:
        status, answer = rig.call(*request, "[" * depth + "]" * depth)
        assert status == 400
        assert "nested" in answer["error"]


@pytest.mark.parametrize(
    "rest",
    [
        b"Content-Length: -1\r\n\r\n{}",
        b"Content-Length: x\r\n\r\n{}",
        b"Content-Length: 50\r\n\r\n{}",
        b"Content-Length: 99999999999999999999\r\n\r\n{}",
        b"Transfer-Encoding: chunked\r\n\r\nzz\r\n{}\r\n0\r\n\r\n",
        b"Transfer-Encoding: chunked\r\n\r\n-5\r\n{}\r\n0\r\n\r\n",
        b"Transfer-Encoding: chunked\r\n\r\n50\r\n{}",
        b"Transfer-Encoding: chunked\r\n\r\n2\r\n{}\r\n",
        b"Transfer-Encoding: gzip\r\n\r\n{}",
    ],
)
def test_a_badly_framed_body_is_refused(rig, unchanged, rest):
    assert 400 <= raw(rig, b"POST /api/v1/replan HTTP/1.1\r\nHost: localhost\r\n" + rest) < 500


@pytest.mark.parametrize("request_", SOUND)
def test_malformed_bodies_are_refused(rig, unchanged, request_):
    sound = json.dumps(SOUND[request_]).encode()
    cut = st.integers(1, len(sound) - 1).map(lambda size: sound[:size])
    noise = st.binary().map(lambda data: b"\xff" + data)

    @settings(max_examples=200)
    @given(spoilt(SOUND[request_]).map(json.dumps) | cut | noise)
    def check(body):
        status, answer = rig.call(*request_, body)
        assert status == 400, answer
        assert answer["error"]

    check()


def test_malformed_paths_and_queries_get_an_answer(rig, unchanged):
    keys = st.sampled_from(["src", "dst", "protocol", "src_port", "dst_port", "before"]) | text
    values = st.sampled_from(["10.0.0.1", "10.0.0.0/8", "tcp", "\u0663", "9" * 5000, "1-0"]) | text

    @settings(max_examples=400)
    @given(
        st.sampled_from(["GET", "GET", "PUT", "POST", "DELETE", "PATCH"]),
        st.sampled_from([*READS, "/trace", "/pins", "/replan", "/chains/", "/"]),
        st.just("") | text,
        st.dictionaries(keys, values, max_size=3),
    )
    def check(method, route, tail, query):
        query = urlencode({"src": "10.0.0.1", "dst": "10.0.0.3", **query}, errors="surrogatepass")
        path = f"{route}{quote(tail, errors='surrogatepass')}?{query}"
        assume(len(path) < 8000)  # the web server itself refuses more
        status, answer = rig.call(method, path, b"[]")
        assert status < 500, answer

    check()


def test_concurrent_changes_take_turns(rig):
    homes = [["s1", "s2", "s3"], ["s4", "s5", "s1"], ["s2", "s3", "s4"], ["s5", "s1", "s2"]]
    rig.move(["s3", "s4", "s5"])
    with ThreadPoolExecutor(len(homes)) as pool:
        decisions = sorted(pool.map(rig.move, homes), key=lambda decision: decision["id"])
    at = ["s3", "s4", "s5"]
    for decision in decisions:  # each starts from where the one before ended
        assert [move["from"] for move in decision["moves"]] == at
        at = [move["to"] for move in decision["moves"]]
    assert rig.switches() == at


def test_history_is_bounded_and_holds_push_no_move_out(rig):
    def decisions():
        return rig.api.get("/decisions")["decisions"]

    moves = [each for each in decisions() if each["action"] != "hold"]
    for _ in range(HISTORY + 5):
        last = rig.api.request("POST", "/replan")["id"]
    holds = HISTORY - len(moves)
    assert [each["id"] for each in decisions()[:holds]] == list(range(last, last - holds, -1))
    assert moves and decisions()[holds:] == moves


def test_a_long_query_is_refused_in_json(rig):
    answer = rig.call("GET", "/trace?src=" + "1" * 20_000)
    assert answer == (414, {"error": "the query is longer than 8192 bytes"})
