"""The manual's nginx recipe, as printed, before a real controller."""

import http.client
import re
import ssl
import subprocess
from pathlib import Path

from ppdc_controller.api.client import Client
from ppdc_controller.lab.controller import free_ports
from tests.support.browser import require_program

MANUAL = Path(__file__).parents[2] / "docs/deploying.md"
CERTIFICATE = (
    "openssl req -x509 -newkey ed25519 -nodes -subj /CN=test -keyout key.pem -out cert.pem "
    "-addext subjectAltName=IP:127.0.0.1"
)


def test_the_manuals_recipe(launch, tmp_path, monkeypatch):
    nginx = require_program("nginx")
    openflow, rest, port = free_ports(3)
    subprocess.run(CERTIFICATE.split(), cwd=tmp_path, check=True, capture_output=True)
    recipe = re.search(r"```nginx\n(.*?)```", MANUAL.read_text(), re.S)[1]
    local = {"8443": f"127.0.0.1:{port}", "8080": str(rest), "/etc/ppdc": str(tmp_path)}
    recipe = re.sub("|".join(local), lambda found: local[found[0]], recipe)
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    (tmp_path / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}\n"
        f"http {{ access_log off; {''.join(f'{k}_temp_path {k};' for k in kinds)} {recipe} }}"
    )
    monkeypatch.setenv("PPDC_TOKEN", "s3cret")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "cert.pem"))
    manager = launch("ppdc_controller", "--ofp-tcp-listen-port", openflow, "--wsapi-port", rest)
    name = f"ppdc.example:{port}"

    def ask(method, path, **headers):
        tls = ssl.create_default_context()
        connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=60, context=tls)
        connection.request(method, path, headers={"Host": name, **headers})
        with connection.getresponse() as response:
            return response

    with subprocess.Popen([nginx, "-p", tmp_path, "-c", "nginx.conf"]) as proxy:
        try:
            manager.until(lambda: ask("GET", "/").status != 502)
            assert ask("GET", "/").status == 200
            refusal = ask("GET", "/api/v1/chains")
            assert refusal.status == 401
            assert refusal.headers["WWW-Authenticate"].startswith("Bearer ")
            for origin, status in (f"https://{name}", 200), ("https://other.example", 403):
                answer = ask("DELETE", "/api/v1/pins", Authorization="Bearer s3cret", Origin=origin)
                assert answer.status == status
            assert Client(f"https://127.0.0.1:{port}").get("/chains")["chains"]
        finally:
            proxy.kill()
