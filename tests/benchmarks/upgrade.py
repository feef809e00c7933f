"""The released controller is killed under traffic, and today's starts on its state and its rules.

It needs git's history, so it is not among the tests. A packet socket inside the firewall shows
which packets passed it.
"""

import argparse
import os
import select
import socket
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

from ppdc_controller.agent.queues import SO_RCVBUFFORCE
from ppdc_controller.agent.runtime.sandbox import Sandbox
from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import LABEL, Stream
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.topologies import fat_tree
from tests.benchmarks.baseline import unpack
from tests.benchmarks.released_agent import RELEASE, connect, released_agent
from tests.benchmarks.report import Report
from tests.support.agent_rig import retransmissions
from tests.support.network import Controller, ofctl, require_private_network, steering, wipe
from tests.support.vnfs import configuration, firewall, flows

RATE, SIZE = 250, 100  # packets a second in each stream, and their bytes
DENIED = 23
CLIENTS = "10.0.0.0/29"  # h1 to h7
THROUGH = ("h1", "h16"), ("h3", "h9"), ("h5", "h12")
OUTSIDE = ("h8", "h15"), ("h10", "h11"), ("h13", "h14")  # across pods, a pod and a rack
QUIET = 3  # seconds without a change of rules that end an upgrade

GUARDED = {
    "name": "guarded",
    "match": {"src": CLIENTS},
    "symmetric": True,
    "vnfs": ["before", firewall("fw", DENIED)],
}
SPARE = {"name": "spare", "match": {"dst": "10.9.0.0/24"}, "vnfs": [firewall("spare", DENIED)]}


class Repeating:
    """Calls `step` on a thread of its own until it is stopped."""

    def __init__(self, stack):
        self._stopping, self._thread = threading.Event(), threading.Thread(target=self._run)
        self._thread.start()
        stack.callback(self.stop)

    def stop(self):
        self._stopping.set()
        self._thread.join()

    def _run(self):
        while not self._stopping.is_set():
            self.step()


class Witness(Repeating):
    """Keeps the frames that a VNF sends on."""

    def __init__(self, stack, pid):
        sandbox, self.frames = Sandbox(pid), []
        with sandbox.handle, sandbox.entered():
            every = socket.htons(3)
            self._tap = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, every))
        self._tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 26)
        super().__init__(stack)

    def step(self):
        while select.select([self._tap], [], [], 0.2)[0]:
            frame, (_, _, kind, *_) = self._tap.recvfrom(2048)
            if kind == socket.PACKET_OUTGOING:
                self.frames.append(frame)
            if self._stopping.is_set() and not select.select([self._tap], [], [], 0)[0]:
                return

    def numbers(self, mark):
        found = ((frame, frame.find(mark)) for frame in self.frames)
        return {LABEL.unpack_from(frame, at)[1] for frame, at in found if at >= 0}


class Conversations(Repeating):
    """Numbered messages, in turn each way, on connections that stay open."""

    def __init__(self, stack, connections):
        self.mark, self.sent, self.broken = os.urandom(8), 0, set()
        self.ends = [end for connection in connections for end in connection]
        self._ways = [*connections, *(connection[::-1] for connection in connections)]
        super().__init__(stack)

    def step(self):
        for way in (way for way in self._ways if way not in self.broken):
            message = LABEL.pack(self.mark, self.sent)
            self.sent += 1
            with suppress(OSError):
                way[0].sendall(message)
                if way[1].recv(len(message)) == message:
                    continue
            self.broken.add(way)
        time.sleep(0.01)


class Trial:
    """A fat-tree under the released controller and agent, with traffic."""

    def __init__(self, stack, folder):
        source = unpack(RELEASE, folder)
        lab = self.lab = stack.enter_context(EmulatedNetwork(fat_tree(4)))
        agent = self.agent = released_agent(source, folder / "run/agent.sock")
        stack.callback(agent.close)
        keys = {"chains": [GUARDED, SPARE], "state": "state.db", "switches": {"capacity": 2}}
        config = configuration(agent.path, **keys)
        old = self.old = Controller(folder, config, prefix=("env", f"PYTHONPATH={source}"))
        self.new = Controller(folder, config)
        for each in (old, self.new):
            stack.callback(each.stop)
        old.start()
        assert "alarms" not in old.api.get("/status"), "it is today's"
        introduce(lab, old.api)
        old.place("guarded", {0: ["s5", "s2"]})
        self.pid = next(each["pid"] for each in agent.describe() if each["name"] == "fw")
        self.witness = Witness(stack, self.pid)

        def stream(src, dst, port=0):
            return stack.enter_context(Stream(lab, src, dst, RATE * SIZE, SIZE, port))

        for pair in (*THROUGH, *OUTSIDE):  # so that no stream begins by waiting for ARP
            with Stream(lab, *pair, RATE * SIZE, SIZE) as first:
                flows(first)
        self.started = time.time()
        self.through, self.outside = (
            [stream(*pair[::way]) for pair in pairs for way in (1, -1)]
            for pairs in (THROUGH, OUTSIDE)
        )
        self.denied = stream(*THROUGH[0], DENIED)
        self.talks = Conversations(stack, [connect(lab, stack, *pair) for pair in THROUGH])
        self.before = settled(lab)

    def resume(self):
        self.new.start()
        wait_ready(self.new.api, hosts=len(self.lab.hosts), **self.lab.size)

    def judge(self, report, case, instances):
        after, missed = settled(self.lab), report.missed
        for each in (self.talks, *self.through, *self.outside, self.denied, self.witness):
            each.stop()

        def row(what, figure, faults):
            report.row(f"{case}; {what}", figure, "none", not faults)

        for what, streams in (("UDP in the chain", self.through), ("in no chain", self.outside)):
            sent, lost, twice, _ = map(sum, zip(*(each.stop() for each in streams), strict=True))
            row(what, f"{lost} of {sent:,} lost, {twice} duplicated", lost + twice)
            for each in streams:
                if gaps := self._gaps(each):
                    print(f"    {each.src} to {each.dst} lost {gaps}")
        again, broken = sum(map(retransmissions, self.talks.ends)), len(self.talks.broken)
        figure = f"{broken} broken and {again} sent again in {self.talks.sent:,} messages"
        row("TCP", figure, broken)  # a busy machine sends again what is only late
        passed = len(self.denied.arrivals)
        row("denied", f"{passed} of {self.denied.sent:,} arrived", passed)
        arrived = [(each.mark, set(each.arrivals)) for each in self.through]
        arrived.append((self.talks.mark, set(range(self.talks.sent))))
        skipped = sum(len(numbers - self.witness.numbers(mark)) for mark, numbers in arrived)
        strays = sum(len(self.witness.numbers(each.mark)) for each in self.outside)
        row("the firewall", f"{skipped} skipped it, {strays} others passed it", skipped + strays)
        running = {each["name"]: each["pid"] for each in self.agent.describe()}
        wrong = len(running.keys() ^ instances) + (running.get("fw") != self.pid)
        row("instances", f"{wrong} replaced or left over", wrong)
        # What the controller writes into empty switches is all that it needs.
        wipe(self.lab)
        with suppress(UnavailableError):
            wait_until(lambda: steering(self.lab) == after, "the same rules", 20)
        left = after ^ steering(self.lab)
        changes = f"{len(self.before - after)} went, {len(after - self.before)} came"
        row("rules", f"{changes}, {len(left)} differ from a fresh start's", left)
        for rule in sorted(left)[:10]:
            print("   ", *rule)
        if report.missed > missed:
            print(self.new.log)
        assert "Traceback" not in self.new.log, self.new.log

    def _gaps(self, stream):
        """How many were lost in each second, by the log's clock."""
        lost = sorted(set(range(stream.sent)).difference(stream.arrivals))
        return dict(
            Counter(time.strftime("%X", time.localtime(self.started + n / RATE)) for n in lost)
        )


def settled(lab):
    last = None
    for _ in range(20):
        if (now := steering(lab)) == last:
            return now
        last = now
        time.sleep(QUIET)
    raise AssertionError("the rules keep changing")


def controller_alone(trial):
    """The released agent stays."""
    trial.old.kill()
    trial.resume()


def agent_too(trial):
    trial.old.kill()
    trial.agent.process.kill()
    trial.agent.process.wait()
    trial.agent.launch()
    trial.resume()


def chain_removed(trial):
    """The file loses a chain while no controller runs."""
    trial.old.kill()
    trial.new.config = {**trial.new.config, "chains": [GUARDED]}
    trial.resume()
    return {"fw"}


def late_switch(trial):
    """A rack's switch connects seconds after the others, which must keep its paths meanwhile."""
    trial.old.kill()
    switch = next(iter(trial.lab.graph["h16"]))
    target = vsctl("get-controller", switch).strip()
    vsctl("set", "controller", switch, 'target="tcp:127.0.0.1:1"')
    trial.new.start()
    wait_until(lambda: trial.new.api.get("/status")["switches"] == 19, "the other switches")
    time.sleep(3)
    vsctl("set", "controller", switch, f'target="{target}"')
    wait_ready(trial.new.api, hosts=len(trial.lab.hosts), **trial.lab.size)


def killed_halfway(trial):
    """Today's controller dies too, as soon as a core switch has a new path."""

    def paths():
        return set(ofctl("dump-flows", "s1", "table=6", "--no-stats").splitlines())

    trial.old.kill()
    before = paths()
    trial.new.start()
    while paths() == before and not trial.new.api.get("/status")["ready"]:
        pass
    trial.new.kill()
    trial.resume()


CASES = {
    case.__name__: case
    for case in (controller_alone, agent_too, chain_removed, late_switch, killed_halfway)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", choices=CASES, help="default: all")
    names = parser.parse_args().case or CASES
    require_private_network()
    report = Report()
    for name in names:
        with ExitStack() as stack:
            trial = Trial(stack, Path(stack.enter_context(tempfile.TemporaryDirectory())))
            trial.judge(report, name.replace("_", " "), CASES[name](trial) or {"fw", "spare"})
    report.exit()


if __name__ == "__main__":
    main()
