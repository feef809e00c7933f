"""An origin server and its clients, on sockets that were opened in test hosts."""

import http.client
import itertools
import random
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from ppdc_controller.agent.system import namespace_of
from ppdc_controller.vnf.timeouts import stretched

SIZE = 3_000_000  # of a slow download
_names = itertools.count()


def content(size):
    return random.Random(size).randbytes(size)


class _Handler(BaseHTTPRequestHandler):
    """The query gives the `size` and the headers. /slow drips until the origin is released."""

    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.server.requests.append((self.client_address[0], self.path, self.headers))
        headers = {"Cache-Control": "max-age=600", **dict(parse_qsl(urlsplit(self.path).query))}
        body = content(int(headers.pop("size", 1000)))
        self._answer(headers, len(body))
        while self.path.startswith("/slow") and not self.server.released.wait(0.05):
            piece = 20_000 if len(body) > self.server.held_back else 0
            self.wfile.write(body[:piece])
            body = body[piece:]
        self.wfile.write(body)

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self._answer({}, len(body))
        self.wfile.write(body)

    def _answer(self, headers, size):
        self.send_response(200)
        for name, value in {**headers, "Content-Length": size}.items():
            if value != "none":
                self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_):
        pass


class Origin(ThreadingHTTPServer):
    held_back = 50_000

    def __init__(self, entered, address, port=80):
        self.address_family = socket.AF_INET6 if ":" in address else socket.AF_INET
        self.requests, self.released = [], threading.Event()
        with entered:
            super().__init__((address, port), _Handler, bind_and_activate=False)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.socket.bind((address, port))
        self.socket.listen(128)
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def handle_error(self, *_):
        """Tests cut connections on purpose."""

    def __exit__(self, *_):
        self.released.set()
        self.shutdown()
        self.socket.close()


class Browser(http.client.HTTPConnection):
    """One connection, which is not opened again in silence."""

    auto_open = False

    def __init__(self, entered, address, port=80, timeout=5):
        super().__init__(address, port, timeout=stretched(timeout))
        with entered:
            self.connect()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def begin(self, path, method="GET", body=None, **headers):
        self.request(method, path, body, {k.replace("_", "-"): v for k, v in headers.items()})
        return self.getresponse()

    def get(self, path, size=1000, **headers):
        """Checks the body, and gives what the cache says that it did."""
        with self.begin(f"{path}{'&' if '?' in path else '?'}size={size}", **headers) as response:
            assert (response.status, response.read()) == (200, content(size))
            return response.getheader("X-Cache")


class Web(ExitStack):
    """h1 fetches from h3, by its own address or by `service`."""

    def __init__(self, lab, service=None):
        super().__init__()
        self._client, self._address = lab.net["h1"].pid, service or lab.ip("h3")
        self.origin = self.enter_context(Origin(namespace_of(lab.net["h3"].pid), lab.ip("h3")))

    def browser(self, timeout=10):
        browser = Browser(namespace_of(self._client), self._address, timeout=timeout)
        return self.enter_context(browser)

    def get(self, path, size=1000):
        with self.browser() as browser:
            return browser.get(path, size)

    @contextmanager
    def busy(self):
        """Opens one connection after another, each of which must get its object."""
        answers, stop = [], threading.Event()

        def fetch():
            while not stop.wait(0.01):
                answers.append(self.get("/busy?Cache-Control=no-store", 20_000))

        with ThreadPoolExecutor(2) as pool:
            clients = [pool.submit(fetch) for _ in range(2)]
            try:
                yield answers
            finally:
                stop.set()
        for client in clients:
            client.result()

    def download(self):
        """Starts one that cannot end before the function that this gives is called."""
        path, browser = f"/slow{next(_names)}", self.browser()
        response = browser.begin(f"{path}?size={SIZE}")
        assert response.getheader("X-Cache") == "MISS"

        def finish():
            self.origin.released.set()
            with browser:
                assert response.read() == content(SIZE)
            return path

        finish.response = response
        return finish
