"""What a user types: stock `mn`, `ppdc lab` and `ppdc demo`, each with a real controller."""

import re
import subprocess

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.openvswitch import open_vswitch
from ppdc_controller.lab.system import interfaces
from tests.support.network import PPDC, Controller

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
            [PPDC, "lab", "--topology", "leafspine:2,2,2"], input=commands, timeout=90, **MERGED
        )
    assert done.returncode == 0, done.stdout
    for expected in ("controller is ready", "1 received", "(12/12 received)", "bits/sec"):
        assert expected in done.stdout


def test_the_demo_tells_its_story_and_cleans_up():
    before = interfaces()
    done = subprocess.run([PPDC, "demo"], timeout=300, **MERGED)
    assert done.returncode == 0, done.stdout
    paths = re.findall(r"path \w+: .*\[f1\].*\[f2\].*\[f3\].* \((\d+) hops\)", done.stdout)
    hops = [int(count) for count in paths]
    assert len(hops) == 4 and hops[1] < hops[0] and hops[3] < hops[2], done.stdout
    assert len(re.findall(r"log: decision \d+", done.stdout)) == 3
    assert re.search(r"[1-9]\d+ packets sent, 0 lost, 0 duplicated", done.stdout)
    assert interfaces() == before
