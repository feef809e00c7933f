"""Move a firewall that tracks 1,000 connections under 2,500 packets a second.

Stop-copy-start is the same move with the old instance cut off first, so both run the same code.
The first release moves the same firewall in the same lab, for comparison.
With --container, the nftables router of examples/ moves instead, in a container.
"""

import argparse
import itertools
import json
import os
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import yaml

from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import ControllerProcess, introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.topologies import fat_tree
from tests.benchmarks.baseline import first_release
from tests.benchmarks.report import Report
from tests.support.freezing import freezing
from tests.support.images import load_image
from tests.support.network import ofctl, require_private_network, wipe
from tests.support.vnfs import Proxy, configuration, firewall, flows

PACKETS, FRAME, CONNECTIONS = 2500, 500, 1000
RECIPE = Path(__file__).parents[2] / "examples/router-agent.yaml"
MOVES, KILLS, FROZEN_MOVES = 10, 5, 20


def load(lab):
    return Stream(lab, lab.hosts[0], lab.hosts[-1], PACKETS * FRAME, FRAME)


def move(controller, switch):
    [record] = controller.api.get("/placement")["placement"]
    decision = controller.api.request(
        "PUT", "/placement", {"placement": [{**record, "switch": switch}]}
    )
    assert not decision["failure"], decision["reason"]
    return decision


def cut_off(controller):
    [record] = controller.api.get("/placement")["placement"]
    for port in vsctl("list-ports", record["switch"]).split():
        if port.startswith("vnf"):
            ofctl("mod-port", record["switch"], port, "no-forward")


def series(lab, controller, proxy, targets, stop_first):
    """The median seconds of each phase and of a whole move, the state moved, and the packets."""

    def stop_then_start(request, forward):
        cut_off(controller)
        return forward()

    decisions = []
    with load(lab) as stream:
        flows(stream)
        for switch in itertools.islice(targets, MOVES):
            if stop_first:
                proxy.once("start", stop_then_start)
            decisions.append(move(controller, switch))
    timings = [{**d["phases"], "total": sum(d["phases"].values())} for d in decisions]
    medians = {name: statistics.median(each[name] for each in timings) for name in timings[0]}
    return medians, statistics.median(d["state_bytes"] for d in decisions), stream.stop()


def frozen_series(lab, controller, targets):
    """The packets and the number of freezes. A port's queue holds 1.5 s at this rate."""
    with Stream(lab, lab.hosts[0], lab.hosts[-1], 500 * FRAME, FRAME) as stream:
        flows(stream)
        with freezing(seconds=1.5, seed=0) as freezes:
            for switch in itertools.islice(targets, FROZEN_MOVES):
                move(controller, switch)
    return stream.stop(), len(freezes)


def describe(tally):
    return ", ".join(f"{count:,} {name}" for name, count in tally._asdict().items())


def kill(lab, controller, proxy):
    """Seconds until the controller says so, and seconds of traffic lost."""
    with load(lab) as stream:
        flows(stream)
        deaths = controller.log.count("is dead")
        proxy.kill(proxy.started["fw"])
        killed = time.monotonic()
        while controller.log.count("is dead") == deaths and time.monotonic() < killed + 30:
            time.sleep(0.005)
        noticed = time.monotonic() - killed
        wait_ready(controller.api)
        flows(stream)
    return noticed, stream.stop().lost / PACKETS


def core_switches(lab):
    """In turn. Every one is on a shortest path between the two hosts."""
    return itertools.cycle(s for s in lab.switches if lab.graph.nodes[s].get("pod") is None)


def container_moves(report):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        recipe = yaml.safe_load(RECIPE.read_text())
        recipe["programs"]["rt"]["image"] = load_image()
        (folder / "agent.yaml").write_text(json.dumps(recipe))
        agent = AgentProcess(folder / "agent.sock", folder / "agent.yaml")
        lab = stack.enter_context(EmulatedNetwork(fat_tree(4), agent=agent))
        config = configuration(agent.socket, {"name": "rt", "type": "command", "attach": "router"})
        controller = stack.enter_context(ControllerProcess(folder, config))
        introduce(lab, controller.api)
        targets = core_switches(lab)
        move(controller, next(targets))
        ends = lab, lab.hosts[0], lab.hosts[-1]
        with Connections(*ends, CONNECTIONS, size=100, interval=3600) as tcp:
            phases, state, tally = series(lab, controller, None, targets, stop_first=False)
        times = ", ".join(f"{phase} {seconds * 1e3:.0f}" for phase, seconds in phases.items())
        report.row(f"container, median ms of {MOVES}", times, "1500", phases["total"] <= 1.5)
        report.row("state carried", f"{state:,.0f} bytes a move")
        report.row("packets", describe(tally), "0 lost", not tally.lost)
        report.row("connections broken", f"{len(tcp.broken)} of {CONNECTIONS}", "0", not tcp.broken)
        report.row("load average", f"{os.getloadavg()[0]:.1f}")


def firewall_moves(report):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        lab = stack.enter_context(
            EmulatedNetwork(fat_tree(4), agent=AgentProcess(folder / "agent.sock"))
        )
        proxy = stack.enter_context(Proxy(lab.agent))
        config = configuration(proxy.path, firewall("fw", 23))
        targets = core_switches(lab)
        ends = lab, lab.hosts[0], lab.hosts[-1]
        with ControllerProcess(folder, config, manager=first_release(folder)) as controller:
            introduce(lab, controller.api)
            move(controller, next(targets))
            with Connections(*ends, CONNECTIONS, size=100, interval=3600):
                before, _, _ = series(lab, controller, proxy, targets, stop_first=False)
        wipe(lab)
        controller = stack.enter_context(ControllerProcess(folder, config))
        introduce(lab, controller.api)
        move(controller, next(targets))
        wait_until(lambda: len(proxy.instances()) == 1, "the earlier firewall to be removed")
        with Connections(*ends, CONNECTIONS, size=100, interval=3600) as tcp:
            live, state, kept = series(lab, controller, proxy, targets, stop_first=False)
            cold, _, dropped = series(lab, controller, proxy, targets, stop_first=True)
            frozen, freezes = frozen_series(lab, controller, targets)
        rows = ("first release", before), ("live move", live), ("stop-copy-start", cold)
        for name, phases in rows:
            times = ", ".join(f"{phase} {seconds * 1e3:.0f}" for phase, seconds in phases.items())
            report.row(f"{name}, median ms of {MOVES}", times)
        share = live["total"] / before["total"]
        report.row("live move / first release", f"{share:.2f}", "0.52", share <= 0.52)
        report.row(
            f"{FROZEN_MOVES} moves, frozen {freezes} times for 1.5 s",
            *(describe(frozen), "0 lost", not frozen.lost),
        )
        report.row("state carried", f"{state:,.0f} bytes a move")
        report.row("live move, packets", describe(kept), "0 lost", not kept.lost)
        report.row("stop-copy-start, packets", describe(dropped))
        outage = dropped.lost / PACKETS / MOVES
        report.row("stop-copy-start, outage", f"{outage * 1e3:.0f} ms a move")
        report.row("live move / that outage", f"{live['total'] / outage:.1f} times as long")
        report.row("connections broken", f"{len(tcp.broken)} of {CONNECTIONS}", "0", not tcp.broken)
        noticed, outages = zip(*(kill(lab, controller, proxy) for _ in range(KILLS)), strict=True)
        slowest = f"slowest of {KILLS}"
        report.row(f"kill noticed, {slowest}", f"{max(noticed):.2f} s", "2 s", max(noticed) <= 2)
        report.row(f"outage after a kill, {slowest}", f"{max(outages):.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--container", action="store_true")
    moves = container_moves if parser.parse_args().container else firewall_moves
    require_private_network()
    moves(report := Report())
    report.exit()


if __name__ == "__main__":
    main()
