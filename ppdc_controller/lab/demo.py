"""The demo, on a k=4 fat-tree: load one pod, shift the load, and watch the chain follow."""

import itertools
import json
import re
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ppdc_controller.api.client import Client, route
from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import ControllerProcess, free_ports, introduce
from ppdc_controller.lab.machine import check_machine
from ppdc_controller.lab.network import Lab
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.topologies import fat_tree
from ppdc_controller.vnf.timeouts import slowness, stretched

K = 4
# A slow machine gets less traffic, and a move gets as much longer to pay for itself.
RATE = 200_000 / slowness()
TELNET = 23
SHIFT_SECONDS = 40
FIREWALL = {"name": "fw", "type": "firewall", "deny": [{"protocol": "tcp", "dst_port": TELNET}]}
# The periodic planner stays out of the way, so that the moves are the ones asked for.
PLANNER = {"period": "1h", "horizon": stretched(60), "time_limit": stretched(2)}
CONFIG = {
    "chains": [{"vnfs": ["ids", FIREWALL, "proxy"]}],
    "agent": "agent.sock",
    "agent_timeout": stretched(10),
    "planner": PLANNER,
}


def run_demo(keep: bool = False) -> None:
    """Run the demo; raise UnavailableError if any step of it does not happen."""
    check_machine()
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ppdc-demo-")))
        _say(f"Starting `ryu-manager ppdc_controller`, `ppdc agent` and a k={K} fat-tree")
        controller = stack.enter_context(ControllerProcess(directory, CONFIG, _ports(keep)))
        agent = AgentProcess(directory / "agent.sock")
        lab = stack.enter_context(Lab(fat_tree(K), controller.address, agent=agent))
        stack.callback(controller.stop)  # or it would replace the instances as they are removed
        _say(f"  {lab.ovs}")
        introduce(lab, controller.api)
        status = controller.api.get("/status")
        _say("  found {switches} switches, {links} links and {hosts} hosts".format(**status))
        _show_last_decision(controller)

        # Start where the chain is not, so that it has to move both times.
        switches = [record["switch"] for record in controller.api.get("/placement")["placement"]]
        occupied = [lab.graph.nodes[switch].get("pod") for switch in switches]
        first, second = sorted(range(K), key=occupied.count)[:2]
        src, dst = _hosts(lab, first)[0], _hosts(lab, second)[0]
        talking = stack.enter_context(ExitStack())
        transfer = talking.enter_context(Connections(lab, src, dst, interval=stretched(0.1)))
        _say(f"\nfw is a stateful firewall; a TCP transfer from {src} to {dst} now runs through it")
        _try_telnet(lab, src, dst)
        streams = []
        for heading, pod in (("Loading", first), ("Shifting the load to", second)):
            _say(f"\n{heading} pod {pod}")
            with _load(lab, pod) as load:
                _wait_until_measured(lab, controller.api, load, transfer)
                _replan(lab, controller, load[0])
            _try_telnet(lab, src, dst)
            streams += load
        talking.close()
        _sum_up(streams, transfer)
        if keep:
            _keep_shifting(lab, controller, first)


def _ports(keep: bool) -> list[int]:
    """With --keep, REST takes port 8080 if it is free, so that the other commands find it."""
    with suppress(OSError):
        if keep:
            socket.create_server(("127.0.0.1", 8080)).close()
            return [*free_ports(1), 8080]
    return free_ports(2)


def _sum_up(streams: list[Stream], transfer: Connections) -> None:
    sent, lost, duplicated, _ = map(sum, zip(*(stream.stop() for stream in streams), strict=True))
    _say(f"\nAcross both migrations: {sent} packets sent, {lost} lost, {duplicated} duplicated")
    if lost or duplicated:
        raise UnavailableError("the demo failed: every packet should have arrived exactly once")
    if transfer.broken:
        raise UnavailableError(f"the demo failed: the TCP transfer broke ({transfer.broken[0]})")
    _say(
        f"The TCP transfer kept its one connection: {transfer.echoed:,} bytes echoed intact, "
        f"longest wait {transfer.longest_wait * 1e3:.0f} ms"
    )


def _keep_shifting(lab: Lab, controller: ControllerProcess, first: int) -> None:
    planner = {**PLANNER, "period": SHIFT_SECONDS / 2}
    controller.reconfigure(json.dumps({**CONFIG, "planner": planner}))
    _say(f"\nDashboard: {controller.api.url}/")
    _say(f"The load shifts every {SHIFT_SECONDS} s. Press Re-plan, or wait for the planner.")
    _say("Ctrl-C stops everything.")
    for pod in itertools.count(first):
        _say(f"  loading pod {pod % K}")
        with _load(lab, pod % K):
            time.sleep(SHIFT_SECONDS)


def _say(line: str) -> None:
    print(line, flush=True)


def _hosts(lab: Lab, pod: int) -> list[str]:
    return [host for host in lab.hosts if lab.graph.nodes[host]["pod"] == pod]


def _try_telnet(lab: Lab, src: str, dst: str) -> None:
    """Nothing listens, so a SYN that got through would be refused at once."""
    with lab.open_socket(src, socket.SOCK_STREAM) as client:
        client.settimeout(stretched(0.5))
        try:
            with suppress(ConnectionRefusedError):
                client.connect((lab.ip(dst), TELNET))
        except TimeoutError:
            _say(f"  {src} -> {dst} port {TELNET}: blocked")
        else:
            raise UnavailableError(f"the demo failed: the firewall let port {TELNET} through")


@contextmanager
def _load(lab: Lab, pod: int) -> Iterator[list[Stream]]:
    """Two flows from one rack of a pod to the other, so that either one's path shows the gain."""
    a, b, c, d = _hosts(lab, pod)
    with Stream(lab, a, c, RATE) as one, Stream(lab, b, d, RATE) as other:
        yield [one, other]


def _wait_until_measured(lab: Lab, api: Client, load: list[Stream], transfer: Connections) -> None:
    ends = lab.ip(transfer.src), lab.ip(transfer.dst)

    def measured() -> list[float] | None:
        flows = {(flow["src"], flow["dst"]): flow["rate"] for flow in api.get("/flows")["flows"]}
        rates = [flows.pop((lab.ip(stream.src), lab.ip(stream.dst)), 0) for stream in load]
        others = sum(rate for pair, rate in flows.items() if pair not in (ends, ends[::-1]))
        settled = min(rates) > 0.95 * RATE and others < 0.05 * RATE
        return rates if settled else None

    for stream, rate in zip(load, wait_until(measured, "the load to be measured"), strict=True):
        _say(
            f"  {stream.src} -> {stream.dst}: sending {stream.rate / 1e3:.0f} kB/s, "
            f"measured {rate / 1e3:.0f} kB/s"
        )


def _replan(lab: Lab, controller: ControllerProcess, stream: Stream) -> None:
    _say(f"  path before: {_path(lab, controller.api, stream)}")
    _say(f"  POST {controller.api.url}/api/v1/replan")
    decision = controller.api.request("POST", "/replan")
    _show_last_decision(controller)
    _say(f"  path after:  {_path(lab, controller.api, stream)}")
    if decision["action"] != "migrate" or decision["communication_cost"] >= decision["cost_before"]:
        raise UnavailableError(f"the demo failed: the chain did not follow ({decision['reason']})")
    if not decision["state_bytes"]:
        raise UnavailableError("the demo failed: the firewall did not move with its state")
    phases = (f"{name} {seconds * 1e3:.0f} ms" for name, seconds in decision["phases"].items())
    _say(f"  the move: {', '.join(phases)}")


def _show_last_decision(controller: ControllerProcess) -> None:
    pattern = rf"decision {controller.api.get('/decisions')['decisions'][0]['id']}\b.*"
    line = wait_until(lambda: re.search(pattern, controller.log), "the decision to be logged")
    _say(f"  log: {line[0]}")


def _path(lab: Lab, api: Client, stream: Stream) -> str:
    """A flow's path, such as `h1 s7[ids] s5[fw] s8[proxy] h4 (4 hops)`."""
    trace = api.get("/trace", src=lab.ip(stream.src), dst=lab.ip(stream.dst))
    return f"{stream.src} {route(trace)} {stream.dst} ({trace['cost']:g} hops)"
