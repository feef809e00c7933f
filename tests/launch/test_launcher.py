"""The real `ryu-manager` command, judged by its sockets, output and exit status."""

import http.client
import os
import re
import signal
import socket
import ssl
import subprocess
from pathlib import Path

import pytest

from tests.support.osken import manager_command

ROOT = Path(__file__).parents[2]
HELLO_1_3 = (4, 0)

needs_root = pytest.mark.skipif(
    os.geteuid() != 0 and os.environ.get("CI") != "true", reason="a network namespace needs root"
)


def ours(ports):
    return "ppdc_controller", "--ofp-tcp-listen-port", ports[0], "--wsapi-port", ports[1]


def get(port, path):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    connection.request("GET", path)
    with connection.getresponse() as response:
        return response.status


def write_app(folder, start):
    (folder / "other.py").write_text(
        "import threading\n"
        "from ppdc_controller.model.errors import UnavailableError\n"
        "from ppdc_controller.openflow import framework\n"
        "class Other(framework.App):\n"
        "    def start(self):\n"
        "        super().start()\n"
        f"        {start}\n"
    )
    return "other.py"


def test_ryu_did_not_replace_our_command():
    assert "ppdc_controller.openflow.launcher" in Path(manager_command("ryu")[0]).read_text()


@needs_root
def test_app_name_alone_listens_on_loopback_from_the_project_root(launch, framework):
    manager = launch("ppdc_controller", framework=framework, cwd=ROOT, own_network=True)
    manager.until(lambda: re.search("instantiating app .*OFPHandler", manager.log))
    assert manager.listening() == {"127.0.0.1:6653", "127.0.0.1:6633", "127.0.0.1:8080"}
    assert {"ryu": "on Ryu 4.34", "os-ken": "on os-ken 3."}[framework] in manager.log
    assert "--ofp-listen-host 0.0.0.0" in manager.log
    assert "--wsapi-host 0.0.0.0" in manager.log


@needs_root
def test_flags_open_the_listeners(launch, framework):
    flags = "--ofp-listen-host", "0.0.0.0", "--wsapi-host", "0.0.0.0"
    manager = launch("ppdc_controller/", *flags, framework=framework, own_network=True)
    manager.until(lambda: "REST on" in manager.log)
    assert manager.listening() == {"0.0.0.0:6653", "0.0.0.0:6633", "0.0.0.0:8080"}


@needs_root
def test_other_apps_keep_ryus_defaults(launch):
    manager = launch("ryu.app.ofctl_rest", own_network=True)
    manager.until(lambda: "OFPHandler" in manager.log and len(manager.listening()) == 3)
    assert manager.listening() == {"0.0.0.0:6653", "0.0.0.0:6633", "0.0.0.0:8080"}
    assert "ppdc_controller" not in manager.log


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=lambda each: each.name)
def test_serves_from_any_folder_and_stops_cleanly(launch, framework, ports, stop):
    manager = launch(*ours(ports), framework=framework)
    assert manager.greeting(ports[0]) == HELLO_1_3
    assert get(ports[1], "/api/v1/status") == 200
    manager.process.send_signal(stop)
    assert manager.exit_status() == 0
    # A traceback or a deprecation warning would be a line without a time.
    assert all(re.match(r"[\d-]+ \d\d:\d\d:\d\d ", line) for line in manager.log.splitlines())


def test_no_deprecation_is_shown(launch, framework, ports, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONWARNINGS", "default")
    warn = "__import__('warnings').warn"
    other = write_app(tmp_path, f"{warn}('pkg_resources is deprecated'); {warn}('a real fault')")
    manager = launch(other, *ours(ports), framework=framework)
    manager.until(lambda: "UserWarning: a real fault" in manager.log)
    assert get(ports[1], "/api/v1/status") == 200
    assert not re.search("DeprecationWarning|Warning: .*deprecat", manager.log), manager.log


def test_second_controller_is_refused_but_a_restart_binds(launch, framework, ports):
    first = launch(*ours(ports), framework=framework)
    assert first.greeting(ports[0]) == HELLO_1_3
    refusal = launch(*ours(ports), framework=framework).refusal()
    assert f"OpenFlow on 127.0.0.1:{ports[0]}: the port is in use" in refusal

    with socket.create_connection(("127.0.0.1", ports[0])) as switch:
        switch.recv(8)
        first.process.kill()
        first.exit_status()
        assert launch(*ours(ports), framework=framework).greeting(ports[0]) == HELLO_1_3


def test_rest_port_in_use(launch, ports):
    with socket.create_server(("127.0.0.1", ports[1]), reuse_port=True):
        assert "--wsapi-port" in launch(*ours(ports)).refusal()


def test_bad_configuration(launch, framework, ports, tmp_path):
    (tmp_path / "bad.yaml").write_text("planner:\n  perod: 1s\n")
    refusal = launch(*ours(ports), "--ppdc-config", "bad.yaml", framework=framework).refusal()
    assert "bad.yaml:2: planner.perod: unknown key; did you mean 'period'?" in refusal


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--wsapi-port 70000", "between 0 and 65535"),
        ("--log-file absent/log", "absent/log: No such file"),
        ("--ctl-cert cert.pem", "needs both"),
        ("--ctl-cert cert.pem --ctl-privkey key.pem", "cannot load cert.pem"),
    ],
)
def test_bad_flag(launch, ports, flags, words):
    assert words in launch(*ours(ports), *flags.split()).refusal()


def test_app_that_cannot_start_gives_one_message(launch, ports, tmp_path):
    other = write_app(tmp_path, "raise UnavailableError('no room')")
    manager = launch(other, *ours(ports))
    assert manager.exit_status() == 2
    assert manager.log.endswith("ryu-manager: no room\n")
    assert "Traceback" not in manager.log


def test_threads_stay_native(launch, framework, ports, tmp_path):
    other = write_app(tmp_path, "self.logger.info('ids from %s', threading.get_ident.__module__)")
    manager = launch(other, *ours(ports), framework=framework)
    assert manager.until(lambda: re.search(r"ids from (\S+)\n", manager.log))[1] == "_thread"


@needs_root
def test_ofctl_rest_gets_the_next_port(launch):
    manager = launch("ppdc_controller", "ryu.app.ofctl_rest", own_network=True)
    manager.until(lambda: "wsgi starting up on http://127.0.0.1:8081" in manager.log)
    assert {"127.0.0.1:8080", "127.0.0.1:8081"} < manager.listening()


def test_tls_serves_every_certified_switch_and_no_other(launch, framework, ports, tmp_path):
    make = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=test -keyout key.pem -out cert.pem"
    subprocess.run(make.split(), cwd=tmp_path, check=True, capture_output=True)
    manager = launch(
        *("ppdc_controller", "--ofp-ssl-listen-port", ports[0], "--wsapi-port", ports[1]),
        *("--ctl-privkey", "key.pem", "--ctl-cert", "cert.pem", "--ca-certs", "cert.pem"),
        framework=framework,
    )
    switch = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    switch.check_hostname = False
    switch.load_verify_locations(tmp_path / "cert.pem")
    with pytest.raises((ssl.SSLError, ConnectionError)):
        manager.greeting(ports[0], switch)
    switch.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")
    assert [manager.greeting(ports[0], switch) for _ in range(2)] == [HELLO_1_3] * 2
    assert "Traceback" not in manager.log


@pytest.mark.parametrize("command", ["ryu run", "python -m ryu.cmd.manager"])
def test_the_manual_explains_ryus_other_commands(command):
    program, *arguments = command.split()
    program = Path(manager_command("ryu")[0]).with_name(program)
    done = subprocess.run([program, *arguments, "--help"], capture_output=True, text=True)
    assert done.returncode, "it starts now, so the manual is out of date"
    paragraphs = (ROOT / "docs/reference/platforms.md").read_text().split("\n\n")
    (advice,) = (text for text in paragraphs if f"`{command}`" in text)
    assert "`ryu-manager`" in advice
    assert any(name in advice and name in done.stderr for name in ("ALREADY_HANDLED", "distutils"))
