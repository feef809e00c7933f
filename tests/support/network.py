"""Drive a real controller and a real network, and judge them from outside."""

import json
import os
import random
import re
import socket
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.controller import MANAGER, ControllerProcess
from ppdc_controller.lab.machine import check_machine
from ppdc_controller.lab.system import end, wait_until
from ppdc_controller.model.errors import UnavailableError
from tests.support.osken import manager_command

PPDC = str(Path(sys.executable).with_name("ppdc"))
MANUAL = {"planner": {"period": "1h"}}
"""A configuration in which only the test moves the chain."""


def require_private_network():
    """Skip, or fail in CI, unless a lab can be built here without touching the machine."""
    try:
        check_machine()
        routes = Path("/proc/net/route").read_text().splitlines()[1:]
        if routes or Path("/proc/1/comm").read_text().strip() != "tini":
            raise UnavailableError("network tests need private namespaces: use scripts/isolated")
    except UnavailableError as error:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(str(error))


class Controller(ControllerProcess):
    """The controller on its default ports, on Ryu or os-ken. Its log must end up clean."""

    fork_server = None  # under pytest, but not in benchmarks

    def __init__(self, directory, config=MANUAL, framework="ryu", prefix=()):
        super().__init__(directory, config, manager=[*prefix, *manager_command(framework)])

    def __exit__(self, *_):
        self.stop()
        print(self.log)  # pytest shows it beside a failure
        assert "Traceback" not in self.log

    def _spawn(self, log):
        is_plain = self._manager in (MANAGER, tuple(manager_command("ryu")))
        if not (is_plain and self.fork_server and self.fork_server.fits()):
            return super()._spawn(log)
        process = self.fork_server.start(self._arguments, log, self.directory)
        self._undo.callback(end, process)
        return process

    def kill(self):
        self.process.kill()
        self.process.wait()

    def switches(self, chain="default"):
        """Where a chain's VNFs are, in order."""
        records = self.api.get("/placement")["placement"]
        return [record["switch"] for record in records if record["chain"] == chain]

    def move(self, switches):
        """Pin the VNFs, in the order of GET /placement, to these switches."""
        records = self.api.get("/placement")["placement"]
        placement = [{**old, "switch": new} for old, new in zip(records, switches, strict=True)]
        return self.api.request("PUT", "/placement", {"placement": placement})

    def place(self, chain, replicas):
        """Pin a chain to these replicas, each a list of switches, by number."""
        vnfs = next(c["vnfs"] for c in self.api.get("/chains")["chains"] if c["name"] == chain)
        placement = [
            {"chain": chain, "replica": replica, "vnf": vnf["name"], "switch": switch}
            for replica, switches in replicas.items()
            for vnf, switch in zip(vnfs, switches, strict=True)
        ]
        decision = self.api.request("PUT", "/placement", {"placement": placement})
        assert not decision["failure"], decision["failure"]
        return decision

    def reload(self, config):
        """Rewrite the file, with a mapping or with text, send SIGHUP, and give the log's answer."""
        seen = len(self.log)
        self.reconfigure(config if isinstance(config, str) else json.dumps(config))
        return self.says(r"reload(ed| refused).*", seen)[0]

    def says(self, pattern, since=0):
        return wait_until(lambda: re.search(pattern, self.log[since:]), f"{pattern!r} in the log")

    def warns(self, pattern, since=0):
        """Waits until both the log and the status have it."""
        self.says(pattern, since)
        wait_until(
            lambda: any(re.search(pattern, each) for each in self.api.get("/status")["warnings"]),
            f"{pattern!r} in the warnings",
        )

    def page(self, path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(self.api.url + path, timeout=30) as response:
            return response.read().decode()

    def metrics(self):
        samples = (line.rsplit(" ", 1) for line in self.page("/metrics").splitlines())
        return {name: float(value) for name, value in samples if not name.startswith("#")}

    def migrations(self):
        """Decisions that moved something, newest first."""
        return [d for d in self.api.get("/decisions")["decisions"] if d["action"] == "migrate"]

    def rates(self):
        return {
            (flow["src"], flow["dst"]): flow["rate"] for flow in self.api.get("/flows")["flows"]
        }


def ofctl(command, switch, *arguments):
    return run("ovs-ofctl", "-O", "OpenFlow13", command, switch, *arguments)


def rules(lab):
    """Every rule and group in the switches, as (switch, text), but the one that is renewed."""
    return [
        (switch, line.strip())
        for switch in lab.switches
        for line in (
            ofctl("dump-flows", switch, "--no-stats") + ofctl("dump-groups", switch)
        ).splitlines()
        if ("actions=" in line or "group_id=" in line) and "hard_timeout" not in line
    ]


def steering(lab):
    """The rules and groups, but for the counters, which come and go with the traffic."""
    return {rule for rule in rules(lab) if "idle_timeout" not in rule[1]}


def caches_refreshed():
    """Wait until the datapath follows the rules, which on a starved machine can take any time."""
    for _ in range(2):  # the round under way may have begun before the last change
        run("ovs-appctl", "--timeout=30", "revalidator/wait")


def wipe(lab):
    """Make the switches as new, so that a shared lab carries nothing from one test to the next."""
    for switch in lab.switches:
        for command in ("del-flows", "del-groups"):
            ofctl(command, switch, "--no-names")  # fetching the tables' names takes far longer


def ping_all(lab):
    """The ordered pairs of hosts whose one ping, with no retry, was answered."""
    script = 'for ip; do ping -nq -c1 -W3 "$ip" >/dev/null && echo "$ip"; done'
    names = {lab.ip(host): host for host in lab.hosts}
    pings = {
        src: lab.net[src].popen(["sh", "-c", script, "sh", *(names.keys() - {lab.ip(src)})])
        for src in lab.hosts
    }
    return {
        (src, names[ip])
        for src, ping in pings.items()
        for ip in ping.communicate()[0].decode().split()
    }


def check_tcp(lab, src, dst, size=1_000_000):
    """Send `size` bytes over TCP in full-size segments; they must arrive unchanged."""
    data = random.Random(0).randbytes(size)
    with (
        ThreadPoolExecutor(1) as pool,
        lab.open_socket(dst, socket.SOCK_STREAM) as listener,
        lab.open_socket(src, socket.SOCK_STREAM) as client,
    ):
        listener.settimeout(20)
        client.settimeout(20)
        listener.bind((lab.ip(dst), 0))
        listener.listen()
        client.connect(listener.getsockname())
        with listener.accept()[0] as server, server.makefile("rb") as incoming:
            server.settimeout(20)
            pool.submit(client.sendall, data)
            intact = incoming.read(size) == data
        segment = client.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG)
    assert intact, f"TCP from {src} to {dst} was cut short or changed"
    assert segment >= 1448, f"TCP from {src} to {dst} fell back to {segment}-byte segments"
