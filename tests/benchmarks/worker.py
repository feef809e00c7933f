"""What the planner's process adds to a start and to a replan, on a simulated k=4 fat tree."""

import statistics
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from ppdc_controller.lab.controller import MANAGER, wait_ready
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.topologies import fat_tree
from tests.benchmarks.report import Report, timed
from tests.support.network import MANUAL, require_private_network
from tests.support.plugins import UsersFile, descendants
from tests.support.simulated import Simulation
from tests.support.simulated_rig import Rig

# The same controller with no process of its own: it plans in a thread.
IN_THREAD = """
from ppdc_controller.openflow import compat, launcher
compat.silence_deprecations()
import eventlet
eventlet.monkey_patch(thread=False)
from ppdc_controller.control import green
from ppdc_controller.control.decide.worker import runner, template

class Thread:
    is_alive = end = lambda self: True
    def call(self, patience, work, *args):
        return green.off_loop(work, *args)

runner.Worker, template.start = Thread, lambda: None
launcher.main()
"""
STARTS, REPLANS, MOST = 7, 100, 0.05


def start(rig):
    started = time.perf_counter()
    rig.launch()
    while time.perf_counter() < started + 60:
        with suppress(UnavailableError):
            rig.api.get("/status")
            return time.perf_counter() - started
        time.sleep(0.005)
    raise TimeoutError(rig.log)


def memory(pid):
    """Megabytes, with each shared page divided among the processes that have it."""
    lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("Pss:")) / 1000


def compare(report, what, seconds, summary):
    base = summary(seconds.pop("thread"))
    for name, each in seconds.items():
        more = summary(each) - base
        figure = f"{1000 * more:+.0f} ms, beside {1000 * base:.0f} ms with a thread"
        report.row(f"{what}, {name}", figure, "at most 50 ms more", more <= MOST)


def main(report, stack):
    def folder():
        return Path(stack.enter_context(tempfile.TemporaryDirectory()))

    planner = {**MANUAL["planner"], "algorithm": UsersFile(folder()).algorithm}
    rigs = {
        "thread": Rig(folder(), MANUAL, (sys.executable, "-c", IN_THREAD)),
        "built-in algorithm": Rig(folder(), MANUAL, MANAGER),
        "user's algorithm": Rig(folder(), {"planner": planner}, MANAGER),
    }
    starts, replans = ({name: [] for name in rigs} for _ in range(2))
    for _ in range(STARTS):
        for name, rig in rigs.items():
            try:
                starts[name].append(start(rig))
            finally:
                rig.stop()
    compare(report, "start", starts, min)
    for rig in rigs.values():
        stack.callback(rig.stop)
        rig.start()
        network = stack.enter_context(Simulation(fat_tree(4), rig.address[1]))
        wait_ready(rig.api, **network.size)
        network.announce()
        wait_ready(rig.api, hosts=len(network.hosts))
    for _ in range(REPLANS):
        for name, rig in rigs.items():
            replans[name].append(timed(lambda api=rig.api: api.request("POST", "/replan", {}))[1])
    compare(report, "replan", replans, statistics.median)
    for name, rig in rigs.items():
        pids = rig.process.pid, *descendants(rig.process.pid)
        report.row(f"memory, {name}", f"{sum(map(memory, pids)):.0f} MB in {len(pids)} processes")


if __name__ == "__main__":
    require_private_network()
    with ExitStack() as stack:
        main(report := Report(), stack)
    report.exit()
