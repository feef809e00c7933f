"""HTTP through a cache, byte by byte: what RFC 9111 asks, and what works without a cache.

The test plays both the client and the origin, so it sees whether a request arrives.
"""

import itertools
import select
import socket
import time
from email.utils import formatdate
from pathlib import Path

import pytest

from ppdc_controller.lab.system import wait_until
from ppdc_controller.vnf.timeouts import stretched
from tests.support.agent_rig import A, B
from tests.support.caches import steer
from tests.support.misses import misses

FRESH = "Cache-Control: max-age=600"
_paths = (f"/object{n}" for n in itertools.count())


def message(*lines, body=b""):
    return "\r\n".join([*lines, "\r\n"]).encode("latin-1") + body


def request(path, *fields, method="GET", body=b""):
    return message(f"{method} {path} HTTP/1.1", "Host: origin", *fields, body=body)


def response(*fields, status="200 OK", body=b"page"):
    return message(f"HTTP/1.1 {status}", f"Content-Length: {len(body)}", *fields, body=body)


def read(link, size):
    """Less only if the stream ends."""
    data = b""
    while len(data) < size and (more := link.recv(size - len(data))):
        data += more
    return data


def read_head(link):
    data = b""
    while not data.endswith(b"\r\n\r\n"):
        data += (more := link.recv(1))
        assert more, data
    return data


def passes(sender, receiver, data):
    sender.sendall(data)
    assert read(receiver, len(data)) == data


class Ends:
    def __init__(self, rig, stack):
        self._rig, self._stack = rig, stack
        self.listener = rig.socket(stack, B, port=80)
        self.listener.listen()

    def client(self):
        (link := self._rig.socket(self._stack, A)).connect((B, 80))
        return link

    def origin(self):
        (link := self._stack.enter_context(self.listener.accept()[0])).settimeout(stretched(5))
        return link

    def call(self, sent):
        """Both ends, once the bytes have reached the origin unchanged."""
        (client := self.client()).sendall(sent)
        origin = self.origin()
        assert read(origin, len(sent)) == sent
        return client, origin

    def fetch(self, sent, answer):
        """What the client gets, and whether the origin was asked."""
        with self.client() as client:
            client.sendall(sent)
            client.shutdown(socket.SHUT_WR)
            asked = self.listener in select.select([client, self.listener], [], [], stretched(5))[0]
            if asked:
                with self.origin() as origin:
                    assert read(origin, len(sent) + 1) == sent
                    origin.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, bytes(8))  # no reset
                    origin.sendall(answer)
            return read(client, 2**20), asked

    def hits(self, path, *fields, answer=None):
        return not self.fetch(request(path, *fields), answer or response(FRESH))[1]

    def stores(self, answer):
        path = next(_paths)
        assert self.fetch(request(path), answer)[0].replace(b"X-Cache: MISS\r\n", b"") == answer
        return self.hits(path)


@pytest.fixture(scope="module")
def cache(shared_agent):
    yield shared_agent.run("shared", type="cache")
    pid = shared_agent.entry("shared")["pid"]
    [log] = Path(f"/proc/{pid}/root/run/ppdc").glob("*/shared/log")
    complaints = log.read_text()
    shared_agent.stop("shared")
    assert not complaints


@pytest.fixture
def ends(rig, cache, stack):
    steer(rig, cache)
    return Ends(rig, stack)


@pytest.mark.parametrize(
    "lines",
    [
        ["Cookie", "Accept-Encoding"],
        ["Accept-Encoding", "cookie", "Origin"],
        ["X_User", "Accept-Encoding"],
        ["Accept,,X-User , Origin"],
    ],
)
def test_a_personal_page_reaches_nobody_else(ends, lines):
    path, vary = next(_paths), [f"Vary: {line}" for line in lines]
    name = next(n for n in ("Cookie", "X_User", "X-User") if n.lower() in str(lines).lower())
    for round_is_first in (True, False):
        for user in ("ann", "bob", "cat"):
            sent = request(path, f"{name}: a=1", f"{name}: {user}", "Accept-Encoding: gzip")
            got, asked = ends.fetch(sent, response(FRESH, *vary, body=user.encode()))
            assert (got[-3:], asked) == (user.encode(), round_is_first)
    assert not ends.hits(path)


def test_what_may_not_be_reused_is_not_stored(ends):
    now = time.time()
    date, old, later = (formatdate(now + shift, usegmt=True) for shift in (0, -3600, 3600))
    for fields in (
        [FRESH, "Vary: Foo, *"],
        [FRESH, "Vary: *", "Vary: Foo"],
        [FRESH, "Vary: Connection"],
        [FRESH, "Vary: " + ", ".join(f"Field-{n}" for n in range(30))],
        [FRESH, "Vary: Accept,", " Cookie"],
        [FRESH, f"Date: {old}"],
        [FRESH, "Date: yesterday"],
        [f"Date: {later}", f"Expires: {later}"],
        [f"Date: {date}", f"Expires: {later.replace('GMT', 'EST')}"],
        [f"Date: {date}", f"Expires: {later.replace('GMT', '+0200')}"],
        [f"Expires: {later}", f"Expires: {old}"],
        [f"Expires: {later}", "Cache-Control: max-age=0"],
        ["Expires: 0"],
        [FRESH, "Cache-Control: PRIVATE"],
        ['Cache-Control: private="X-Name"', FRESH],
        ["Cache-Control: s-maxage=0, max-age=600"],
        [FRESH, "Cache-Control: max-age=0"],
        ["Cache-Control: max-age=-1"],
        ['Cache-Control: note="a, max-age=600"'],
        ["X-Accel-Expires: 600"],
        [FRESH, "Age: 0", "Age: 7200"],
        [FRESH, "Content-Length: 3"],
    ):
        assert not ends.stores(response(*fields)), fields
    for status in ("206 Partial Content", "401 Unauthorized", "500 Oops", "299 New"):
        assert not ends.stores(response(FRESH, status=status)), status
    assert not ends.stores(response(FRESH)[:-1])


def test_ordinary_objects_are_stored(ends):
    date, later = (formatdate(time.time() + shift, usegmt=True) for shift in (-60, 3600))
    for answer in (
        response(FRESH, f"Date: {date}", "Vary: Accept-Encoding"),
        response(f"Date: {date}", f"Expires: {later}"),
        response("Cache-Control: max-age=0, s-maxage=600", "Expires: 0"),
        response("Cache-Control: public,max-age=99999999999999999999"),
        response(FRESH, "Content-Security-Policy: " + "x" * 20_000),
        response(FRESH, body=b""),
        response(FRESH, "Location: /there", status="301 Moved Permanently"),
    ):
        assert ends.stores(answer), answer[:200]
    for path, fields in (
        ("/100%.txt", []),
        ("/" + "u" * 9000, []),
        ("/", ["Cookie: " + "c" * 9000]),
    ):
        assert [ends.hits(path, *fields) for _ in range(2)] == [False, True]


def test_a_hit_has_the_origins_head_and_its_age(ends):
    path, born = next(_paths), int(time.time()) - 100
    fields = FRESH, f"Date: {formatdate(born, usegmt=True)}", "x-accel-redirect: /\xe9", "ETag: x"
    ends.fetch(request(path), response(*fields, "Connection: X-Hop", "X-Hop: 1"))
    got, _ = ends.fetch(request(path), b"")
    assert got in [
        response(*fields, f"Age: {age}", "X-Cache: HIT", "Connection: keep-alive")
        for age in range(100, int(time.time()) - born + 1)
    ]
    assert ends.hits(path, "Cache-Control: max-age=500, min-fresh=100")
    assert not ends.hits(path, "Cache-Control: max-age=50")
    assert not ends.hits(path, "Cache-Control: min-fresh=700")
    got, asked = ends.fetch(request(next(_paths), "Cache-Control: only-if-cached"), b"")
    assert got.startswith(b"HTTP/1.1 504") and not asked


def test_an_object_expires_by_its_date_and_is_replaced(ends):
    path, born = next(_paths), int(time.time()) - 598
    ends.fetch(request(path), response(FRESH, f"Date: {formatdate(born, usegmt=True)}"))
    wait_until(lambda: time.time() > born + 600, "its lifetime to pass")
    assert [ends.hits(path), ends.hits(path)] == [False, True]


def test_conditional_requests(ends):
    path, changed = next(_paths), formatdate(1e9, usegmt=True)
    ends.fetch(request(path), response(FRESH, 'ETag: W/"1"', f"Last-Modified: {changed}", "X: old"))
    for fields, status in (
        (['If-None-Match: "0", "1"'], b"304"),
        ([f"If-Modified-Since: {changed}"], b"304"),
        (['If-None-Match: "2"', f"If-Modified-Since: {changed}"], b"200"),
        ([f"If-Modified-Since: {formatdate(1e9 - 1, usegmt=True)}"], b"200"),
    ):
        got, asked = ends.fetch(request(path, *fields), b"")
        assert (got[9:12], got.endswith(b"page"), asked) == (status, status == b"200", False)

    unchanged = message("HTTP/1.1 304 Not Modified", "X: new")
    got, _ = ends.fetch(request(path, "Cache-Control: no-cache", 'If-None-Match: "1"'), unchanged)
    assert got.startswith(unchanged[:-2])
    assert b"X: new" in ends.fetch(request(path), response(FRESH, "X: new"))[0]

    ends.fetch(request(path := next(_paths)), response("Cache-Control: no-cache", 'ETag: "1"'))
    assert ends.fetch(request(path, 'If-None-Match: "1"'), unchanged)[0].startswith(unchanged[:-2])


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE", "PATCH", "M-SEARCH"])
def test_an_unsafe_method_invalidates_every_variant(ends, method):
    path, made, other, varied = *itertools.islice(_paths, 3), response(FRESH, "Vary: Accept")

    def hits():
        wanted = (path, "a"), (path, "b"), (made, "a"), (other, "a")
        return [ends.hits(each, f"Accept: {kind}", answer=varied) for each, kind in wanted]

    hits()
    change = message(f"{method} {path} HTTP/1.1", "Host: ORIGIN:80", "Content-Length: 1", body=b"x")
    ends.fetch(change, response(status="403 Forbidden"))
    assert hits() == [True] * 4
    named = f"Location: {made[1:]}", f"Content-Location: http://elsewhere{other}"
    ends.fetch(change, response(*named, status="201 Created"))
    assert hits() == [False, False, False, True]
    assert hits() == [True] * 4


def test_a_download_that_a_change_overtakes_is_not_reused(ends):
    client, origin = ends.call(request(path := next(_paths)))
    origin.sendall(response(FRESH)[:-2])
    read_head(client)
    ends.fetch(request(path, method="DELETE"), response())
    origin.sendall(b"ge")
    assert read(client, 4) == b"page" and not ends.hits(path)


def test_a_body_that_the_origin_takes_for_a_request_poisons_nothing(ends):
    hidden, path = request("/other"), next(_paths)
    client, origin = ends.call(request("/", f"Content-Length: {len(hidden)}", body=hidden))
    passes(origin, client, response())
    client.sendall(request(path))
    assert read_head(ends.origin()) == request(path) and origin.recv(1) == b""


CHUNKS = b"3;note\r\nabc\r\n0\r\nSum: 1\r\n\r\n"
EXCHANGES = {
    "long URL": (request("/" + "u" * 100_000), response()),
    "long head": (request("/long"), response("X: " + "x" * 300_000)),
    "no host": (message("GET /old HTTP/1.0"), message("HTTP/1.0 200 OK", body=b"to the end")),
    "no head": (b"GET /older\r\n", b"page"),
    "bare line feeds": (b"GET /bare HTTP/1.1\nHost: a\n\n", b"HTTP/1.1 204\nX: 1\n\n"),
    "space in the path": (request("/a b"), response()),
    "trace": (request("/", method="TRACE"), response()),
    "options": (request("*", method="OPTIONS"), response()),
    "proxy": (request("http://elsewhere/../x"), response()),
    "trailers": (
        request("/", "Transfer-Encoding: chunked", method="POST", body=CHUNKS),
        message("HTTP/1.1 200 OK", "Transfer-Encoding: gzip, chunked", body=CHUNKS),
    ),
    "bad chunks": (
        request("/", "Transfer-Encoding: chunked", method="POST", body=b"zz\r\n"),
        message("HTTP/1.1 400 Bad", "Transfer-Encoding: chunked", body=b"zz\r\n"),
    ),
    "early hints": (request("/hints"), message("HTTP/1.1 103 Hints", "Link: </a>") + response()),
    "no answer": (request("/silent"), b""),
}


@pytest.mark.parametrize(("sent", "answer"), EXCHANGES.values(), ids=EXCHANGES)
def test_an_exchange_passes_unchanged_from_a_client_that_half_closes(ends, sent, answer):
    got, asked = ends.fetch(sent, answer)
    assert asked and got.replace(b"X-Cache: MISS\r\n", b"").replace(b"\n\r\n", b"\n\n") == (
        answer.replace(b"\n\r\n", b"\n\n")
    )


@pytest.mark.parametrize(
    ("sent", "answer"),
    [
        (request("/", "Upgrade: websocket", "Connection: Upgrade"), message("HTTP/1.1 101 OK")),
        (request("host:22", method="CONNECT"), message("HTTP/1.1 200 OK")),
        (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", b"\0\0\0\4"),
        (b"\x16\3\1", b"\x16\3\3"),
    ],
    ids=["websocket", "connect", "http2", "tls"],
)
def test_another_protocol_is_relayed(ends, sent, answer):
    client, origin = ends.call(sent)
    passes(origin, client, answer)
    passes(client, origin, b"there")
    passes(origin, client, b"back")


@pytest.mark.parametrize("fields", [[], ["Content-Length: 100", FRESH]])
def test_events_that_are_not_chunked_pass_at_once(ends, fields):
    client, origin = ends.call(request(next(_paths)))
    origin.sendall(message("HTTP/1.1 200 OK", "Content-Type: text/event-stream", *fields))
    read_head(client)
    for event in (b"data: 1\n\n", b"data: 2\n\n"):
        passes(origin, client, event)


def test_the_origin_decides_whether_an_upload_continues(ends):
    head = request("/", "Expect: 100-continue", "Content-Length: 4", method="PUT")
    client, origin = ends.call(head)
    passes(origin, client, message("HTTP/1.1 100 Continue"))
    passes(client, origin, b"body")
    passes(origin, client, response())
    passes(client, origin, head)
    passes(origin, client, response("Connection: close", status="413 Too Large"))
    origin.shutdown(socket.SHUT_WR)
    assert client.recv(1) == b""


def test_a_login_that_is_bound_to_its_connection_works_and_stays_private(ends):
    public, personal = next(_paths), next(_paths)
    ends.hits(public)
    client, origin = ends.call(request("/", "Authorization: NTLM one"))
    passes(origin, client, response("WWW-Authenticate: NTLM two", status="401 Unauthorized"))
    for sent in (request("/", "Authorization: NTLM three"), request(personal), request(public)):
        passes(client, origin, sent)
        passes(origin, client, response(FRESH))
    assert not ends.hits(personal)


def test_pipelined_requests_are_answered_in_order(ends):
    ends.hits(stored := next(_paths))
    client, origin = ends.call(first := request("/", method="HEAD"))
    client.sendall(b"\r\n" + request(stored) + first)
    passes(origin, client, response()[:-4])
    assert b"HIT" in read_head(client) and read(client, 4) == b"page"
    assert read_head(origin) == first


def test_a_get_is_repeated_if_the_origin_closes_an_idle_connection_under_it(ends):
    client, origin = ends.call(request("/", method="OPTIONS"))
    passes(origin, client, response())
    passes(client, origin, sent := request("/", "Range: bytes=0-"))
    origin.close()
    origin = ends.origin()
    assert read_head(origin) == sent
    passes(origin, client, response())
    passes(client, origin, request("/", method="POST"))
    origin.shutdown(socket.SHUT_WR)
    assert client.recv(1) == b""


def test_the_origins_closing_of_an_idle_connection_is_passed_on(ends):
    client, origin = ends.call(request("/", method="OPTIONS"))
    passes(origin, client, response())
    origin.shutdown(socket.SHUT_WR)
    assert client.recv(1) == b""


def test_a_reset_reaches_the_other_end(ends):
    client, origin = ends.call(request(next(_paths)))
    client.close()  # the rig's sockets close by a reset
    with pytest.raises(ConnectionResetError):
        origin.recv(1)
    client, origin = ends.call(request(next(_paths)))
    origin.sendall(message("HTTP/1.1 200 OK"))
    read_head(client)
    origin.close()
    with pytest.raises(ConnectionResetError):
        client.recv(1)


def test_an_origin_that_refuses_gives_502(ends):
    ends.listener.close()
    (client := ends.client()).sendall(request(next(_paths)))
    assert read_head(client).startswith(b"HTTP/1.1 502")


def test_more_misses_than_the_cache_has_ports(rig, cache):
    steer(rig, cache)
    hosts = rig.hosts[A].entered, rig.hosts[B].entered
    assert misses(*hosts, B, lambda number: number < 5000) == {"served": 5000}
