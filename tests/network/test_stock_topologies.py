"""Mininet's own topologies, under a controller that has been told nothing."""

import re
import subprocess

import pytest

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.openvswitch import open_vswitch
from tests.support.network import Controller


@pytest.fixture(scope="module")
def ovs():
    with open_vswitch() as ovs:
        yield ovs


@pytest.mark.parametrize(
    ("topology", "switches", "links", "hosts"),
    [
        ("minimal", 1, 0, 2),
        pytest.param("single,3", 1, 0, 3, marks=pytest.mark.long),
        pytest.param("reversed,3", 1, 0, 3, marks=pytest.mark.long),
        pytest.param("linear,2", 2, 1, 2, marks=pytest.mark.long),
        ("tree,2,2", 3, 2, 4),
        pytest.param("torus,3,3", 9, 18, 9, marks=pytest.mark.long),
    ],
)
def test_every_host_reaches_every_other(ovs, tmp_path, topology, switches, links, hosts):
    # On any exception mn would otherwise run `mn -c`, which deletes other people's files in /tmp.
    (tmp_path / "no_cleanup.py").write_text("def cleanup(): pass\n")
    command = ["mn", "--custom", "no_cleanup.py", "--topo", topology, "--controller", "remote"]
    if ovs.datapath == "user":
        command += ["--switch", "ovs,datapath=user"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with (
        Controller(tmp_path, {}) as controller,
        subprocess.Popen(command, cwd=tmp_path, text=True, **pipes) as mn,
    ):
        wait_ready(controller.api, 30, switches=switches, links=links)
        log = controller.log
        output, _ = mn.communicate("pingall 5\n", timeout=90)
    pairs = hosts * (hosts - 1)
    assert f"({pairs}/{pairs} received)" in output, output
    assert bool(re.search("the default chain's VNFs share s", log)) == (switches < 3)
