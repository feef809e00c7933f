"""A k=8 fat-tree on real Open vSwitch: 80 switches and 128 hosts."""

import random
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.topologies import fat_tree
from tests.benchmarks.report import Report
from tests.support.network import MANUAL, Controller, require_private_network, steering
from tests.support.vnfs import flows
from tests.support.wire import check_paths

MOVES, STREAMS, PACKETS = 5, 8, 50


def start(report, lab, controller):
    """Timed from the controller's start too, since it counts a switch only once it has read it."""
    api = controller.api
    started = time.monotonic()
    wait_until(lambda: api.get("/status")["switches"] == len(lab.switches), "the switches", 120)
    connected = time.monotonic()
    wait_ready(api, 120, **lab.size)
    ready = time.monotonic() - connected
    lab.announce()
    wait_ready(api, 120, hosts=len(lab.hosts))
    served = time.monotonic() - connected
    report.row("all switches connected, after the ports opened", f"{connected - started:.1f} s")
    report.row("ready, after the last switch", f"{ready:.1f} s", "15 s", ready <= 15)
    report.row("with rules for all 128 hosts", f"{served:.1f} s", "15 s", served <= 15)


def count_rules(report, lab, graph):
    """As the switches list them, without the flows' counters."""
    rules = sum("actions=" in text and "group_id=" not in text for _, text in steering(lab))
    share = rules / sum(graph.degree[switch] for switch in lab.switches)
    report.row("rules for each switch port", f"{share:.1f} ({rules:,} in all)", "7", share <= 7)


def migrate(report, lab, controller):
    chance = random.Random(1)
    pairs = [tuple(chance.sample(lab.hosts, 2)) for _ in range(STREAMS)]
    seconds = []
    with ExitStack() as stack:
        streams = [stack.enter_context(Stream(lab, *pair, PACKETS * 100, 100)) for pair in pairs]
        for stream in streams:
            flows(stream)
        for _ in range(MOVES):
            switches = chance.sample(lab.switches, 3)
            decision = controller.move(switches)
            assert not decision["failure"], decision["reason"]
            seconds.append(sum(decision["phases"].values()))
            check_paths(lab, switches, pairs)
    tallies = [stream.stop() for stream in streams]
    sent, lost = sum(each.sent for each in tallies), sum(each.lost for each in tallies)
    report.row(f"moving three VNFs, median of {MOVES}", f"{statistics.median(seconds):.1f} s")
    report.row("packets lost", f"{lost} of {sent:,}", "0", not lost)


def main():
    require_private_network()
    report, graph = Report(), fat_tree(8)
    with (
        tempfile.TemporaryDirectory() as folder,
        EmulatedNetwork(graph) as lab,
        Controller(Path(folder), MANUAL) as controller,
    ):
        start(report, lab, controller)
        migrate(report, lab, controller)
        count_rules(report, lab, graph)
    report.exit()


if __name__ == "__main__":
    main()
