"""The units in systemd/, under a real systemd that is process 1 of namespaces of its own."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.api.client import Client
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.client import AgentClient
from tests.support.agent_rig import DPID, leftovers, talks
from tests.support.images import IMAGE, load_image

SYSTEMD, ROOT = "/lib/systemd/systemd", Path(__file__).parents[2]
SOCKET = "/run/ppdc-agent/agent.sock"
BRIDGE = """ip link add br0 type bridge forward_delay 0
for port in ingress egress; do ip link set $port master br0; done; ip link set br0 up
sleep 600"""
# It sees a read-only machine, and no units but ours.
BOOT = """mount --make-rprivate /
mount -t tmpfs none /opt && cd /opt && mkdir src ovs out upper work run dev units none
ln -s "$VENV" ppdc
mount --bind "$CHECKOUT" src; mount --bind "$OVS_RUNDIR" ovs; mount --bind "$OUT" out
mount -t tmpfs -o mode=755 none run; mkdir -p "/opt$STORE"; mount --bind "$STORE" "/opt$STORE"
mount -t tmpfs -o mode=755 none dev; cp -a /dev/null /dev/zero /dev/random /dev/urandom dev
touch out/log dev/console; mount --bind out/log dev/console
mount -n --move run /run; mount -n --move dev /dev
mount -t overlay -o lowerdir=/etc,upperdir=upper,workdir=work none /etc
for place in /tmp /var/tmp /var/log /var/lib; do mount -t tmpfs none $place; done
case "$PYTHON" in /root/*)  # where no other user could reach it
    mkdir python; mount --bind "$PYTHON" python
    mount -t tmpfs none /root; mkdir -p "$PYTHON"; mount --bind python "$PYTHON"
esac
useradd --system --user-group ppdc
mkdir -p /etc/ppdc; cp out/*.env out/*.yaml /etc/ppdc
cp src/systemd/*.service units
for target in sysinit basic; do echo '[Unit]' >units/$target.target; done
mkdir units/service.d
printf '[Service]\\nStandardOutput=append:/opt/out/log\\n' >units/service.d/log.conf
umount -l /sys/fs/cgroup; mount -t cgroup2 none /sys/fs/cgroup
mount --bind /proc/sys /proc/sys; mount --bind /proc/sys/net /proc/sys/net
for place in /proc/sys /sys /; do mount -o remount,bind,ro $place; done
exec env -i container=test SYSTEMD_UNIT_PATH=/opt/units SYSTEMD_GENERATOR_PATH=/opt/none \
    "$SYSTEMD" --unit=basic.target --log-target=console"""

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(not shutil.which(SYSTEMD), reason="needs systemd"),
]


class Machine:
    def __init__(self, pid):
        self.pid = pid
        self.agent = AgentClient(Path(f"/proc/{pid}/root{SOCKET}"))

    def run(self, *command, check=True):
        return run("nsenter", "-m", "-p", "-C", f"-t{self.pid}", *command, check=check)

    def systemctl(self, *words):
        return self.run("systemctl", *words).strip()

    def instances(self):
        """Once an agent answers."""
        listed = wait_until(lambda: attempt(self.agent.listing), "the agent", 60)
        return {(each.id, each.healthy) for each in listed.instances}


def attempt(call, *arguments):
    with suppress(UnavailableError):
        return call(*arguments)


@pytest.fixture(scope="module")
def machine(rig, tmp_path_factory):
    load_image()
    out = tmp_path_factory.mktemp("systemd")
    podman = {key: value for key, value in os.environ.items() if key.startswith("CONTAINERS_")}
    both = {"PYTHONPATH": "/opt/src"}
    options = {"OVS_RUNDIR": "/opt/ovs", "OPTIONS": "--config /etc/ppdc/agent.yaml"}
    for name, variables in ("agent", both | podman | options), ("controller", both):
        (out / f"{name}.env").write_text("".join(f"{k}={v}\n" for k, v in variables.items()))
    box = {"image": IMAGE, "run": ["sh", "-c", BRIDGE]}
    (out / "agent.yaml").write_text(json.dumps({"programs": {"box": box}}))
    (out / "ppdc.yaml").write_text(json.dumps({"agent": SOCKET, "state": "/var/lib/ppdc/state.db"}))
    (cgroup := Path(f"/sys/fs/cgroup/ppdc-test-{os.urandom(4).hex()}")).mkdir()
    places = {"VENV": sys.prefix, "CHECKOUT": ROOT, "OUT": out, "SYSTEMD": SYSTEMD}
    places["PYTHON"] = sys.base_prefix
    places["STORE"] = Path(podman["CONTAINERS_CONF"]).parent
    join = ["sh", "-c", f'echo $$ >{cgroup}/cgroup.procs && exec "$@"', "sh"]
    unshare = ["unshare", "--cgroup", "--ipc", "--uts", "--pid", "--mount-proc", "--kill-child"]
    holder = subprocess.Popen([*join, *unshare, "sh", "-ec", BOOT], env=os.environ | places)
    try:
        child = wait_until(lambda: run("pgrep", "-P", str(holder.pid), check=False), "systemd")
        machine = Machine(int(child))
        booted = Path(f"/proc/{machine.pid}/comm")
        wait_until(lambda: booted.read_text() == "systemd\n", "systemd to boot")
        wait_until(lambda: attempt(machine.systemctl, "is-active", "basic.target"), "its target")
        yield machine
    finally:
        holder.kill()
        holder.wait()
        wait_until(lambda: "populated 0" in (cgroup / "cgroup.events").read_text(), "its end")
        for each, _, _ in os.walk(cgroup, topdown=False):
            os.rmdir(each)
        print(run("cat", str(out / "log"), check=False))


def test_systemd_finds_no_fault_in_the_units(machine):
    units = "/opt/units/ppdc-agent.service /opt/units/ppdc-controller.service"
    assert not machine.run("sh", "-c", f"systemd-analyze verify {units} 2>&1")


# https://github.com/moby/moby/issues/21933: systemd killed what a stopped daemon had left running.
@pytest.mark.parametrize("vnf", [{"type": "firewall"}, {"type": "cache"}, {"type": "command"}])
def test_an_instance_outlives_a_stop_and_a_crash_of_the_unit(machine, rig, stack, vnf):
    empty = leftovers()
    machine.systemctl("start", "ppdc-agent")
    assert not machine.instances()
    ports = machine.agent.start("a", DPID, Vnf(name="box", **vnf))
    machine.agent.probe("a")
    rig.steer(ports, ports[::-1])
    connection = rig.connect(stack)
    machine.systemctl("stop", "ppdc-agent")
    assert talks(connection)
    machine.systemctl("start", "ppdc-agent")
    assert machine.instances() == {("a", True)}

    machine.systemctl("kill", "--kill-who=main", "--signal=KILL", "ppdc-agent")
    restarts = "show", "--value", "--property=NRestarts", "ppdc-agent"
    wait_until(lambda: machine.systemctl(*restarts) == "1", "systemd to start it again")
    assert machine.instances() == {("a", True)} and talks(connection)

    machine.systemctl("stop", "ppdc-agent")
    remove = f"/opt/ppdc/bin/ppdc agent --socket {SOCKET} --remove-instances"
    machine.run("sh", "-c", f"env $(grep -v OPTIONS /etc/ppdc/agent.env) {remove}")
    assert leftovers() == empty


def test_the_controller_reaches_the_agent_keeps_its_state_and_reloads(machine):
    def logged(words):
        return words in machine.run("cat", "/opt/out/log")

    api = Client("http://127.0.0.1:8080", 30)
    machine.systemctl("start", "ppdc-agent", "ppdc-controller")
    wait_until(lambda: attempt(api.get, "/status"), "the controller", 60)
    machine.instances()
    machine.run("setpriv", "--reuid=ppdc", "--regid=ppdc", "--clear-groups", "test", "-w", SOCKET)
    api.request("PUT", "/chains/kept", {"match": {"dst": "10.9.9.9"}, "vnfs": ["w"]})
    machine.systemctl("restart", "ppdc-controller")
    chains = wait_until(lambda: attempt(api.get, "/chains"), "the controller", 60)["chains"]
    assert "kept" in [chain["name"] for chain in chains]
    machine.systemctl("reload", "ppdc-controller")
    wait_until(lambda: logged("reloaded"), "the reload")
    machine.systemctl("stop", "ppdc-controller", "ppdc-agent")
    assert not machine.systemctl("--failed", "--no-legend") and not logged("Traceback")
