"""A standby's REST and dashboard, and OpenFlow roles as Open vSwitch reports them."""

import os
import shutil
import socket
import struct
import subprocess
import time
from contextlib import ExitStack, suppress

import pytest

from ppdc_controller.api.client import Client
from ppdc_controller.control.cluster.store import EtcdStore
from ppdc_controller.lab.controller import ControllerProcess, introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.topologies import linear
from tests.support.candidates import candidate
from tests.support.etcd import EtcdCluster
from tests.support.network import MANUAL, PPDC, ping_all, steering

TOKEN = "secret"


def status(controller):
    with suppress(UnavailableError):
        return controller.api.get("/status")
    return {}


def roles():
    rows = vsctl("--format=csv", "--no-headings", "--columns=target,role", "list", "Controller")
    return {tuple(row.replace('"', "").split(":")[-1].split(",")) for row in rows.split()}


def seize(switch, generation):
    """Connects as another controller, becomes the master, and leaves."""
    with socket.socket(socket.AF_UNIX) as link:
        link.settimeout(10)
        link.connect(f"{os.environ.get('OVS_RUNDIR', '/var/run/openvswitch')}/{switch}.mgmt")
        link.sendall(struct.pack("!BBHI", 4, 0, 8, 0))
        link.sendall(struct.pack("!BBHII4xQ", 4, 24, 24, 1, 2, generation))
        with link.makefile("rb") as answers:
            kind = 0
            while kind == 0:
                _, kind, length, _ = struct.unpack("!BBHI", answers.read(8))
                answers.read(length - 8)
        assert kind == 25


def test_a_standby_sends_callers_on_and_a_leader_without_etcd_changes_nothing(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("PPDC_TOKEN", TOKEN)
    with ExitStack() as stack:
        etcd = stack.enter_context(EtcdCluster(tmp_path / "etcd"))
        lab = stack.enter_context(EmulatedNetwork(linear(3)))
        seize("s1", ahead := int(time.time() + 3600) * 1000)
        config = {**MANUAL, "cluster": {"etcd": etcd.urls}, "switches": {"capacity": 2}}
        for name in "ab":
            (tmp_path / name).mkdir()
        first = stack.enter_context(ControllerProcess(tmp_path / "a", config))
        wait_until(lambda: status(first).get("role") == "leader", "a leader")
        second = stack.enter_context(ControllerProcess(tmp_path / "b", config, (6654, 8081)))
        stack.callback(lambda: print(first.log, second.log))
        for switch in lab.switches:
            vsctl("set-controller", switch, "tcp:127.0.0.1:6653", "tcp:127.0.0.1:6654")
        introduce(lab, first.api)
        wait_until(lambda: roles() == {("6653", "master"), ("6654", "slave")}, "the roles")
        assert status(second).items() >= {"role": "standby", "leader": first.api.url}.items()

        seize("s2", ahead)
        wait_until(lambda: "s2 remembered generation" in first.log, "the role to be taken back")
        second.api.request("PUT", "/chains/web", {"match": {"protocol": "udp"}, "vnfs": ["w"]})
        with pytest.raises(InputError, match="token"):
            Client(second.api.url, token="wrong").get("/chains")
        shown = subprocess.check_output([PPDC, "status", "--url", second.api.url], text=True)
        assert first.api.url in shown and "web" in shown
        page = ["curl", "-sL", "--noproxy", "*", "-w", "%{url_effective}", second.api.url]
        assert subprocess.check_output(page, text=True).endswith(f"</html>\n{first.api.url}/")

        wait_until(lambda: roles() == {("6653", "master"), ("6654", "slave")}, "the roles")
        assert "s1 remembered generation" in first.log and "starting again" not in first.log

        before = steering(lab)
        etcd.freeze()
        wait_until(lambda: "until etcd is back" in str(status(first)["warnings"]), "a warning")
        with pytest.raises(UnavailableError, match="nothing was changed"):
            first.api.request("DELETE", "/chains/web")
        assert len(ping_all(lab)) == len(lab.hosts) * (len(lab.hosts) - 1)
        assert steering(lab) == before
        etcd.thaw()
        wait_until(lambda: not status(first).get("warnings", True), "etcd to be back")

        etcd.kill()
        shutil.rmtree(etcd.folder)
        etcd.start()
        reader = candidate(etcd.config())
        wait_until(lambda: "storing the state again" in first.log, "the leader to notice")
        wait_until(lambda: not EtcdStore(reader).empty, "the state to be stored again")

        first.process.kill()
        wait_until(lambda: status(second).get("ready"), "the standby to take over")
        assert [chain["name"] for chain in second.api.get("/chains")["chains"]] == [
            "web",
            "default",
        ]
        assert steering(lab) == before
        assert "Traceback" not in first.log + second.log
