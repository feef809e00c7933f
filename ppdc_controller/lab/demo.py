"""The demo, on a k=4 fat-tree: a firewall, and a web cache if it can run, follow their clients."""

import itertools
import json
import os
import re
import signal
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from statistics import median

from ppdc_controller.api.client import Client, route
from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import ControllerProcess, free_ports, introduce
from ppdc_controller.lab.counters import link_bytes
from ppdc_controller.lab.machine import check_machine
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.lab.web import Fetches, OriginServer
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.topologies import fat_tree
from ppdc_controller.vnf.client import AgentClient
from ppdc_controller.vnf.timeouts import slowness, stretched
from ppdc_controller.vnf_types.cache.nginx import find_nginx

K = 4
ORIGIN, ORIGIN_IP = "h16", "10.0.0.16"
PAGE = 200_000  # bytes
# A slow machine gets less traffic, and a move gets as much longer to pay for itself.
PAUSE = min(stretched(0.4), 2.0)  # between a client's fetches, and well within the rates' window
TRICKLE = 10_000 / slowness()  # bytes a second of UDP, in small frames
SAMPLE = 12  # fetches that are timed before and after a move
MESSAGE = 200  # bytes that the TCP transfer sends at a time
TELNET = 23
SHIFT_SECONDS = 40
DENIED = [{"protocol": "tcp", "dst_port": TELNET}]
FIREWALL = {"name": "fw", "type": "firewall", "deny": DENIED, "standby": True}
WITH_CACHE = {
    "name": "web",
    "match": {"dst": ORIGIN_IP},
    "symmetric": True,
    "vnfs": [FIREWALL, {"name": "cache", "type": "cache"}],
}
FIREWALL_ALONE = {"name": "web", "symmetric": True, "vnfs": [FIREWALL]}
# The periodic planner stays out of the way, so that the moves are the ones asked for.
PLANNER = {"period": "1h", "horizon": stretched(60), "time_limit": stretched(2)}


def run_demo(keep: bool = False) -> None:
    """Run the demo; raise UnavailableError if any step of it does not happen."""
    check_machine()
    cached = _can_cache()
    chain = WITH_CACHE if cached else FIREWALL_ALONE
    config = {"chains": [chain], "agent": "agent.sock", "planner": PLANNER}
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ppdc-demo-")))
        _say(f"Starting `ryu-manager ppdc_controller`, `ppdc agent` and a k={K} fat-tree")
        controller = stack.enter_context(ControllerProcess(directory, config, _ports(keep)))
        agent = AgentProcess(directory / "agent.sock")
        lab = stack.enter_context(EmulatedNetwork(fat_tree(K), [controller.address], agent=agent))
        stack.callback(controller.stop)  # or it would replace the instances as they are removed
        _say(f"  {lab.ovs}")
        introduce(lab, controller.api)
        status = controller.api.get("/status")
        _say("  found {switches} switches, {links} links and {hosts} hosts".format(**status))
        _show_last_decision(controller)
        # A firewall is as good anywhere between a client and a far server. Without the cache,
        # each pod therefore has a server of its own, and so a reason to draw the firewall.
        servers = [ORIGIN if cached else _hosts(lab, pod)[-1] for pod in range(K)]
        started = {
            host: stack.enter_context(OriginServer(lab, host, PAGE)) for host in set(servers)
        }
        origins = [started[host] for host in servers]
        who, vnfs = (ORIGIN, " and a cache") if cached else ("A host in each pod", "")
        _say(f"\n{who} serves a {PAGE // 1000} kB page, behind a stateful firewall{vnfs}")

        # Start where the chain is not, so that it has to move both times.
        switches = [record["switch"] for record in controller.api.get("/placement")["placement"]]
        occupied = [lab.graph.nodes[node].get("pod") for node in (*switches, ORIGIN)]
        first, second = sorted(range(K), key=occupied.count)[:2]
        src = _hosts(lab, first)[-2]
        talking = stack.enter_context(ExitStack())
        transfer = talking.enter_context(
            Connections(lab, src, ORIGIN, size=MESSAGE, interval=stretched(0.1))
        )
        stream = talking.enter_context(Stream(lab, src, ORIGIN, TRICKLE, 100))
        _say(f"  a TCP transfer and numbered UDP from {src} pass both throughout")
        _try_telnet(lab, src)
        fetches = []
        for heading, pod in (("Clients appear in", first), ("The clients shift to", second)):
            _say(f"\n{heading} pod {pod}")
            with _clients(lab, origins[pod], pod) as clients:
                _wait_until_measured(lab, controller.api, origins[pod], clients, src)
                if cached:
                    _wait_until_hitting(controller.api, clients)
                asked = _follow(lab, controller, origins[pod], clients)
            if cached and asked:
                raise UnavailableError("the demo failed: the cache did not take the page with it")
            _try_telnet(lab, src)
            fetches += clients
        _sum_up_stream(stream)
        reached = f", and {origins[0].served} of them reached {ORIGIN}" if cached else ""
        _say(f"All {len(_fetched(fetches))} fetches arrived intact{reached}")
        _kill_firewall(controller.api, agent, transfer)
        _try_telnet(lab, src)
        talking.close()
        _sum_up_transfer(transfer)
        if keep:
            planner = {**PLANNER, "period": SHIFT_SECONDS / 2}
            controller.reconfigure(json.dumps({**config, "planner": planner}))
            _keep_shifting(lab, controller.api, origins, first)


def _can_cache() -> bool:
    try:
        find_nginx()
    except UnavailableError as error:
        _say(f"The firewall runs alone, because {error}")
        return False
    return True


def _ports(keep: bool) -> list[int]:
    """With --keep, REST takes port 8080 if it is free, so that the other commands find it."""
    with suppress(OSError):
        if keep:
            socket.create_server(("127.0.0.1", 8080)).close()
            return [*free_ports(1), 8080]
    return free_ports(2)


def _sum_up_stream(stream: Stream) -> None:
    sent, lost, duplicated, _ = stream.stop()
    _say(f"\nAcross both migrations: {sent} packets sent, {lost} lost, {duplicated} duplicated")
    if lost or duplicated:
        raise UnavailableError("the demo failed: every packet should have arrived exactly once")


def _kill_firewall(api: Client, agent: AgentProcess, transfer: Connections) -> None:
    def firewall(standby: str | None) -> dict[str, str] | None:
        found = (each for each in api.get("/vnfs")["vnfs"] if each["vnf"] == FIREWALL["name"])
        return next((each for each in found if each["standby"] == standby), None)

    spare = wait_until(lambda: firewall("in_step"), "the standby to be in step", 30)
    active = wait_until(lambda: firewall(None), "the firewall to be listed")
    pid = next(e["pid"] for e in AgentClient(agent.socket).describe() if e["id"] == active["id"])
    _say(f"\nKilling the firewall on {active['switch']}, under the open connection")
    os.kill(pid, signal.SIGKILL)
    wait_until(lambda: (firewall(None) or {}).get("id") == spare["id"], "the takeover", 30)
    _say(f"  its standby on {spare['switch']} has taken over")
    echoed = transfer.echoed + 2 * MESSAGE  # one may have been on its way
    wait_until(lambda: transfer.broken or transfer.echoed >= echoed, "the transfer to go on", 30)


def _sum_up_transfer(transfer: Connections) -> None:
    if transfer.broken:
        raise UnavailableError(f"the demo failed: the TCP transfer broke ({transfer.broken[0]})")
    _say(
        f"The TCP transfer kept its one connection: {transfer.echoed:,} bytes echoed intact, "
        f"longest wait {transfer.longest_wait * 1e3:.0f} ms"
    )


def _keep_shifting(
    lab: EmulatedNetwork, api: Client, origins: list[OriginServer], first: int
) -> None:
    _say(f"\nDashboard: {api.url}/")
    _say(f"The clients shift every {SHIFT_SECONDS} s. Press Re-plan, or wait for the planner.")
    _say("Ctrl-C stops everything.")
    for pod in itertools.count(first):
        _say(f"  clients in pod {pod % K}")
        with _clients(lab, origins[pod % K], pod % K):
            time.sleep(SHIFT_SECONDS)


def _say(line: str) -> None:
    print(line, flush=True)


def _hosts(lab: EmulatedNetwork, pod: int) -> list[str]:
    return [host for host in lab.hosts if lab.graph.nodes[host]["pod"] == pod]


def _try_telnet(lab: EmulatedNetwork, src: str) -> None:
    """Nothing listens, so a SYN that got through would be refused at once."""
    with lab.open_socket(src, socket.SOCK_STREAM) as client:
        client.settimeout(stretched(0.5))
        try:
            with suppress(ConnectionRefusedError):
                client.connect((ORIGIN_IP, TELNET))
        except TimeoutError:
            _say(f"  {src} -> {ORIGIN} port {TELNET}: blocked")
        else:
            raise UnavailableError(f"the demo failed: the firewall let port {TELNET} through")


@contextmanager
def _clients(lab: EmulatedNetwork, origin: OriginServer, pod: int) -> Iterator[list[Fetches]]:
    """The hosts of a pod's first rack."""
    a, b = _hosts(lab, pod)[:2]
    with Fetches(lab, a, origin, PAUSE) as one:
        wait_until(lambda: _fetched([one]), "the first fetch", 30)
        time.sleep(PAUSE / 3)  # so that they take turns, and neither slows the other
        with Fetches(lab, b, origin, PAUSE) as other:
            yield [one, other]


def _fetched(clients: list[Fetches]) -> list[float]:
    for failure in (failure for each in clients for failure in each.failures):
        raise UnavailableError(f"the demo failed: a fetch broke ({failure})")
    return [seconds for each in clients for seconds in each.seconds]


def _wait_until_measured(
    lab: EmulatedNetwork, api: Client, origin: OriginServer, clients: list[Fetches], trickling: str
) -> None:
    """Until these clients are in the rates, and those before them have left."""
    present = {lab.ip(each.client) for each in clients}

    def measured() -> bool:
        _fetched(clients)
        senders = {flow["src"] for flow in api.get("/flows")["flows"]}
        return senders - {origin.ip, ORIGIN_IP, lab.ip(trickling)} == present

    wait_until(measured, "the clients to be measured", 30)


def _wait_until_hitting(api: Client, clients: list[Fetches]) -> None:
    def hitting() -> float | None:
        _fetched(clients)
        ratios = {(r["vnf"], r["reply"]): r["ratio"] for r in api.get("/ratios")["ratios"]}
        return ratios["cache", True] if ratios["cache", True] > 5 else None

    ratio = wait_until(hitting, "the cache's hits to be measured", 30)
    _say(f"  measured: the cache sends {ratio:.0f} bytes for each that {ORIGIN} sends it")


def _follow(
    lab: EmulatedNetwork,
    controller: ControllerProcess,
    origin: OriginServer,
    clients: list[Fetches],
) -> int:
    """Gives the number of requests that reached the origin during and after the move."""
    before = _show_fetches("before:", lab, controller.api, origin, clients)
    served = origin.served
    _replan(controller)
    if _show_fetches("after: ", lab, controller.api, origin, clients) >= before:
        raise UnavailableError("the demo failed: the move did not lighten the links")
    return origin.served - served


def _show_fetches(
    when: str, lab: EmulatedNetwork, api: Client, origin: OriginServer, clients: list[Fetches]
) -> float:
    """Gives the bytes that all links carried, by the kernel's counters, for each fetch."""
    done, carried = [len(each.seconds) for each in clients], link_bytes(lab)
    wait_until(lambda: len(_fetched(clients)) >= sum(done) + SAMPLE, "more fetches", 30)
    times = [t for each, n in zip(clients, done, strict=True) for t in each.seconds[n:]]
    size = (link_bytes(lab) - carried) / len(times)
    client = clients[0].client
    trace = api.get("/trace", src=lab.ip(client), dst=origin.ip)
    _say(f"  {when} {client} {route(trace)} {origin.host}")
    took = f"{median(times) * 1e3:.0f} ms (at best {min(times) * 1e3:.0f})"
    _say(f"          a fetch takes {took} and puts {size / 1e3:.0f} kB on the links")
    return size


def _replan(controller: ControllerProcess) -> None:
    _say(f"  POST {controller.api.url}/api/v1/replan")
    decision = controller.api.request("POST", "/replan")
    _show_last_decision(controller)
    if decision["action"] != "migrate" or decision["communication_cost"] >= decision["cost_before"]:
        raise UnavailableError(f"the demo failed: the chain did not follow ({decision['reason']})")
    if not decision["state_bytes"]:
        raise UnavailableError("the demo failed: the VNFs did not move with their state")
    phases = (f"{name} {seconds * 1e3:.0f} ms" for name, seconds in decision["phases"].items())
    _say(f"  the move: {', '.join(phases)}")


def _show_last_decision(controller: ControllerProcess) -> None:
    pattern = rf"decision {controller.api.get('/decisions')['decisions'][0]['id']}\b.*"
    line = wait_until(lambda: re.search(pattern, controller.log), "the decision to be logged")
    _say(f"  log: {line[0]}")
