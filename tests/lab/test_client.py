import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from ppdc_controller.api.client import Client
from ppdc_controller.lab.controller import free_ports
from ppdc_controller.model.errors import InputError, UnavailableError

ANSWERS = {
    "/api/v1/trace?src=a+b": (200, b'{"cost": 4}'),
    "/api/v1/wrong": (400, b'{"error": "no such switch"}'),
    "/api/v1/early": (503, b'{"error": "not ready"}'),
    "/api/v1/foreign": (404, b"<html>"),
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        status, body = ANSWERS[self.path]
        self.send_response(status)
        self.end_headers()
        self.wfile.write(body)


def test_proxies_are_ignored_and_failures_say_whose_fault_they_are(monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_ports(1)[0]}")
    monkeypatch.setenv("no_proxy", "")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        client = Client(f"http://127.0.0.1:{server.server_port}")
        assert client.get("/trace", src="a b") == {"cost": 4}
        with pytest.raises(InputError, match="no such switch"):
            client.get("/wrong")
        with pytest.raises(UnavailableError, match="not ready"):
            client.get("/early")
        with pytest.raises(UnavailableError, match="answered 404"):
            client.get("/foreign")
        server.shutdown()
    with pytest.raises(UnavailableError, match="no controller answers"):
        client.get("/status")
