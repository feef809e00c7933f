"""How much traffic each fault costs on a k=4 fat-tree whose chain is two real firewalls.

First, with the default configuration: what watching for faults costs while there is no traffic.
"""

import tempfile
import time
from pathlib import Path

from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import fat_tree
from tests.benchmarks.report import Report, timed
from tests.support import faults
from tests.support.network import Controller, ofctl, require_private_network
from tests.support.vnfs import flows, sends

PACKETS, TRIALS = 500, 3
HOME = ["s1", "s17"]  # on a shortest path from h1 to h16, and without hosts
IDLE_SECONDS = 30


def cpu_seconds(pid):
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def undone(switch, *command):
    """Seconds until another writer's change has gone."""

    def held():
        lines = ofctl("dump-flows", switch, "--no-stats") + ofctl("dump-groups", switch)
        return {line for line in lines.splitlines() if "actions=" in line and "timeout" not in line}

    before = held()
    ofctl(command[0], switch, *command[1:])
    return timed(lambda: wait_until(lambda: held() == before, "the audit"))[1]


def idle(report):
    with (
        tempfile.TemporaryDirectory() as folder,
        EmulatedNetwork(fat_tree(4)) as lab,
        Controller(Path(folder), {}) as controller,
    ):
        introduce(lab, controller.api)
        time.sleep(10)  # links and hosts have their sizes measured first
        before = cpu_seconds(controller.process.pid)
        time.sleep(IDLE_SECONDS)
        share = (cpu_seconds(controller.process.pid) - before) / IDLE_SECONDS
        report.row("share of a core with no flows", f"{share:.1%}", "3%", share < 0.03)
        group = ofctl("dump-groups", "s16").partition("group_id=")[2].partition(",")[0]
        slowest = max(
            undone("s7", "add-flow", "ip,actions=drop"),
            undone("s8", "del-flows", "table=0,ip"),
            undone("s11", "mod-flows", "table=3,actions=drop"),
            undone("s16", "mod-group", f"group_id={group},type=select"),
        )
        report.row("a foreign change is undone, slowest", f"{slowest:.1f} s", "5 s", slowest <= 5)


def restart(rig, stream):
    before = rig.controller.switches()
    with faults.rewrites(rig.lab) as rewritten:
        rig.controller.kill()
        rig.controller.start()
        rig.whole()
        sends(stream, 2 * PACKETS)
    return len(rewritten), rig.controller.switches() == before


def break_link(how):
    """A fault gives the number of the last packet to arrive before it is mended."""

    def fault(rig, stream):
        with how(rig.lab, rig.busy_link(stream)):
            wait_ready(rig.controller.api, links=rig.lab.size["links"] - 1)
            flows(stream)
            return max(stream.arrivals)

    return fault


def lose_switch(rig, stream):
    with rig.logs() as expect, faults.switch_off(rig.lab, HOME[0]):
        expect("lost its switch")
        flows(stream)
        return max(stream.arrivals)


def trials(rig, fault):
    """For each trial: the numbers of the packets lost, and what `fault` gave."""
    results = []
    for _ in range(TRIALS):
        rig.controller.move(HOME)
        with rig.stream("h1", "h16", PACKETS) as stream:
            flows(stream)
            result = fault(rig, stream)
            rig.whole()
            flows(stream)
        results.append((faults.lost(stream), result))
        time.sleep(0 if fault is restart else 3.5)  # or the link would count as flapping
    return results


def outage(lost, mended):
    """Seconds from the first packet lost to the last."""
    during = [number for number in lost if number < mended]
    return (during[-1] - during[0] + 1) / PACKETS if during else 0


def main():
    require_private_network()
    report = Report()
    idle(report)
    with tempfile.TemporaryDirectory() as folder, faults.Rig(fat_tree(4), folder) as rig:
        losses, results = zip(*trials(rig, restart), strict=True)
        lost = sum(map(len, losses))
        rewritten, kept = map(sum, zip(*results, strict=True))
        report.row(f"{TRIALS} restarts, packets lost", lost, "0", not lost)
        report.row("rules rewritten", rewritten, "0", not rewritten)
        report.row("placement kept", f"{kept} of {TRIALS}", "always", kept == TRIALS)
        for name, fault, target in (
            ("link down", break_link(faults.links_down), 0.5),
            ("silent loss", break_link(faults.links_silent), 5),
            ("VNF's switch lost", lose_switch, 3),
        ):
            results = trials(rig, fault)
            outages = [outage(*result) for result in results]
            figure = ", ".join(f"{seconds:.2f}" for seconds in outages)
            report.row(f"{name}, outage", f"{figure} s", f"{target} s", max(outages) <= target)
            late = sum(number > mended for lost, mended in results for number in lost)
            report.row("  packets lost as it was mended", late)
    skipped = len(rig.witness.skipped)
    figure = f"{skipped} of {rig.witness.delivered:,} delivered"
    report.row("skipped a VNF", figure, "0", not skipped)
    report.exit()


if __name__ == "__main__":
    main()
