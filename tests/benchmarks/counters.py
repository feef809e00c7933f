"""What watching 30 instances costs while nobody asks, and what one reading costs.

The last release's agent keeps no counters, so it is the baseline. Each controller meets each
agent, which also shows that either can be upgraded first.
"""

import os
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

from ppdc_controller.lab.controller import MANAGER, ControllerProcess, introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.benchmarks.baseline import unpack
from tests.benchmarks.report import Report
from tests.support import agent_rig as rig
from tests.support.network import MANUAL, require_private_network, wipe
from tests.support.vnfs import firewall

RELEASE = "b8629fe"
CHAINS, SECONDS, READINGS = 10, 20, 20


def cpu_seconds(process):
    """With those of the programs that it has run."""
    ticks = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[11:15]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def cost(work, *processes):
    before = [cpu_seconds(each) for each in processes]
    work()
    return [cpu_seconds(each) - had for each, had in zip(processes, before, strict=True)]


def chains(lab):
    for n in range(CHAINS):
        address = f"10.0.0.{200 + n}"
        lb = {"name": "lb", "type": "balancer", "address": address, "backends": [lab.ip("h2")]}
        match = {"dst": address, "protocol": "tcp", "dst_port": 80 + n}
        vnfs = [firewall("outer", 23), firewall("inner", 25), lb]
        yield {"name": f"c{n}", "match": match, "symmetric": True, "vnfs": vnfs}


def trial(report, lab, folder, old, *, old_agent, old_controller):
    """The shares of a core that the agent and the controller take while nobody asks."""
    folder.mkdir()
    wipe(lab)
    with ExitStack() as stack:
        with mock.patch.object(rig, "AGENT", ("env", "-C", old) * old_agent + rig.AGENT):
            agent = rig.AgentProcess(folder / "run/agent.sock")
        stack.callback(agent.close)
        config = {**MANUAL, "agent": str(agent.path), "chains": list(chains(lab))}
        config["switches"] = {"capacity": 3 * CHAINS}
        manager = ("env", f"PYTHONPATH={old}") * old_controller + tuple(MANAGER)
        controller = stack.enter_context(ControllerProcess(folder, config, manager=manager))
        introduce(lab, controller.api)
        name = f"{RELEASE if old_agent else 'this'} agent, "
        name += f"{RELEASE if old_controller else 'this'} controller"
        both = agent.process, controller.process
        shares = [each / SECONDS for each in cost(lambda: time.sleep(SECONDS), *both)]
        report.row(name, "{:.2%} and {:.2%} of a core".format(*shares))
        if not old_controller:
            used = cost(lambda: [controller.api.get("/vnfs") for _ in range(READINGS)], *both)
            read = sum(
                each["packets_in"] is not None for each in controller.api.get("/vnfs")["vnfs"]
            )
            report.row(
                f"  /vnfs, {read} with counts", f"{sum(used) / READINGS * 1e3:.0f} ms of CPU"
            )
        victim = agent.describe()[0]
        os.kill(victim["pid"], 9)
        wait_until(lambda: victim["id"] not in [e.id for e in agent.instances()], "its replacement")
        wait_ready(controller.api)
        healthy = sum(each.healthy for each in agent.instances())
        report.row("  healthy after a kill", healthy, 3 * CHAINS, healthy == 3 * CHAINS)
    return shares


def main():
    require_private_network()
    report = Report()
    with tempfile.TemporaryDirectory() as name, EmulatedNetwork(leaf_spine(2, 3, 1)) as lab:
        folder = Path(name)
        old = unpack(RELEASE, folder)
        before = trial(report, lab, folder / "a", old, old_agent=True, old_controller=False)
        now = trial(report, lab, folder / "b", old, old_agent=False, old_controller=False)
        trial(report, lab, folder / "c", old, old_agent=False, old_controller=True)
    added = sum(now) - sum(before)
    report.row("added while nobody asks", f"{added:.2%} of a core", "2%", added < 0.02)
    report.exit()


if __name__ == "__main__":
    main()
