"""Move two real firewalls about a k=4 fat-tree under traffic, with seeded faults in between."""

import argparse
import contextlib
import random
import statistics
import sys
import tempfile
import time
from pathlib import Path

from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import fat_tree
from tests.benchmarks.report import Report
from tests.support import faults
from tests.support.agent_rig import AgentProcess
from tests.support.network import require_private_network, steering, wipe
from tests.support.vnfs import flows

MOVES_A_MINUTE, FAULTS_A_MINUTE = 20, 3
PAIRS = ("h1", "h16"), ("h14", "h3"), ("h5", "h6"), ("h9", "h12")
PACKETS = 50
ALONE, GUARDED = faults.Rig.VNFS  # the second has a standby


class Soak:
    def __init__(self, rig, streams, seed, only=None):
        self.rig, self.lab, self.controller = rig, rig.lab, rig.controller
        self.streams, self.random = streams, random.Random(seed)
        self.excused = [set() for _ in streams]  # the packets sent during a fault
        self.moved, self.failures, self.samples = 0, [], []
        self.harmless = [self.restarted_agent, self.drained_switch]  # these may lose nothing
        self.kinds = [
            *(self.link_down, self.silent_link, self.flapping_link, self.flushed_switch),
            *(self.restarted_switch, self.lost_vnf_switch, self.partition, self.killed_vnf),
            *(self.takeover, self.hung_vnf, *self.harmless),
        ]
        self.kinds = [kind for kind in self.kinds if not only or kind.__name__ in only]
        self.random.shuffle(self.kinds)
        self.home = self.controller.switches()

    def move(self, target=None):
        now = self.controller.switches()
        while target is None or target == now:
            target = self.random.sample(self.lab.switches, len(now))
        decision = self.controller.move(target)
        if decision["failure"] or self.controller.switches() != target:
            self.failures.append(decision["reason"])
        else:
            self.moved += 1

    def sample(self):
        """Rules are counted on one placement, since their number depends on it."""
        if self.controller.switches() == self.home:
            self.move()
        self.move(self.home)
        status = Path(f"/proc/{self.controller.process.pid}/status").read_text()
        megabytes = int(status.split("VmRSS:")[1].split()[0]) / 1024
        self.samples.append((len(steering(self.lab)), megabytes))

    def fault(self, number):
        """It lasts until the controller is ready on the whole fabric and every stream arrives."""
        kind = self.kinds[number % len(self.kinds)]
        first = [stream.sent - PACKETS // 10 for stream in self.streams]  # some are under way
        with self.rig.logs() as expect:
            kind(expect)
        introduce(self.lab, self.controller.api)  # a silent host is forgotten with its port
        for stream in self.streams:
            flows(stream)
        for excused, start, stream in zip(self.excused, first, self.streams, strict=True):
            excused.update(() if kind in self.harmless else range(start, stream.sent))

    def link(self):
        return self.random.choice(
            faults.fabric_links(self.lab, self.random.choice(self.controller.switches()))
        )

    def serves(self, **counts):
        wait_ready(self.controller.api, **counts)

    def link_down(self, expect):
        with faults.links_down(self.lab, self.link()):
            self.serves(links=self.lab.size["links"] - 1)

    def silent_link(self, expect):
        with faults.links_silent(self.lab, self.link()):
            self.serves(links=self.lab.size["links"] - 1)

    def flapping_link(self, expect):
        link = self.link()
        for _ in range(4):
            with faults.links_down(self.lab, link):
                time.sleep(0.2)
            time.sleep(0.3)

    def flushed_switch(self, expect):
        faults.flush(self.random.choice(self.lab.switches))
        expect("has lost rules")

    def restarted_switch(self, expect, among=None):
        with faults.switch_off(self.lab, self.random.choice(among or self.lab.switches)):
            self.serves(switches=len(self.lab.switches) - 1)

    def lost_vnf_switch(self, expect):
        self.restarted_switch(expect, self.controller.switches())

    def partition(self, expect):
        pod, pods = self.random.randrange(4), dict(self.lab.graph.nodes(data="pod"))
        fabric = self.lab.graph.subgraph(self.lab.switches)
        cut = [(a, b) for a, b in fabric.edges if (pods[a] == pod) != (pods[b] == pod)]
        with faults.links_down(self.lab, *cut):
            expect("partitioned")
            self.serves()

    def killed_vnf(self, expect):
        self.rig.proxy.kill(self.instance(ALONE))
        expect("is dead")

    def instance(self, vnf, standby=None):
        def find():
            listed = self.controller.api.get("/vnfs")["vnfs"]
            return next((e["id"] for e in listed if (e["vnf"], e["standby"]) == (vnf, standby)), "")

        return wait_until(find, f"an instance of {vnf}")

    def takeover(self, expect):
        self.instance(GUARDED, "in_step")
        self.rig.proxy.kill(self.instance(GUARDED))
        expect("takes over")

    def hung_vnf(self, expect):
        instance = self.instance(self.random.choice(self.rig.VNFS))
        faults.hang(self.rig.proxy.instances()[instance]["pid"])
        expect("it hung")

    def restarted_agent(self, expect):
        """The lab's agent crashes, one with --keep-instances comes and goes, and it returns."""
        agent = self.lab.agent
        agent.process.kill()
        agent.process.wait()
        keeping = AgentProcess(agent.socket, "--keep-instances")
        keeping.process.terminate()
        keeping.process.wait(30)
        agent.start()
        wait_until(lambda: "agent_lost" not in str(self.controller.api.get("/status")), "the agent")

    def drained_switch(self, expect):
        route = f"/switches/{self.random.choice(self.controller.switches())}/drain"
        self.controller.api.request("DELETE", "/pins")
        self.controller.api.request("PUT", route)
        self.controller.api.request("DELETE", route)

    def run(self, minutes):
        """Each fault follows its share of the moves; idle time is spread evenly."""
        started, rounds = time.monotonic(), max(1, round(minutes * FAULTS_A_MINUTE))
        for number in range(rounds):
            due = round((number + 1) * MOVES_A_MINUTE / FAULTS_A_MINUTE)
            self.fault(number)
            while self.moved + len(self.failures) < due - 1:
                self.move()
            self.sample()
            print(f"  {number + 1} of {rounds} faults, {self.moved} moves", file=sys.stderr)
            time.sleep(max(0, started + 60 * (number + 1) / FAULTS_A_MINUTE - time.monotonic()))
        return rounds, time.monotonic() - started


def fresh_rules(rig):
    """What a new controller writes on empty switches, given the placement."""
    rig.controller.stop()
    wipe(rig.lab)
    rig.controller.start()
    wait_ready(rig.controller.api, hosts=len(rig.lab.hosts), **rig.lab.size)
    return steering(rig.lab)


def judge(report, soak, minutes):
    rounds, seconds = soak.run(minutes)
    report.row("run", f"{seconds:.0f} s, {soak.moved} migrations, {rounds} faults")
    report.row("moves that failed", soak.failures or 0, "0", not soak.failures)
    sent = sum(stream.stop().sent for stream in soak.streams)
    losses = [set(faults.lost(stream)) for stream in soak.streams]
    outside = sum(len(lost - excused) for lost, excused in zip(losses, soak.excused, strict=True))
    calm = sent - sum(map(len, soak.excused))
    report.row("lost outside a fault", f"{outside} of {calm:,}", "0", not outside)
    report.row("lost in a fault", f"{sum(map(len, losses)) - outside:,} of {sent - calm:,}")
    counts, sizes = zip(*soak.samples, strict=True)
    span = f"{min(counts):,} to {max(counts):,}"
    report.row("rules and groups on one placement", span, "flat", len(set(counts)) == 1)
    third = max(1, len(sizes) // 3)
    early, late = statistics.median(sizes[:third]), statistics.median(sizes[-third:])
    growth = f"{early:.0f} MB in the first third, {late:.0f} MB in the last"
    report.row("memory", growth, "within 10%", late <= 1.1 * early)
    differing = steering(soak.lab) ^ fresh_rules(soak.rig)
    report.row("rules unlike a fresh start's", len(differing), "0", not differing)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", nargs="+", metavar="FAULT", help="such as takeover or hung_vnf")
    options = parser.parse_args()
    require_private_network()
    report = Report()
    with (
        tempfile.TemporaryDirectory() as folder,
        faults.Rig(fat_tree(4), folder, standbys=[GUARDED]) as rig,
        contextlib.ExitStack() as stack,
    ):
        streams = [stack.enter_context(rig.stream(*pair, PACKETS)) for pair in PAIRS]
        for stream in streams:
            flows(stream)
        judge(report, Soak(rig, streams, options.seed, options.only), options.minutes)
    seen, skipped = rig.witness.delivered, len(rig.witness.skipped)
    complete = seen >= sum(len(stream.arrivals) for stream in streams)
    report.row("skipped a VNF", f"{skipped} of {seen:,} delivered", "0", complete and not skipped)
    report.exit()


if __name__ == "__main__":
    main()
