"""`ppdc.Lab`, as a user's script has it."""

import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import networkx as nx
import pytest

import ppdc_controller as ppdc
from ppdc_controller.lab.system import interfaces, wait_until
from ppdc_controller.model.errors import UnavailableError

CITIES = ["New York", "São Paulo", 7]  # Linux would refuse each of these names
FIREWALL = {"name": "fw", "type": "firewall", "switches": ["São Paulo"]}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    state = tmp_path_factory.mktemp("production") / "state.db"
    config = {"chains": [{"symmetric": True, "vnfs": [FIREWALL]}], "state": str(state)}
    before, handler = interfaces(), signal.getsignal(signal.SIGTERM)
    with ppdc.Lab(nx.cycle_graph(CITIES), config) as lab:
        assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
        server = lab.start("h1", "sleep 600")
        yield lab
    assert interfaces() == before and server.poll() is not None and not state.exists()
    assert signal.getsignal(signal.SIGTERM) == handler
    with pytest.raises(UnavailableError, match="not running"):
        lab.run("h1", "true")


def pings(lab, src, dst):
    return lab.run(src, ["ping", "-c1", "-W0.3", lab.ip(dst)]).returncode == 0


def test_a_topology_without_hosts_gets_them_and_keeps_its_names(lab):
    assert (lab.switches, lab.hosts) == (CITIES, ["h1", "h2", "h3"])
    (vnf,) = lab.request("GET", "/placement")["placement"]
    assert vnf["switch"] == lab.name("São Paulo") == "SaoPaulo"
    assert f" {lab.ip('h3')}/" in lab.run("h3", "ip address").stdout
    wait_until(lambda: pings(lab, "h1", "h3"), "a ping")


def test_threads_share_a_host(lab):
    """Mininet's own `cmd` has one shell a host, and fails an assertion when that is busy."""
    with ThreadPoolExecutor(4) as pool:
        done = pool.map(lambda n: lab.run("h1", f"sleep 0.1; echo {n}; exit {n}"), range(4))
    assert [(each.stdout, each.returncode) for each in done] == [(f"{n}\n", n) for n in range(4)]


def test_a_command_neither_hangs_the_script_nor_outlives_its_timeout(lab, tmp_path):
    assert lab.run("h1", "sleep 600 & echo started", timeout=20).stdout == "started\n"
    with pytest.raises(subprocess.TimeoutExpired):
        lab.run("h1", f"sleep 600 & echo $! > {tmp_path}/pid; wait", timeout=0.5)
    child = Path("/proc", (tmp_path / "pid").read_text().strip())
    wait_until(lambda: not child.exists(), "the child to end")


def test_mistakes_are_named(lab):
    with pytest.raises(ppdc.InputError, match="did you mean 'New York'"):
        lab.move_host("h1", "New Yrok")
    with pytest.raises(ppdc.InputError, match="New York is not a host"):
        lab.run("New York", "true")
    with pytest.raises(ppdc.InputError, match="no link between h1 and h2"):
        lab.set_link("h1", "h2", up=False)
    with pytest.raises(UnavailableError, match="running already"), lab:
        pass


def test_a_moved_host_keeps_its_routes_and_no_longer_needs_its_old_switch(lab):
    assert lab.run("h1", f"ip route add 192.0.2.0/24 via {lab.ip('h2')}").returncode == 0
    lab.set_switch("New York", up=False)
    assert not pings(lab, "h1", "h3")
    lab.move_host("h1", 7)
    wait_until(lambda: pings(lab, "h1", "h3"), "a ping from the new place")
    lab.set_link("h1", 7, up=False)
    assert not pings(lab, "h1", "h3")
    lab.set_link("h1", 7, up=True)
    lab.set_switch("New York", up=True)
    lab.move_host("h1", "New York")
    wait_until(lambda: pings(lab, "h1", "h3"), "a ping from the old place")
    assert "192.0.2.0/24" in lab.run("h1", "ip route").stdout
