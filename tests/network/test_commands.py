"""What a user types: stock `mn`, `ppdc lab` and `ppdc demo`, each with a real controller."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import networkx as nx
import pytest

from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.openvswitch import open_vswitch
from ppdc_controller.lab.system import interfaces
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.topologies import linear
from ppdc_controller.vnf.client import AgentClient
from tests.support.network import PPDC, Controller
from tests.support.vnfs import configuration, firewall

MERGED = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}


def test_stock_mn_with_static_arp_carries_the_first_ping_and_tcp(tmp_path, pytestconfig):
    # On any exception mn would otherwise run `mn -c`, which deletes other people's files in /tmp.
    (tmp_path / "no_cleanup.py").write_text("def cleanup(): pass\n")
    (tmp_path / "script").write_text(
        "h1 ping -c1 -W5 h16\n"
        "h16 iperf -s >/dev/null &\n"
        "h16 timeout 10 sh -c 'until ss -ltn | grep -q 5001; do sleep 0.1; done'\n"
        "h1 timeout 20 iperf -c h16 -n 5M\n"
    )
    custom = f"{pytestconfig.rootpath}/topologies/fattree.py,no_cleanup.py"
    command = ["mn", "--custom", custom, "--topo", "fattree,4", "--controller", "remote", "--arp"]
    with (
        Controller(tmp_path) as controller,
        open_vswitch(),
        subprocess.Popen(command, cwd=tmp_path, stdin=subprocess.PIPE, **MERGED) as mn,
    ):
        wait_ready(controller.api, switches=20, links=32)
        output, _ = mn.communicate("source script\n", timeout=90)
    assert "1 packets transmitted, 1 received" in output, output
    assert re.search(r"sec +5\.\d+ MBytes", output), output


def test_ppdc_lab_runs_commands_from_standard_input(tmp_path):
    commands = "h1 ping -c1 h4\npingall\npy net.iperf(seconds=0.5)\n"
    with Controller(tmp_path):
        done = subprocess.run(
            [PPDC, "lab", "--topology", "leafspine:2,2,2"],
            cwd=tmp_path,
            input=commands,
            timeout=90,
            **MERGED,
        )
    assert done.returncode == 0, done.stdout
    for expected in ("controller is ready", "1 received", "(12/12 received)", "bits/sec"):
        assert expected in done.stdout


@pytest.mark.long
def test_ppdc_lab_keeps_the_names_of_cities_and_gives_them_hosts(tmp_path):
    nx.write_gml(nx.path_graph(["New York", "Indianapolis", "Kansas City"]), tmp_path / "map.gml")
    commands = "pingall\nsh curl -s --noproxy '*' 127.0.0.1:8080/api/v1/placement\n"
    with Controller(tmp_path):
        command = [PPDC, "lab", "--topology", "map.gml"]
        done = subprocess.run(command, cwd=tmp_path, input=commands, timeout=90, **MERGED)
    for expected in ("New York is NewYork", "h2 on Indianapolis", "(6/6", '"switch":"KansasCity"'):
        assert expected in done.stdout


def test_a_controller_without_root_runs_a_firewall_on_the_agent_of_ppdc_lab(tmp_path):
    # It may read anything, as the interpreter may be in root's home; a socket takes writing.
    read = [f"--{kind}-caps=+dac_read_search" for kind in ("inh", "ambient")]
    user = ["setpriv", "--reuid=65534", "--regid=4242", "--clear-groups", *read]
    config = configuration("run/agent.sock", firewall("fw", 23))
    commands = "".join(
        f"h1 timeout {seconds} bash -c 'echo >/dev/tcp/10.0.0.2/{port}'; echo port {port}: $?\n"
        for port, seconds in ((22, 20), (23, 1))
    )
    with Controller(tmp_path, config, prefix=user):
        done = subprocess.run(
            [PPDC, "lab", "--topology", "linear:2"],
            cwd=tmp_path,
            env={**os.environ, "SUDO_GID": "4242"},
            input=commands,
            timeout=90,
            **MERGED,
        )
    assert "Connection refused" in done.stdout and "port 23: 124" in done.stdout, done.stdout
    assert not (tmp_path / "run").exists()


def test_ppdc_lab_uses_an_agent_that_answers_and_reports_one_that_cannot_start(tmp_path):
    command = [PPDC, "lab", "--topology=linear:1", f"--agent-socket={tmp_path}/run/a.sock"]
    with open_vswitch():
        with AgentProcess(tmp_path / "run/a.sock") as agent:
            done = subprocess.run(command, input="", timeout=90, **MERGED)
            assert "a.sock, already running" in done.stdout
            assert agent.process.poll() is None and agent.socket.exists()
        done = subprocess.run([*command, "--agent-config=no.yaml"], input="", timeout=90, **MERGED)
    [message] = done.stdout.splitlines()
    assert done.returncode == 2 and "no.yaml" in message
    assert not (tmp_path / "run").exists()


def test_a_lab_removes_the_instances_of_an_agent_that_crashed(agent):
    before = interfaces()
    with EmulatedNetwork(linear(1), agent=agent):
        AgentClient(agent.socket).start("orphan", 1, Vnf(name="fw", type="firewall"))
        agent.process.kill()
    assert interfaces() == before and not list(Path("/run/ppdc").glob("*/orphan"))


def test_the_demo_tells_its_story_and_cleans_up():
    before = interfaces()
    done = subprocess.run([PPDC, "demo"], timeout=300, **MERGED)
    assert done.returncode == 0, done.stdout
    # Links that a fetch crosses: two once the cache is next to its clients' switch, and headers.
    links = [
        int(kb) / 200 for kb in re.findall(r"takes \d+ ms .* (\d+) kB on the links", done.stdout)
    ]
    assert len(links) == 4 and max(links[1::2]) < 3 < min(links[::2]), done.stdout
    assert re.search(r"All [1-9]\d+ fetches arrived intact, and 1 of them reached", done.stdout)
    assert len(re.findall(r"log: decision \d+", done.stdout)) == 3
    assert re.search(r"[1-9]\d+ packets sent, 0 lost, 0 duplicated", done.stdout)
    assert (
        len(re.findall(r"log: .* fw s\d+ -> s\d+, cache s\d+ -> .* bytes of state", done.stdout))
        == 2
    )
    assert done.stdout.count("port 23: blocked") == 4
    assert re.search(r"Killing the firewall on (s\d+).*\n.* on (?!\1 )s\d+ has taken", done.stdout)
    assert re.search(r"[1-9][\d,]+ bytes echoed intact", done.stdout)
    assert interfaces() == before


@pytest.mark.long
def test_without_nginx_the_demo_moves_the_firewall_alone_and_names_the_package():
    folders = [Path(PPDC).parent, "/usr/sbin", *os.environ["PATH"].split(":")]
    found = {os.path.realpath(path) for f in folders if (path := shutil.which("nginx", path=f))}
    hide = "".join(f"mount --bind /dev/null {path}; " for path in found)
    command = ["unshare", "--mount", "sh", "-ec", f"{hide}{PPDC} doctor; {PPDC} demo"]
    done = subprocess.run(command, timeout=300, **MERGED)
    assert done.returncode == 0, done.stdout
    assert done.stdout.count("apt-get install nginx-light") == 2 and "scripts/" not in done.stdout
    sizes = [int(kb) for kb in re.findall(r"(\d+) kB on the links", done.stdout)]
    assert len(sizes) == 4 and max(sizes[1::2]) < min(sizes[::2]), done.stdout
    assert len(re.findall(r"log: .* fw s\d+ -> s\d+; .* bytes of state", done.stdout)) == 2
    assert re.search(r"[1-9]\d+ packets sent, 0 lost, 0 duplicated", done.stdout)
