"""The catalogue's traffic on port 80. An address names the report that a case comes from."""

import errno
import re
import socket

from ppdc_controller.lab.system import wait_until
from tests.catalogue.case import case, read
from tests.catalogue.servers import BANNER, FILE, SMALL, websocket_accept
from tests.catalogue.traffic import echoes, refused


def request(call, path, *headers, method="GET"):
    lines = f"{method} {path}?{call.number} HTTP/1.1", f"Host: {call.address}", *headers
    return "\r\n".join([*lines, "", ""]).encode()


def body(call, message):
    link = call.connect()
    link.sendall(message)
    return read(link).partition(b"\r\n\r\n")[2]


@case("the server sees the client's address")
def client_address(call):
    assert call.curl(call.url("/client")).decode() == call.testbed.address("client")


@case("the client's source port")
def client_port(call):
    seen, own = call.curl("-w %{local_port}", call.url("/port")).split()
    assert seen == own, (seen, own)


@case("an address is one server")
def server_address(call):
    assert call.curl(call.url("/server")).decode() == call.address


@case("every GET reaches the server")
def repeated_get(call):
    answers = [body(call, request(call, "/unique", "Connection: close")) for _ in range(4)]
    assert len(set(answers)) == 4, answers


@case("downloads")
def downloads(call):
    assert call.curl(call.url("/file"), call.url("/file")) == FILE * 2


@case("a download over IPv6", to="server6")
def download_over_ipv6(call):
    assert call.curl(f"http://[{call.address}]/file?{call.number}") == FILE


# https://github.com/ovn-kubernetes/ovn-kubernetes/pull/3762
@case("a download over a narrow link", source="remote")
def narrow_link(call):
    assert call.curl(call.url("/file")) == FILE


@case("a compressed, chunked download")
def compressed(call):
    assert call.curl("--compressed", call.url("/gzip")) == FILE
    assert call.curl(call.url("/gzip")) == FILE


@case("HEAD")
def head(call):
    assert b"Content-Length: 3000" in call.curl("--head", call.url("/small"))
    assert call.curl(call.url("/small")) == SMALL


@case("ranges")
def ranges(call):
    for _ in range(2):  # before the whole is known, and after
        assert call.curl("--range", "100-199", call.url("/small")) == SMALL[100:200]
        assert call.curl(call.url("/small")) == SMALL


@case("a conditional GET")
def conditional(call):
    for url in map(call.url, ("/small", "/no-cache")):
        tag = re.search(r"ETag: (.*)\r", call.curl("-i", url).decode("latin-1"))[1]
        assert call.curl(f"-HIf-None-Match: {tag}", "-w%{http_code}", url) == b"304", url


@case("Expect: 100-continue")
def expect_continue(call):
    link, headers = call.connect(), ("Expect: 100-continue", "Content-Length: 3000")
    link.sendall(request(call, f"/dav/{call.number}", *headers, method="PUT"))
    assert read(link, b"\r\n\r\n").startswith(b"HTTP/1.1 100")
    link.sendall(SMALL)
    assert read(link, b"\r\n\r\n").startswith(b"HTTP/1.1 201")


@case("an upload that is refused before its body")
def refused_upload(call):
    link, headers = call.connect(), ("Expect: 100-continue", "Content-Length: 9000000")
    link.sendall(request(call, f"/dav/{call.number}", *headers, method="PUT"))
    answer = read(link, b"\r\n\r\n")
    assert answer.startswith(b"HTTP/1.1 413"), answer[:30]


@case("a chunked upload")
def chunked_upload(call):
    call.curl("-T-", call.url(f"/dav/{call.number}"), stdin=FILE)
    assert (call.testbed.folder / f"files/dav/{call.number}").read_bytes() == FILE


@case("a GET after a PUT")
def get_after_put(call):
    url = call.url(f"/dav/{call.number}")
    for content in (b"old", b"newer"):
        call.curl("-T-", url, stdin=content)
        assert call.curl(url) == content


@case("personal pages")
def personal(call):
    for user in ("user=1", "user=2"):
        assert call.curl("--cookie", user, call.url("/personal")).decode() == user


@case("answers that no cache may use again")
def not_reusable(call):
    for path in ("/ever-new", "/expired", "/private"):
        first, second = (body(call, request(call, path, "Connection: close")) for _ in range(2))
        assert first != second, path


@case("pipelining")
def pipelining(call):
    requests = request(call, "/small") * 2 + request(call, "/small", "Connection: close")
    assert body(call, requests).count(SMALL) == 3


@case("HTTP/1.0 without Host")
def no_host(call):
    assert body(call, b"GET /small HTTP/1.0\r\n\r\n") == SMALL


@case("a URL and headers as they were written")
def verbatim(call):
    path, headers = "/headers//a/../%7eb%2Fc", ("Connection: close", "X_Snake_Case: kept")
    answer = body(call, request(call, path, *headers)).decode()
    assert answer == f"{call.address} kept {path}?{call.number}", answer


@case("a large cookie and URL")
def large_request(call):
    assert call.curl(f"-HCookie: a={'x' * 9000}", call.url("/small") + "x" * 9000) == SMALL


@case("a large response header")
def large_response(call):
    assert call.curl("-i", call.url("/large-header")).count(b"x") >= 20_000


@case("a half-closed HTTP request")
def half_closed(call):
    link = call.connect()
    link.sendall(request(call, "/small", "Connection: close"))
    link.shutdown(socket.SHUT_WR)
    assert read(link).endswith(SMALL), "no answer"


@case("server-sent events")
def events(call):
    link = call.connect()
    link.sendall(request(call, "/app/events", "Accept: text/event-stream"))
    assert b"data: first" in read(link, b"data: first")


# https://github.com/apache/trafficserver/issues/2650: Firefox names two options in Connection.
@case("WebSocket")
def websocket(call):
    link, key = call.connect(), "Y2F0YWxvZ3VlLWNsaWVudA=="
    upgrade = "Connection: keep-alive, Upgrade", "Upgrade: websocket", "Sec-WebSocket-Version: 13"
    link.sendall(request(call, "/app/socket", *upgrade, f"Sec-WebSocket-Key: {key}"))
    assert websocket_accept(key.encode()) in read(link, b"\r\n\r\n")
    echoes(link, b"\x81\x82\0\0\0\0hi")


@case("a login that is bound to its connection")
def bound_login(call):
    url = call.url("/connection")
    first, second = call.curl("-HAuthorization: NTLM TlRMTVNTUAAB", "-w\n", url, url).split()
    assert first == second, "the server saw two connections"


# https://github.com/Start9Labs/start-technologies/issues/3731
@case("a server that closes an idle connection")
def idle_connection(call):
    assert body(call, request(call, "/impatient")) == b"done"


@case("a client port that is used again at once")
def port_reuse(call):
    def connects(link):
        try:
            return call.connect(link)
        except OSError as error:  # the last connection still waits for its final ACK
            if error.errno != errno.EADDRNOTAVAIL:
                raise

    for _ in range(4):
        with call.socket() as link:
            link.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            link.bind(("", call.number))
            wait_until(lambda link=link: connects(link), "the port to be free")
            link.sendall(request(call, "/client", "Connection: close"))
            assert read(link).startswith(b"HTTP/1.1 200")


@case("a server calls its own service", source="server")
def hairpin(call):
    for _ in range(6):  # twice round the backends
        assert body(call, request(call, "/small", "Connection: close")) == SMALL


@case("another protocol on an HTTP port", to="appliance")
def not_http(call):
    link = call.connect()
    link.sendall(b"SSH-2.0-client\r\n")
    assert read(link, b"client\r\n") == BANNER + b"SSH-2.0-client\r\n"


@case("a server that speaks first on an HTTP port", to="appliance")
def server_first(call):
    link = call.connect()
    assert read(link, b"\n") == BANNER
    echoes(link)


@case("a closed HTTP port", to="printer")
def closed_port(call):
    refused(call.connect)
