"""A real controller on a simulated fat-tree, with 5,000 and then 50,000 flows."""

import argparse
import contextlib
import gc
import itertools
import os
import random
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import fat_tree
from tests.benchmarks.report import Report, timed
from tests.support.network import Controller, require_private_network
from tests.support.simulated import Simulation

WATCH = 20  # seconds


def usage(pid):
    """CPU seconds so far, and resident megabytes now and at their peak."""
    ticks = Path(f"/proc/{pid}/stat").read_text().split()[13:15]
    status = dict(line.split(":") for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    megabytes = [int(status[key].split()[0]) / 1024 for key in ("VmRSS", "VmHWM")]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"), *megabytes


@contextlib.contextmanager
def watching(network, controller, answers):
    """Sends an echo and asks for the status, twenty times a second."""
    switches, running = itertools.cycle(network.switches.values()), True

    def watch():
        while running:
            network.do(next(switches).echo)
            answers.append(timed(lambda: controller.api.get("/status"))[1])
            time.sleep(0.05)

    with ThreadPoolExecutor(1) as pool:
        watcher = pool.submit(watch)
        try:
            yield
        finally:
            running = False
        watcher.result()


def load(network, controller, pairs):
    flows = controller.api.get("/status")["flows"] + len(pairs)
    for at in range(0, len(pairs), 1000):
        expected = network.changes() + len(batch := pairs[at : at + 1000])
        network.start_flows(batch)
        wait_until(lambda n=expected: network.changes() >= n, "the counter rules")
    wait_until(lambda: controller.api.get("/status")["flows"] >= flows, "the rates")


def quiet_cpu(network, controller):
    """The share of a core in use, discovery included, and the rounds of polls a second."""
    edge = next(iter(network.hosts.values()))[0]
    polls, cpu, started = edge.polls, usage(controller.process.pid)[0], time.monotonic()
    time.sleep(10)
    return (usage(controller.process.pid)[0] - cpu) / (time.monotonic() - started), (
        edge.polls - polls
    ) / 10


def random_pairs(hosts, count):
    """Without listing every pair, of which k=24 has twelve million."""
    chance, pairs = random.Random(0), {}
    while len(pairs) < count:
        pairs[tuple(chance.sample(hosts, 2))] = None
    return list(pairs)


def main(report, k):
    graph, aggregation = fat_tree(k), k * k // 4 + 1
    here, there = ["s1", f"s{aggregation}", "s2"], ["s3", f"s{aggregation + k}", "s4"]
    with (
        tempfile.TemporaryDirectory() as folder,
        Controller(Path(folder), {"planner": {"period": "1h"}, "state": "state.db"}) as controller,
        Simulation(graph) as network,
    ):
        started, pid = time.monotonic(), controller.process.pid
        wait_ready(controller.api, 120, **network.size)
        network.announce()
        wait_ready(controller.api, 120, hosts=len(network.hosts))
        rules = sum(len(switch.rules) for switch in network.switches.values())
        report.row(
            "start",
            f"ready with {len(network.switches)} switches, {len(network.hosts):,} hosts and "
            f"{rules:,} rules in {time.monotonic() - started:.0f} s",
        )
        controller.move(here)
        pairs = random_pairs(list(network.hosts), 50_000)
        idle_cpu, idle_memory = quiet_cpu(network, controller)[0], usage(pid)[1]
        costs, answers = [], []
        for batch in (pairs[:5000], pairs[5000:]):
            load(network, controller, batch)
            cpu, polls = quiet_cpu(network, controller)
            memory = usage(pid)[1]
            with watching(network, controller, answers):
                controller.move(there)
                # The way back, as a move to tags that were used before also refreshes caches.
                sent = network.changes()
                seconds = timed(lambda: controller.move(here))[1]
                sent = network.changes() - sent
                controller.api.request("DELETE", "/pins")
                until = time.monotonic() + WATCH
                while time.monotonic() < until:
                    plan = controller.api.request("POST", "/replan", {"mu": 0, "dry_run": True})
                    assert plan["cost_before"] > 1000 * len(batch), "it planned without the flows"
            costs.append((cpu / polls, memory, sent))
            flows = controller.api.get("/status")["flows"]
            report.row(
                f"{flows:,} flows",
                f"{cpu:.0%} of a core ({idle_cpu:.0%} with no flows), {cpu / polls:.2f} s for each "
                f"round of polls; {memory:.0f} MB ({idle_memory:.0f} with no flows); "
                f"a move sends {sent:,} changes in {seconds:.1f} s",
            )
        echo = max(max(switch.echoes, default=0) for switch in network.switches.values())
        lost, peak = (
            sum(switch.disconnections for switch in network.switches.values()),
            usage(pid)[2],
        )
        links_lost = controller.log.count("is down")
        report.row(
            "disconnects, links lost", f"{lost}, {links_lost}", "none", not lost + links_lost
        )
        report.row(
            f"slowest of {len(answers)} while polling, planning and moving",
            f"echo {echo * 1e3:.0f} ms, /status {max(answers) * 1e3:.0f} ms",
            "250 ms",
            max(echo, *answers) <= 0.25,
        )
        report.row("peak memory", f"{peak:.0f} MB", "1 GB", peak < 1000)
        (poll, memory, sent), (more_poll, more_memory, more_sent) = costs
        report.row("a move's changes", f"{sent} and {more_sent}", "the same", sent == more_sent)
        report.row(
            "ten times the flows",
            f"poll x{more_poll / poll:.1f}, memory x{more_memory / memory:.1f}",
            "x10",
            more_poll / poll <= 10 and more_memory / memory <= 10,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--k", type=int, default=16, choices=range(10, 34, 2), help="default: 16")
    k = parser.parse_args().k
    require_private_network()
    gc.disable()  # a pause in this process would be timed as the controller's
    main(report := Report(), k)
    report.exit()
