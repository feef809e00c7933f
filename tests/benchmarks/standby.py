"""Kill a VNF that has a standby, stop its switch and cut its server off; and a standby's cost.

Three servers have two spines each. Every outage and every broken connection is the hosts' finding.
"""

import argparse
import os
import random
import signal
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ppdc_controller.agent.system import run
from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.benchmarks.report import Report
from tests.support import faults
from tests.support.churn import Churn
from tests.support.middleboxes import DENIED, SERVICE, balancer, nat
from tests.support.network import MANUAL, Controller, require_private_network
from tests.support.service_load import ServiceLoad
from tests.support.split_agents import split_agents
from tests.support.vnfs import firewall, flows

SERVERS = [["s1", "s2"], ["s3", "s4"], ["s5", "s6"]]
CLIENT, BACKENDS = "h1", ["h3", "h4"]
RATE, WINDOW = 500, 5
KINDS = "firewall", "nat", "balancer"
SINK = """import socket, sys
link = socket.create_server(("", 5001)).accept()[0]
while link.recv(2**20): pass"""
SOURCE = """import socket, sys
link = socket.create_connection((sys.argv[1], 5001))
link.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**15)  # a long queue would starve the others
while True: link.sendall(bytes(2**20))"""


class Site:
    def __init__(self, stack):
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.lab = lab = stack.enter_context(EmulatedNetwork(leaf_spine(6, 2, 2)))
        self.agents = stack.enter_context(split_agents(lab, folder, SERVERS))
        keys = {"agents": [each.url for each in self.agents], "agent_tls": str(folder / "tls")}
        self.controller = Controller(folder, {**MANUAL, **keys, "chains": []})
        stack.push(self._stop)
        self.controller.start()
        self._address_sessions()
        introduce(lab, self.controller.api)

    def _stop(self, failed, *_):
        self.controller.stop()
        if failed or "Traceback" in self.controller.log:
            print(self.controller.log[-6000:], file=sys.stderr)

    def _address_sessions(self):
        """Each server's switches call the controller at an address of their own, to be silenced."""
        rule = "type nat hook output priority -100; ip daddr 127.0.1.0/24 dnat to 127.0.0.1"
        run("nft", f"table ip sessions {{ chain out {{ {rule}; }}; }}")
        for number, switches in enumerate(SERVERS, 1):
            for switch in switches:
                target = vsctl("get-controller", switch).strip()
                target = target.replace("127.0.0.1", f"127.0.1.{number}")
                vsctl("set", "Controller", switch, f'target="{target}"')

    def deploy(self, kind, standby=True):
        """Gives what `ServiceLoad` needs to pass it."""
        backends = [self.lab.ip(host) for host in BACKENDS]
        vnf, match, load = {
            "firewall": (firewall("fw", DENIED), backends[0], {"denied": DENIED}),
            "nat": (nat(), backends[0], {}),
            "balancer": (balancer(backends), SERVICE, {"service": SERVICE}),
        }[kind]
        chain = {"match": {"dst": match}, "symmetric": True, "vnfs": [{**vnf, "standby": standby}]}
        self.controller.api.request("PUT", "/chains/shop", chain)
        return {"servers": BACKENDS if kind == "balancer" else BACKENDS[0], **load}

    def clear(self):
        self.controller.api.request("DELETE", "/chains/shop")
        wait_until(lambda: not self.instances(), "the instances to go", 60)

    def instances(self):
        return {e["id"]: {**e, "agent": agent} for agent in self.agents for e in agent.describe()}

    def protected(self):
        """The active instance, once a standby on another server is in step with it."""

        def active():
            running = self.instances()
            for standby in running.values() if len(running) == 2 else ():
                mirror = standby.get("mirror", {})
                found = running.get(mirror.get("active"))
                if found and mirror["state"] == "in_step" and found["agent"] != standby["agent"]:
                    return found
            return None

        wait_ready(self.controller.api, **self.lab.size)
        wait_until(active, "a standby in step", 120)
        time.sleep(
            random.uniform(0.5, 1)
        )  # faults come at any moment, not only as the controller learns of this
        return wait_until(active, "a standby in step", 120)

    @contextmanager
    def kill(self, active):
        os.kill(active["pid"], signal.SIGKILL)
        yield

    def stop_switch(self, _):
        return faults.switch_off(self.lab, self.controller.switches("shop")[0])

    @contextmanager
    def cut(self, active, silent=False):
        number = self.agents.index(active["agent"])
        links = [link for each in SERVERS[number] for link in faults.fabric_links(self.lab, each)]
        rule = f"type filter hook output priority 0; ct original ip daddr 127.0.1.{number + 1} drop"
        with ExitStack() as stack:
            active["agent"].process.send_signal(signal.SIGSTOP)
            stack.callback(active["agent"].process.send_signal, signal.SIGCONT)
            run("nft", f"table ip cut {{ chain out {{ {rule}; }}; }}")
            stack.callback(run, "nft", "delete table ip cut")
            how = faults.links_silent if silent else faults.links_down
            stack.enter_context(how(self.lab, *links))
            yield

    def cut_silently(self, active):
        return self.cut(active, silent=True)


def trials(site, report, kind, name, fault, count, limit, judge):
    outages = []
    keys = site.deploy(kind)
    with ServiceLoad(site.lab, CLIENT, **keys) as load:
        active = site.protected()
        for _ in range(count):
            mark, before = load.mark(), site.controller.switches("shop")
            with fault(active):
                wait_until(lambda b=before: site.controller.switches("shop") != b, "a takeover", 60)
                flows(load.udp)
            active = site.protected()
            outages.append(load.outage(mark))  # with whatever the repair has lost
    site.clear()
    case = f"{kind}, {name} {count} times"
    figure = f"median {statistics.median(outages) * 1e3:.0f} ms, most {max(outages) * 1e3:.0f} ms"
    report.row(f"{case}, outage", figure, f"{judge.__name__} {limit} s", judge(outages) < limit)
    report.row("  connections broken", f"{len(load.broken)} of 1,000", "0", not load.broken)
    if "denied" in keys:
        report.row("  denied packets that passed", load.leaked, "0", not load.leaked)
    report.row("  load average", f"{os.getloadavg()[0]:.1f}")


@contextmanager
def bulk(lab):
    """One TCP transfer between processes of its own. Gives a reader of the bytes received."""
    with ExitStack() as stack:
        sink = lab.net[BACKENDS[0]]

        def spawn(host, *arguments):
            stack.callback(stack.enter_context(host.popen([sys.executable, "-c", *arguments])).kill)

        def received():
            text = run("nsenter", "-n", "-t", str(sink.pid), "ss", "-Htin", "sport = 5001")
            return int(text.partition("bytes_received:")[2].split()[0])

        spawn(sink, SINK)
        wait_until(lambda: "5001" in sink.cmd("ss -Htln"), "the sink")
        spawn(lab.net[CLIENT], SOURCE, lab.ip(BACKENDS[0]))
        wait_until(lambda: "bytes_received" in sink.cmd("ss -Htin sport = 5001"), "the transfer")
        yield received


def agent_seconds(site):
    stats = (Path(f"/proc/{each.process.pid}/stat").read_text().split() for each in site.agents)
    return sum(int(each[13]) + int(each[14]) for each in stats) / os.sysconf("SC_CLK_TCK")


def cost(site, report, kind, pairs):
    """The same instance with and without a standby, in turns."""
    lab, keys = site.lab, site.deploy(kind, standby=False)
    rates, cores = {False: [], True: []}, {False: [], True: []}
    opened = {False: [], True: []}
    with (
        ServiceLoad(lab, CLIENT, **keys) as load,
        Churn(lab, CLIENT, BACKENDS[:1], lab.ip(BACKENDS[0]), RATE) as churn,
        bulk(lab) as received,
    ):
        for standby in [False, True] * pairs:
            site.deploy(kind, standby)
            if standby:
                site.protected()
            else:
                wait_until(lambda: len(site.instances()) == 1, "the standby to go", 60)
            before = received(), agent_seconds(site), churn.served, time.monotonic()
            time.sleep(WINDOW)
            after = received(), agent_seconds(site), churn.served, time.monotonic()
            *gains, seconds = (b - a for a, b in zip(before, after, strict=True))
            for figures, gain in zip((rates, cores, opened), gains, strict=True):
                figures[standby].append(gain / seconds)
    site.clear()
    for standby, name in ((False, "alone"), (True, "with a standby")):
        each = ", ".join(f"{rate * 8e-6:.0f}" for rate in rates[standby])
        new, cpu = statistics.mean(opened[standby]), statistics.mean(cores[standby])
        figure = f"{each} Mbit/s; {new:.0f} new connections a second; agents {cpu:.2f} cores"
        report.row(f"{kind} {name}", figure, f"{RATE} new, within 5%", new > 0.95 * RATE)
    share = sum(rates[True]) / sum(rates[False])
    report.row("  throughput with a standby", f"{share:.0%}", "90%", share >= 0.9)
    failed = len(load.broken) + sum(churn.failed.values())
    report.row("  connections broken", failed, "0", not failed)
    report.row("  load average", f"{os.getloadavg()[0]:.1f}")


def main():
    parts = "kill", "switch", "server", "silent", "cost"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--types", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--cuts", type=int, default=3)
    parser.add_argument("--pairs", type=int, default=5, help="of windows, for the cost")
    options = parser.parse_args()
    require_private_network()
    report = Report()
    with ExitStack() as stack:
        site = Site(stack)
        cases = {
            "kill": ("killed", site.kill, options.kills, 0.15, statistics.median),
            "switch": ("its switch stopped", site.stop_switch, options.cuts, 1, max),
            "server": ("its server cut off", site.cut, options.cuts, 1, max),
            "silent": ("its server silent", site.cut_silently, options.cuts, 5, max),
        }
        for part in options.parts:
            for kind in options.types:
                if part != "cost":
                    trials(site, report, kind, *cases[part])
                elif kind != "balancer":  # whose transfer might go to either backend
                    cost(site, report, kind, options.pairs)
    report.exit()


if __name__ == "__main__":
    main()
