"""What watching the links costs a controller on 320 simulated switches, with no flows."""

import tempfile
import time
from pathlib import Path

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.model.topologies import fat_tree
from tests.benchmarks.report import Report
from tests.benchmarks.scale import quiet_cpu
from tests.support.network import MANUAL, Controller, require_private_network
from tests.support.simulated import Simulation


def measure(report, name, fabric, plain=None):
    with (
        tempfile.TemporaryDirectory() as folder,
        Controller(Path(folder), MANUAL | {"fabric": fabric}) as controller,
        Simulation(fat_tree(16)) as network,
    ):
        started = time.monotonic()
        wait_ready(controller.api, 180, **network.size)
        seconds = time.monotonic() - started
        time.sleep(5)  # for the last rounds of hurried probes
        cpu = quiet_cpu(controller)
        edges = controller.api.get("/topology")["links"]
        weights = sorted({edge["weight"] for edge in edges})
        alarms = controller.log.count("congestion")
    report.row(
        name,
        f"ready in {seconds:.0f} s; {cpu:.0%} of a core; weights {weights}; {alarms} alarms",
        "one weight, no alarm, and at most 1.5 times the defaults' load",
        len(weights) == 1 and not alarms and cpu <= 1.5 * (plain or cpu),
    )
    return cpu


if __name__ == "__main__":
    require_private_network()
    plain = measure(report := Report(), "defaults", {})
    measure(report, "bandwidth and delay", {"bandwidth": "1Gbit", "weights": "delay"}, plain)
    report.exit()
