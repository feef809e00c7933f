"""An origin server and its clients, on sockets that were opened in test hosts."""

import http.client
import random
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from ppdc_controller.vnf.timeouts import stretched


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
