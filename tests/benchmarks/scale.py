"""A real controller on a simulated fat-tree, judged from the switches' side."""

import argparse
import contextlib
import gc
import itertools
import math
import os
import random
import re
import resource
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import fat_tree
from tests.benchmarks.report import Report, timed
from tests.support.network import Controller, require_private_network
from tests.support.simulated import ADMIT, COUNT, Simulation

FLOWS, NEW_HOSTS, MOVES = 50_000, 4, 3
IDLE, PLANNING, QUIET = 10, 10, 1  # seconds
FIGURES = "hosts", "move", "idle", "flows", "restart"


class Targets(NamedTuple):
    move: float
    idle: float
    answer: float
    megabytes: int


SMALL, LARGE = Targets(1, 0.1, 0.1, 450), Targets(8, 0.4, 0.25, 1000)


def family(pid):
    """The process and its descendants: the planner's template and its workers."""
    parents = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            parents[int(stat.parent.name)] = int(stat.read_text().rpartition(")")[2].split()[1])
    found = [pid]
    for parent in found:
        found.extend(child for child in parents if parents[child] == parent)
    return found


def cpu_seconds(pid):
    stats = (Path(f"/proc/{each}/stat").read_text().rpartition(")")[2] for each in family(pid))
    ticks = sum(int(field) for stat in stats for field in stat.split()[11:15])
    return ticks / os.sysconf("SC_CLK_TCK")


def peak_megabytes(pid):
    """The controller's, and that of the planner's processes. Pages that they share count once."""

    def peak(each):
        files = (Path(f"/proc/{each}/{name}").read_text() for name in ("status", "smaps_rollup"))
        kb = {key: int(size) for key, size in re.findall(r"(\w+):\s+(\d+) kB", "".join(files))}
        libraries = kb["RssFile"] if each == pid else kb["Private_Clean"]
        return (kb["Pss_Anon"] + libraries + kb["VmHWM"] - kb["VmRSS"]) / 1024

    own, *others = map(peak, family(pid))
    return own, sum(others)


def quiet_cpu(controller):
    """The share of a core that the controller and its planner use when left alone."""
    cpu, started = cpu_seconds(controller.process.pid), time.monotonic()
    time.sleep(IDLE)
    return (cpu_seconds(controller.process.pid) - cpu) / (time.monotonic() - started)


def random_pairs(hosts, count):
    """Without listing every pair, of which k=24 has twelve million."""
    chance, pairs = random.Random(0), {}
    while len(pairs) < count:
        pairs[tuple(chance.sample(hosts, 2))] = None
    return list(pairs)


def milliseconds(seconds):
    return ", ".join(f"{each * 1e3:.0f} ms" if each < math.inf else "dropped" for each in seconds)


class Run:
    def __init__(self, report, k, controller, network):
        self.report, self.k, self.controller, self.network = report, k, controller, network
        self.api, self.switches = controller.api, list(network.switches.values())
        self.targets = SMALL if k <= 16 else LARGE
        aggregation = k * k // 4 + 1
        places = ["s1", f"s{aggregation}", "s2"], ["s3", f"s{aggregation + k}", "s4"]
        self.places = itertools.cycle(places)
        self.known, self.peak = [], (0, 0)

    def row(self, case, *rest):
        self.report.row(f"k={self.k}, {case}", *rest)

    def last_change(self):
        """Waits until the switches get no more changes or markers. Gives the last change's time."""
        while True:
            last = max(switch.changed_at for switch in self.switches)
            busy = max(last, *(switch.marked_at for switch in self.switches))
            if (left := busy + QUIET - time.monotonic()) <= 0:
                return last
            time.sleep(left)

    def introduce(self, hosts):
        self.network.announce(hosts)
        self.known += hosts
        wait_ready(self.api, 300, hosts=len(self.known))
        return self.last_change()

    def start(self):
        """All hosts but one rack's announce themselves at once. Gives that rack's."""
        started, hosts = time.monotonic(), list(self.network.hosts)
        wait_ready(self.api, 300, **self.network.size)
        found = time.monotonic() - started
        rack = [h for h in hosts if self.network.hosts[h][0] is self.network.hosts[hosts[-1]][0]]
        ready = self.introduce([host for host in hosts if host not in rack]) - started
        self.row(
            f"{len(self.switches):,} switches and {len(hosts):,} hosts",
            f"links found after {found:.0f} s, and hosts served after {ready:.0f} s",
        )
        self.move()
        return rack

    def first_packet(self, host):
        """From a host's first frame until that is sent on and the last rule for it has come."""
        (switch, port), (far, far_port) = map(self.network.hosts.get, (host, self.known[0]))
        mac, started = switch.hosts[port][0], time.monotonic()

        def is_let_in():
            return any(k[0] == ADMIT and mac in k[2] for k in self.network.do(list, switch.rules))

        self.network.do(switch.unknown_source, port, far.hosts[far_port][1])
        wait_until(is_let_in, "the host's rule", 120)
        last = self.last_change()
        seconds = max(switch.handed_back.get(mac, math.inf), last) - started
        self.known.append(host)
        return seconds

    def new_hosts(self, rack):
        first, *seconds = [self.first_packet(host) for host in rack[: NEW_HOSTS + 1]]
        limit = self.targets.answer
        verdict = milliseconds([limit]), max(seconds) <= limit
        self.row("a new host's first packet", milliseconds(seconds), *verdict)
        self.row("the same for a switch's first host", milliseconds([first]))

    def move(self):
        """The changes that moving three waypoints takes, and the time until the last removal."""
        changes, started = self.network.changes(), time.monotonic()
        decision = self.controller.move(next(self.places))
        assert not decision["failure"], decision["failure"]
        seconds = max(time.monotonic(), self.last_change()) - started
        return self.network.changes() - changes, seconds

    def moves(self, case):
        """The first goes to new tags. Later ones return to tags, which also refreshes caches."""
        changes, seconds = zip(*(self.move() for _ in range(MOVES)), strict=True)
        share, limit = max(changes) / len(self.known), self.targets.move
        figure = f"{share:.1f} ({', '.join(f'{each:,}' for each in changes)} in all)"
        self.row(f"changes in a move for each host, {case}", figure, "3", share <= 3)
        figure = ", ".join(f"{each:.2f}" for each in seconds) + " s"
        self.row(f"time for that move, {case}", figure, f"{limit} s", max(seconds) <= limit)

    def count_rules(self):
        rules = self.network.do(lambda: sum(len(s.rules) - s.counters() for s in self.switches))
        share = rules / sum(len(switch.peers) + len(switch.hosts) for switch in self.switches)
        figure = f"{share:.1f} ({rules:,} in all)"
        self.row("rules for each switch port, without flows' counters", figure, "5", share <= 5)

    def idle(self):
        share, limit = quiet_cpu(self.controller), self.targets.idle
        self.row("share of a core with no flows", f"{share:.1%}", f"{limit:.0%}", share <= limit)

    def load(self):
        network, pairs = self.network, random_pairs(self.known, FLOWS)
        for at in range(0, FLOWS, 2000):
            expected = network.changes() + len(batch := pairs[at : at + 2000])
            network.start_flows(batch)
            wait_until(lambda n=expected: network.changes() >= n, "the counter rules")
        wait_until(lambda: self.api.get("/status")["flows"] >= FLOWS, "the rates", 120)

    @contextlib.contextmanager
    def watching(self, case):
        """Sends an echo a hundred times a second, and asks for the status twenty times."""
        switches, answers, running = itertools.cycle(self.switches), [], True
        self.network.do(lambda: [switch.echoes.clear() for switch in self.switches])
        sent = 0

        def echo():
            nonlocal sent
            if running:
                sent += 1
                next(switches).echo()
                self.network.loop.call_later(0.01, echo)

        def ask():
            while running:
                answers.append(timed(lambda: self.api.get("/status"))[1])
                time.sleep(0.05)

        self.network.do(echo)
        with ThreadPoolExecutor(1) as pool:
            asking = pool.submit(ask)
            try:
                yield
            finally:
                running = False
            asking.result()
        wait_until(lambda: sum(len(s.echoes) for s in self.switches) >= sent, "every echo's answer")
        slowest = max(max(switch.echoes, default=0) for switch in self.switches), max(answers)
        limit = self.targets.answer
        verdict = milliseconds([limit]), max(slowest) <= limit
        self.row(f"slowest echo and /status while {case}", milliseconds(slowest), *verdict)

    def plan(self):
        self.api.request("DELETE", "/pins")
        until = time.monotonic() + PLANNING
        while time.monotonic() < until:
            plan = self.api.request("POST", "/replan", {"mu": 0, "dry_run": True})
            assert plan["cost_before"] > 500 * FLOWS, "it planned without the flows"
            self.peak = max(self.peak, peak_megabytes(self.controller.process.pid), key=sum)

    def flows(self):
        self.load()
        with self.watching(f"moving with {FLOWS:,} flows"):
            self.moves(f"with {FLOWS:,} flows")
        with self.watching(f"planning for {FLOWS:,} flows"):
            self.plan()
        own, planner = self.peak
        figure = f"{own + planner:.0f} MB, of which the planner's processes have {planner:.0f}"
        limit = self.targets.megabytes
        self.row("peak memory", figure, f"{limit} MB", own + planner <= limit)

    def tables(self):
        def lasting(switch):
            return {key: rule[0] for key, rule in switch.rules.items() if key[0] != COUNT}

        return self.network.do(lambda: [lasting(switch) for switch in self.switches])

    def restart(self):
        """A reload, then a crash, after which every switch connects at once."""
        controller, before = self.controller, self.tables()
        lost = self.disconnections()
        assert controller.reload(controller.config).startswith("reloaded")
        controller.kill()
        started = time.monotonic()
        controller.start()
        wait_ready(self.api, 300, hosts=len(self.known), **self.network.size)
        seconds = time.monotonic() - started
        self.last_change()
        changed = sum(old != new for old, new in zip(before, self.tables(), strict=True))
        lost = self.disconnections() - lost - len(self.switches)
        figure = f"ready after {seconds:.0f} s; {changed} switches changed, {lost} came back twice"
        self.row("a reload and a restart", figure, "none", not (changed or lost))

    def disconnections(self):
        return sum(switch.disconnections for switch in self.switches)

    def measure(self, figures):
        rack = self.start()
        if "hosts" in figures:
            self.new_hosts(rack)
        self.introduce([host for host in rack if host not in self.known])
        self.count_rules()
        if "move" in figures:
            self.moves("with no flows")
        if "idle" in figures:
            self.idle()
        if "flows" in figures:
            self.flows()
        lost, links = self.disconnections(), self.controller.log.count("is down")
        self.row("disconnects, links lost", f"{lost}, {links}", "none", not lost + links)
        if "restart" in figures:
            self.restart()


def main(report, k, figures):
    graph = fat_tree(k)
    config = {"planner": {"period": "1h"}, "state": "state.db"}
    if k > 32:
        config["limits"] = {"hosts": k**3 // 4}
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    usual_limit = "prlimit", "--nofile=1024:"
    with (
        tempfile.TemporaryDirectory() as folder,
        Controller(Path(folder), config, prefix=usual_limit) as controller,
        Simulation(graph) as network,
    ):
        Run(report, k, controller, network).measure(figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--k", type=int, choices=range(10, 66, 2), help="default: 16, then 32")
    parser.add_argument("--only", nargs="+", choices=FIGURES, default=FIGURES, help="default: all")
    options = parser.parse_args()
    require_private_network()
    # A pause in this process would be timed as the controller's.
    gc.disable()
    sys.setswitchinterval(0.001)
    report = Report()
    for k in [options.k] if options.k else [16, 32]:
        main(report, k, options.only)
        gc.collect()
    report.exit()
