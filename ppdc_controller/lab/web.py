"""A web server with one cacheable page on a lab host, and clients that keep fetching it."""

import os
import socket
import threading
import time
from contextlib import suppress
from http.client import HTTPConnection, HTTPException
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.vnf.timeouts import stretched

PORT = 80


class OriginServer:
    """`served` counts the requests that reached it."""

    def __init__(self, lab: EmulatedNetwork, host: str, size: int) -> None:
        self.host, self.ip, self.page, self.served = host, lab.ip(host), os.urandom(size), 0
        origin = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                origin.served += 1
                with suppress(OSError):  # the client notices
                    self.send_response(200)
                    self.send_header("Cache-Control", "public, max-age=86400")
                    self.send_header("Content-Length", str(size))
                    self.end_headers()
                    self.wfile.write(origin.page)

            def log_message(self, *_: Any) -> None:
                pass

        self._server = ThreadingHTTPServer((self.ip, PORT), Handler, bind_and_activate=False)
        self._server.socket.close()
        self._server.socket = lab.open_socket(host, socket.SOCK_STREAM)
        self._server.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._server.socket.bind((self.ip, PORT))
        self._server.server_activate()
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()

    def __enter__(self) -> "OriginServer":
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._server.server_close()


class Fetches:
    """Fetches the page every `interval` seconds, on a new connection each time, until stopped."""

    def __init__(
        self, lab: EmulatedNetwork, client: str, origin: OriginServer, interval: float
    ) -> None:
        self.client = client
        self.seconds: list[float] = []  # of each fetch that arrived intact
        self.failures: list[str] = []
        self._lab, self._origin, self._interval = lab, origin, interval
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __enter__(self) -> "Fetches":
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()

    def _run(self) -> None:
        due = time.monotonic()
        while not self._stopping.wait(max(0.0, due - time.monotonic())):
            started = time.monotonic()
            try:
                if self._fetch() != self._origin.page:
                    raise HTTPException("the page differs")
                self.seconds.append(time.monotonic() - started)
            except (OSError, HTTPException) as error:
                self.failures.append(f"{self.client}: {error}")
            due = started + self._interval

    def _fetch(self) -> bytes:
        connection = HTTPConnection(self._origin.ip, PORT)
        with self._lab.open_socket(self.client, socket.SOCK_STREAM) as link:
            link.settimeout(stretched(20))
            link.connect((self._origin.ip, PORT))
            connection.sock = link
            connection.request("GET", "/page")
            with connection.getresponse() as response:
                return response.read()
