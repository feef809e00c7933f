"""`mn --nat`, with an outside host in a namespace of its own."""

import subprocess
from contextlib import ExitStack

from ppdc_controller.agent.system import run
from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.openvswitch import open_vswitch
from tests.support.network import Controller

# Left alone, mn edits /etc/network/interfaces, restarts NetworkManager, and may run `mn -c`.
CONTAINED = """
import mininet.nodelib
mininet.nodelib.open = lambda _, *mode: open("interfaces", *mode)
mininet.nodelib.NAT.cmd = lambda self, *words: (
    "" if words[0].startswith("service") else mininet.node.Node.cmd(self, *words)
)
def cleanup(): pass
"""
OUTSIDE = """
ip link add uplink type veth peer eth0 netns outside
ip address add 192.0.2.1/24 dev uplink
ip link set uplink up
ip -n outside address add 192.0.2.2/24 dev eth0
ip -n outside link set eth0 up
"""


def test_hosts_reach_the_outside(tmp_path):
    (tmp_path / "contained.py").write_text(CONTAINED)
    (tmp_path / "interfaces").touch()
    command = ["mn", "--custom=contained.py", "--topo=linear,3", "--controller=remote", "--nat"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with ExitStack() as stack:
        run("iptables", "--version")  # mn does not say if it is missing
        run("ip", "netns", "add", "outside")
        stack.callback(run, "ip", "netns", "delete", "outside")
        run("sh", "-ec", OUTSIDE)
        stack.callback(run, "ip", "link", "delete", "uplink")
        if stack.enter_context(open_vswitch()).datapath == "user":
            command += ["--switch", "ovs,datapath=user"]
        controller = stack.enter_context(Controller(tmp_path, {}))
        mn = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, text=True, **pipes))
        wait_ready(controller.api, 30, switches=3, links=2)
        pings = "".join(f"h{n} ping -nq -c3 -i0.1 -W5 192.0.2.2\n" for n in (1, 2, 3))
        output, _ = mn.communicate(pings, timeout=60)
    assert output.count("3 packets transmitted, 3 received, 0%") == 3, output
