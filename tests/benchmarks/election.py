"""The election and the store alone, on three etcd members, with candidates in green processes."""

import argparse
import json
import random
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from itertools import pairwise

from ppdc_controller.control.cluster.election import HOLD
from tests.benchmarks.report import Report
from tests.support.candidates import until
from tests.support.etcd import EtcdCluster
from tests.support.network import require_private_network

_START = """
import eventlet; eventlet.monkey_patch()
import json, sys, time
from ppdc_controller.control.cluster.store import EtcdStore
from ppdc_controller.model.config import ClusterConfig
from tests.support.candidates import candidate, large_state, running, until, winner
config = ClusterConfig.model_validate_json(sys.argv[1])
"""
_CANDIDATE = """
with running(candidate(config)) as election:
    while True:
        now = time.monotonic()  # before holds(), which a freeze in between can only make False
        facts = now, election.holds(), election.generation, election.deposed
        print(json.dumps(facts), flush=True)
        time.sleep(0.02)
"""
_STORE = """
from tests.benchmarks.report import timed
saved = large_state(16_384, 200, 100_000)
with running(winner(config)) as election:
    store = EtcdStore(election)
    first = timed(lambda: store.save(saved))[1]
    host = timed(lambda: store.save(saved.model_copy(update={"hosts": saved.hosts[1:]})))[1]
    pin = timed(lambda: store.save(store.saved.model_copy(update={"pins": ("a",)})))[1]
    again, read = timed(lambda: EtcdStore(election))
    print(json.dumps([first, host, pin, read, dict(again.saved) == dict(store.saved)]))
"""


def start(program, config):
    command = [sys.executable, "-W", "ignore", "-c", _START + program, config.model_dump_json()]
    return subprocess.Popen(command, stdout=subprocess.PIPE)


class Candidate:
    def __init__(self, config):
        self.process = start(_CANDIDATE, config)
        self.held, self.generation, self.deposed, self.started = [], None, False, False
        threading.Thread(target=self._listen, daemon=True).start()
        until(lambda: self.started, 60)

    def _listen(self):
        for line in self.process.stdout:
            now, holds, self.generation, self.deposed = json.loads(line)
            self.started = True
            if holds:
                self.held.append(now)


def takeovers(report, config, rounds, rng):
    everyone, times = [Candidate(config)], []
    until(lambda: everyone[0].held)
    for _ in range(rounds):
        everyone.append(Candidate(config))
        time.sleep(0.5 + rng.random() / 2)
        killed = time.monotonic()
        everyone[-2].process.kill()
        until(lambda: everyone[-1].held)
        times.append(everyone[-1].held[0] - killed)
    everyone[-1].process.kill()
    figure = f"median {statistics.median(times):.2f} s, longest {max(times):.2f} s"
    report.row(f"kill -9 to a new leader, {rounds} times", figure, "2 s", max(times) <= 2)
    apart = all(
        a.held[-1] < b.held[0] and a.generation < b.generation for a, b in pairwise(everyone)
    )
    report.row("one leader at a time, generations rising", apart, "True", apart)


def member_losses(report, etcd, rounds):
    config = etcd.config(name="losses")
    leader = Candidate(config)
    until(lambda: leader.held)
    standby = Candidate(config)
    for name, lose, restore, chosen in (
        (
            "a follower of etcd frozen",
            etcd.freeze,
            etcd.thaw,
            lambda n: [(etcd.leader() + n % 2 + 1) % 3],
        ),
        ("etcd's leader killed", etcd.kill, etcd.start, lambda n: [etcd.leader()]),
        ("etcd's leader frozen", etcd.freeze, etcd.thaw, lambda n: [etcd.leader()]),
        ("all members killed", etcd.kill, etcd.start, lambda n: etcd.members),
    ):
        lapses = []
        for number in range(rounds):
            until(lambda: etcd.leader() is not None)
            members, since = chosen(number), len(leader.held) - 1
            lose(*members)
            time.sleep(4)
            restore(*members)
            etcd.wait()
            time.sleep(2 * HOLD)
            lapses.append(max(b - a for a, b in pairwise([*leader.held[since:], time.monotonic()])))
        kept = not leader.deposed and not standby.held
        figure = f"longest time without holding {max(lapses):.2f} s"
        report.row(f"{name} for 4 s, {rounds} times", figure, "same leader", kept)
    leader.process.kill()
    standby.process.kill()


def large_store(report, config):
    first, host, pin, read, whole = json.loads(start(_STORE, config).communicate()[0])
    figure = f"first save {first:.2f} s, a host {host:.3f} s, a pin {pin:.3f} s, read {read:.2f} s"
    report.row("16,384 hosts and 200 decisions of 100 kB", figure, "read back whole", whole)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=10)
    parser.add_argument("--losses", type=int, default=3)
    options = parser.parse_args()
    require_private_network()
    report = Report()
    with tempfile.TemporaryDirectory() as folder, EtcdCluster(folder, ["127.0.0.1"] * 3) as etcd:
        takeovers(report, etcd.config(name="kills"), options.kills, random.Random(1))
        large_store(report, etcd.config(name="large"))
        member_losses(report, etcd, options.losses)
    report.exit()


if __name__ == "__main__":
    main()
