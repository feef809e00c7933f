"""Each middlebox's TCP throughput beside a bare bridge, and the time and loss of its moves.

Every type has a chain and a server of its own, with the same client and the same switches.
"""

import json
import os
import random
import socket
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import yaml

from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.topologies import leaf_spine
from tests.benchmarks.report import Report
from tests.support.images import load_image
from tests.support.middleboxes import DENIED, SERVICE, balancer, nat
from tests.support.network import Controller, require_private_network
from tests.support.vnfs import configuration, firewall, flows

ROUNDS, DOWNLOAD = 21, 8_000_000
MOVES, CONNECTIONS, PACKETS, FRAME = 10, 100, 1000, 500
TARGETS = dict.fromkeys(("nat", "balancer", "wire", "router", "listen", "tap"), 0.8)
EXAMPLES = Path(__file__).parents[2] / "examples"
PROXY = "10.0.0.110"
BRIDGE = """ip link add wire type bridge mcast_snooping 0
for port in "$PPDC_INGRESS" "$PPDC_EGRESS"; do
    ip link set "$port" master wire && ip link set "$port" type bridge_slave learning off
done
ip link set wire arp off up && exec sleep infinity"""
KINDS = "bridge", "firewall", "nat", "balancer", "cache", "wire", "router", "listen", "tap"
SERVERS = {kind: f"h{number}" for number, kind in enumerate(KINDS, len(KINDS) + 1)}


def programs(folder, lab):
    """The `wire` is a second bare bridge, so its share shows how exact the comparison is."""
    settings = ["listen bench", "bind :80", f"server one {lab.ip(SERVERS['listen'])}:80"]
    settings += [f"timeout {name} 30s" for name in ("connect", "client", "server")]
    (folder / "haproxy.cfg").write_text("\n".join(settings) + "\n")
    found = {"bridge": {"run": ["sh", "-c", BRIDGE]}}
    for recipe in ("router", "haproxy"):
        found |= yaml.safe_load((EXAMPLES / f"{recipe}-agent.yaml").read_text())["programs"]
    return found | {"tcpdump": {"run": ["tcpdump", "-i", "ingress", "-w", "/dev/null"]}}


def chains(lab):
    vnfs = {
        "bridge": {"name": "bridge", "type": "command"},
        "firewall": firewall("fw", DENIED),
        "nat": nat(),
        "balancer": balancer([lab.ip(SERVERS["balancer"])]),
        "cache": {"name": "cache", "type": "cache"},
        "wire": {"name": "bridge", "type": "command"},
        "router": {"name": "rt", "type": "command", "attach": "router"},
        "listen": {"name": "haproxy", "type": "command", "attach": "listen", "address": PROXY},
        "tap": {"name": "tcpdump", "type": "command", "attach": "tap"},
    }
    return [
        {"name": kind, "match": {"dst": called(lab, kind)}, "symmetric": True, "vnfs": [vnf]}
        for kind, vnf in vnfs.items()
    ]


def called(lab, kind):
    return {"balancer": SERVICE, "listen": PROXY}.get(kind) or lab.ip(SERVERS[kind])


def serve(listener):
    with listener.accept()[0] as link:
        link.recv(4096)
        head = f"HTTP/1.0 200 OK\r\nCache-Control: no-store\r\nContent-Length: {DOWNLOAD}\r\n\r\n"
        link.sendall(head.encode() + bytes(DOWNLOAD))


def download(lab, kind, listener):
    """Mbit/s of one HTTP response that may not be stored."""
    with ThreadPoolExecutor(1) as pool, lab.open_socket("h1", socket.SOCK_STREAM) as client:
        served, room, size = pool.submit(serve, listener), bytearray(1 << 20), 0
        client.settimeout(30)
        client.connect((called(lab, kind), 80))
        started = time.perf_counter()
        client.sendall(b"GET / HTTP/1.0\r\nHost: origin\r\n\r\n")
        while got := client.recv_into(room):
            size += got
        served.result()
        assert size > DOWNLOAD, f"{kind} cut the download short"
        return size * 8e-6 / (time.perf_counter() - started)


def throughput(lab, stack, report):
    listeners = {}
    for kind, host in SERVERS.items():
        listener = listeners[kind] = stack.enter_context(lab.open_socket(host, socket.SOCK_STREAM))
        listener.settimeout(30)
        listener.bind(("", 80))
        listener.listen()
    orders = (random.Random(seed).sample(KINDS, len(KINDS)) for seed in range(ROUNDS))
    rounds = [{kind: download(lab, kind, listeners[kind]) for kind in order} for order in orders]
    report.row("load average", f"{os.getloadavg()[0]:.1f}")
    for kind in SERVERS:
        rate = statistics.median(each[kind] for each in rounds)
        share = statistics.median(each[kind] / each["bridge"] for each in rounds)
        target = TARGETS.get(kind, 0)
        figure = f"{rate:.0f} Mbit/s, {share:.0%} of the bridge"
        report.row(f"{kind}, TCP", figure, f"{target:.0%}" if target else None, share >= target)


def proxy_moves(controller, report):
    """A proxy passes no numbered UDP, so this only times the moves of its container."""
    decisions = [controller.place("listen", {0: [f"s{2 - n % 2}"]}) for n in range(MOVES)]
    times = [sum(each["phases"].values()) * 1e3 for each in decisions]
    middle = statistics.median(times)
    figure = f"median {middle:.0f} ms, most {max(times):.0f}"
    report.row("listen, in a container, move", figure, "1500 ms", middle <= 1500)


def moves(lab, controller, kind, report):
    ends, service = (lab, "h1", SERVERS[kind]), called(lab, kind)
    with (
        Connections(*ends, CONNECTIONS, size=100, interval=0.5, service=service) as tcp,
        Stream(*ends, PACKETS * FRAME, FRAME, service=service) as udp,
    ):
        flows(udp)
        decisions = [controller.place(kind, {0: [f"s{2 - n % 2}"]}) for n in range(MOVES)]
    times = [sum(each["phases"].values()) * 1e3 for each in decisions]
    tally = udp.stop()
    report.row(f"{kind}, move", f"median {statistics.median(times):.0f} ms, most {max(times):.0f}")
    report.row(
        f"{kind}, in {MOVES} moves",
        f"{tally.lost} of {tally.sent:,} packets lost, {tally.duplicated} duplicated, "
        f"{len(tcp.broken)} of {CONNECTIONS} connections broken",
        "none",
        not (tally.lost or tally.duplicated or tcp.broken),
    )


def main():
    require_private_network()
    report = Report()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        load_image()
        (folder / "agent.yaml").write_text("programs: {}")  # the agent reads it for each instance
        agent = AgentProcess(folder / "agent.sock", folder / "agent.yaml")
        lab = stack.enter_context(EmulatedNetwork(leaf_spine(2, 2, len(SERVERS)), agent=agent))
        (folder / "agent.yaml").write_text(json.dumps({"programs": programs(folder, lab)}))
        config = configuration(
            agent.socket, chains=chains(lab), switches={"capacity": len(SERVERS)}
        )
        controller = Controller(folder, config)
        stack.callback(controller.stop)  # as a context manager it would print its log
        controller.start()
        introduce(lab, controller.api)
        controller.move(["s1"] * len(SERVERS))
        throughput(lab, stack, report)
        for kind in KINDS[1:]:
            if kind == "listen":
                proxy_moves(controller, report)
            else:
                moves(lab, controller, kind, report)
    report.exit()


if __name__ == "__main__":
    main()
