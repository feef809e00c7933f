"""The deploying guide's two machines, each a namespace with its own Open vSwitch and agent."""

import os
import re
import shlex
import socket
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from ppdc_controller.agent.queues import OWN_VSWITCHD, deepen_port_queues
from ppdc_controller.agent.runtime.sandbox import Sandbox
from ppdc_controller.agent.system import batch, disable_offloads, run
from ppdc_controller.api.client import Client
from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.openvswitch import folders, start_daemons
from ppdc_controller.lab.system import environment, spawn, wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.errors import UnavailableError

pytestmark = pytest.mark.long

ROOT = Path(__file__).parents[2]


def recipe():
    """The guide's commands, each with its comment."""
    section = (ROOT / "docs/deploying.md").read_text().partition("### Two machines")[2]
    lines = re.search(r"```sh\n(.*?)```", section, re.S)[1].splitlines()
    return [[part.strip() for part in line.removeprefix("sudo ").split("#")] for line in lines]


class Machines(ExitStack):
    """A and B, joined by `eth0`, with the hosts h1 and h2 behind their `eth1`."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.boxes, self.variables = folder, {}, {}

    def build(self, mtu):
        a, b, *_ = (self._namespace(name) for name in ("A", "B", "h1", "h2"))
        self._cable(a, "eth0", b, mtu)
        for n, name in enumerate("AB", 1):
            self._cable(self.boxes[name], "eth1", self.boxes[f"h{n}"], 1500)
            (ovs := self.folder / name).mkdir()
            self.variables[name] = folders(ovs)
            with self.on(name):
                batch("ip", [f"address add 192.0.2.{n}/24 dev eth0", "link set eth0 up"])
                self.variables[name][OWN_VSWITCHD] = str(start_daemons(self, ovs).pid)

    def plug_hosts_in(self, mtu):
        for host in ("h1", "h2"):
            with self.on(host):
                disable_offloads("eth0")
                address = f"address add {self.ip(host)}/24 dev eth0"
                batch("ip", [address, f"link set eth0 mtu {mtu} up"])

    @contextmanager
    def on(self, name):
        with self.boxes[name].entered(), environment(self.variables.get(name, {})):
            yield

    def ip(self, host):
        return f"10.0.0.{host[1]}"

    def open_socket(self, host, kind=socket.SOCK_DGRAM):
        with self.boxes[host].entered():
            return socket.socket(socket.AF_INET, kind)

    def _namespace(self, name):
        box = self.boxes[name] = Sandbox.create(["sleep", "infinity"], {}, self.folder / "box.log")
        self.callback(box.kill)
        box.release()
        with box.entered():
            run("ip", "link", "set", "lo", "up")
        return box

    def _cable(self, box, name, other, mtu):
        near, far = f"{name} netns {box.pid} mtu {mtu}", f"eth0 netns {other.pid} mtu {mtu}"
        batch("ip", [f"link add {near} type veth peer name {far}"])


def answers(api):
    try:
        return api.get("/status")
    except UnavailableError:
        return None


@pytest.mark.parametrize(("underlay", "hosts"), [(1500, 1446), (1554, 1500)])
def test_a_firewall_moves_between_the_machines_under_traffic(
    tmp_path, monkeypatch, underlay, hosts
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    (tmp_path / "examples").mkdir()
    for file in ROOT.glob("examples/vxlan*"):
        run("cp", str(file), "examples")
    with Machines(tmp_path) as lab, (tmp_path / "log").open("wb") as log:
        lab.callback(lambda: print((tmp_path / "log").read_text()))
        lab.build(underlay)
        for command, comment in recipe():
            with lab.on(re.match(r"on ([AB])", comment)[1]):
                if command.startswith(("ppdc agent", "ryu-manager")):
                    spawn(lab, shlex.split(command), log)
                elif "switch.sh" in command:
                    for _ in range(2):  # it may be run again
                        assert f"at most {hosts}." in run(*shlex.split(command))
                    deepen_port_queues()
                else:
                    run(*shlex.split(command))
        lab.enter_context(lab.boxes["A"].entered())
        api = Client("http://127.0.0.1:8080", 60)
        wait_until(lambda: answers(api), "the controller", 60)
        wait_ready(api, switches=2, links=1)
        lab.plug_hosts_in(hosts)
        with lab.on("h1"):
            ping = ["ping", "-nqc1", "-W1", "-Mdo", f"-s{hosts - 28}", lab.ip("h2")]
            wait_until(lambda: " 1 received" in run(*ping, check=False), "a full-size ping")

        with (
            Connections(lab, "h1", "h2", 20, size=20_000, interval=0.2, churn=10) as tcp,
            Stream(lab, "h1", "h2", 100 * (hosts - 28), hosts - 28) as udp,
        ):
            for switch in ("s1", "s2", "s1", "s2"):
                run("ppdc", "move", "fw", switch)
                [instance] = api.get("/vnfs")["vnfs"]
                assert instance["server"] == f"tls://192.0.2.{switch[1]}:7653"
        assert not tcp.broken and udp.stop()[1:3] == (0, 0)
        with lab.open_socket("h1", socket.SOCK_STREAM) as denied, pytest.raises(TimeoutError):
            denied.settimeout(1)
            denied.connect((lab.ip("h2"), 23))  # h2 would refuse it
        assert not api.get("/status")["warnings"]
        for machine in "AB":
            with lab.on(machine):
                snmp = Path("/proc/thread-self/net/snmp").read_text().splitlines()
            assert dict(zip(snmp[0].split(), snmp[1].split(), strict=True))["FragCreates"] == "0"
