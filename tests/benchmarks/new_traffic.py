"""How soon new traffic draws the chain, with the default configuration."""

import random
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from tests.benchmarks.report import Report
from tests.support.network import Controller, require_private_network
from tests.support.periodic import GRAPH, MBIT, Periodic, in_pod
from tests.support.wire import check_paths

TARGET, RATE = 30, 10 * MBIT
DRAW = random.Random(0)
HOURS = {
    "steady": lambda _: [in_pod(0, RATE)],
    "noisy": lambda _: [in_pod(pod, RATE * DRAW.random()) for pod in range(3)],
    "in bursts of 20 s": lambda period: [in_pod(period // 2 % 3, RATE)],
    "in random bursts": lambda _: [in_pod(DRAW.randrange(3), RATE * DRAW.expovariate(1))],
}


@contextmanager
def iperf(lab, flow):
    ends = (flow.dst, "-s"), (flow.src, f"-c {lab.ip(flow.dst)} -b 10M -t 60")
    processes = []
    try:
        for host, options in ends:
            command = ["iperf", "-u", *options.split()]
            processes.append(lab.net[host].popen(command, stdout=subprocess.DEVNULL))
        yield
    finally:
        for process in processes:
            process.kill()
            process.wait()


def moved_to(controller):
    """The pods of the last finished move. GET /placement changes while a move is under way."""
    records = (record for move in controller.migrations()[:1] for record in move["placement"])
    return {GRAPH.nodes[record["switch"]].get("pod") for record in records}


def on_real_switches():
    with (
        tempfile.TemporaryDirectory() as folder,
        EmulatedNetwork(GRAPH) as lab,
        Controller(Path(folder), {}) as controller,
    ):
        introduce(lab, controller.api)
        for pod in 1, 3:
            with iperf(lab, in_pod(pod, RATE)):
                started = time.monotonic()
                wait_until(lambda pod=pod: moved_to(controller) == {pod}, "the chain to follow", 60)
                seconds = time.monotonic() - started
            check_paths(lab, controller.switches())
            yield f"iperf in pod {pod}, on real switches", seconds


def in_simulated_time():
    """At worst the first review comes too soon to see the traffic, which adds up to a period."""
    for name, flows in HOURS.items():
        run = Periodic()
        for period in range(360):
            run.run(flows(period))
        periods = run.periods_to_reach(3, [in_pod(3, RATE)]) + 1
        yield f"after an hour elsewhere, {name}, at worst", periods * run.config.planner.period


def main():
    require_private_network()
    report = Report()
    for case, seconds in (*on_real_switches(), *in_simulated_time()):
        report.row(case, f"{seconds:.1f} s", f"{TARGET} s", seconds <= TARGET)
    report.exit()


if __name__ == "__main__":
    main()
