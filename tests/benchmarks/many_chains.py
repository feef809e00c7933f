"""A hundred chains with denials and balancers: `check-config`, one more chain, and a restart.

The controller is real, and has a state file. The switches of its fat-tree are simulated, and so is
the agent, whose instances start at once.
"""

import argparse
import json
import socketserver
import struct
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from ruamel.yaml import YAML

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.model.topologies import fat_tree
from tests.benchmarks.report import Report, timed
from tests.benchmarks.scale import cpu_seconds
from tests.support.chain_families import FAMILIES
from tests.support.network import Controller, require_private_network
from tests.support.simulated import Simulation
from tests.support.vnfs import configuration

CHAINS, ADDED = 100, 3
PAUSE = 4  # seconds before each is added, in which the audit reads the switches that have changed
PORT_STATUS, PORT_DESCRIPTIONS = 12, 13


class SimulatedAgent(socketserver.UnixStreamServer):
    """An instance is two ports on a simulated switch."""

    request_queue_size = 256

    def __init__(self, path, network):
        self._network, self._instances = network, {}
        super().__init__(str(path), None)
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def finish_request(self, link, _):
        with link.makefile("rb") as incoming:
            request = json.loads(incoming.readline() or "{}")
        answer = {}
        if request.get("op") == "start":
            ports = self._network.do(self._plug, int(request["dpid"], 16))
            record = {"id": request["id"], "dpid": request["dpid"], "ports": ports}
            self._instances[request["id"]] = {**record, "healthy": True}
            answer = {"ingress": ports[0], "egress": ports[1]}
        elif request.get("op") == "list":
            answer = {"instances": list(self._instances.values())}
        elif request.get("op") == "counters":
            answer = {"instances": {}}
        try:
            link.sendall(json.dumps({"version": 1, "ok": True, **answer}).encode() + b"\n")
        except BrokenPipeError:  # the controller was killed
            return

    def _plug(self, dpid):
        switch = next(each for each in self._network.switches.values() if each.dpid == dpid)
        first = len(switch.peers) + len(switch.hosts) + 1
        for port in (first, first + 1):
            switch.hosts[port] = None, None
            described = switch.statistics(PORT_DESCRIPTIONS, b"")
            own = next(each for each in described if each[:4] == struct.pack("!I", port))
            switch.send(PORT_STATUS, 0, bytes(8) + own)
        return first, first + 1


def check_config(folder, config):
    """The shortest of three runs on a file in block style, as people write it."""
    writer = YAML(typ="safe", pure=True)
    writer.default_flow_style = False
    writer.dump(json.loads(json.dumps(config)), folder / "check.yaml")  # without aliases
    command = sys.executable, "-m", "ppdc_controller.cli", "check-config", folder / "check.yaml"
    return timed(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL), 3)[1]


def measure(report, name, folder, k):
    family, path = FAMILIES[name], folder / "agent.sock"
    keys = {"switches": {"capacity": 32}, "fabric": {"ipv6": name == "ipv6"}, "state": "state.db"}
    config = configuration(path, chains=[family(n) for n in range(CHAINS)], **keys)
    start_up = check_config(folder, {**config, "chains": config["chains"][:1]})
    seconds = check_config(folder, config) - start_up
    figure = f"{seconds:.2f} s more than the {start_up:.2f} s for one chain"
    report.row(f"{name}: check-config", figure, "1 s", seconds < 1)
    with (
        Simulation(fat_tree(k)) as network,
        SimulatedAgent(path, network),
        Controller(folder, config) as controller,
    ):
        wait_ready(controller.api, 240, **network.size)
        network.announce()
        wait_ready(controller.api, 240, hosts=len(network.hosts))
        puts, pid = [], controller.process.pid
        for chain in map(family, range(CHAINS, CHAINS + ADDED)):
            time.sleep(PAUSE)
            sent, cpu = network.changes(), cpu_seconds(pid)
            route = f"/chains/{chain['name']}"
            seconds = timed(lambda r=route, c=chain: controller.api.request("PUT", r, c))[1]
            puts.append((seconds, cpu_seconds(pid) - cpu, network.changes() - sent))
            assert len(controller.switches(chain["name"])) == len(chain["vnfs"])
        seconds, cpu, sent = sorted(puts)[ADDED // 2]
        rules = sum(len(switch.rules) for switch in network.switches.values())
        figure = f"{seconds:.2f} s, {cpu:.2f} s of CPU, {sent:,} changes to {rules:,} rules"
        report.row(f"{name}: one more chain", figure, "1 s", seconds < 1)
        controller.kill()
        sent = network.changes()
        hosts = len(network.hosts)
        seconds = timed(lambda: (controller.start(), wait_ready(controller.api, hosts=hosts)))[1]
        figure = f"ready in {seconds:.1f} s, after {network.changes() - sent:,} changes"
        report.row(f"{name}: a restart", figure)
        controller.stop()
        assert "Traceback" not in controller.log
        (folder / "controller.log").write_text("")  # or its hundreds of warnings are printed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", action="append", choices=FAMILIES, help="default: all")
    parser.add_argument("--k", type=int, default=4, help="of the fat-tree; default: 4")
    options = parser.parse_args()
    require_private_network()
    report = Report()
    for name in options.family or FAMILIES:
        with tempfile.TemporaryDirectory() as folder:
            measure(report, name, Path(folder), options.k)
    report.exit()


if __name__ == "__main__":
    main()
