"""Checks the cost model: one placement a step, and the links' byte counters beside Eq. 1."""

import select
import socket
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np

from ppdc_controller.agent.queues import SO_RCVBUFFORCE
from ppdc_controller.lab.blueprint import blueprint
from ppdc_controller.lab.controller import ControllerProcess, free_ports, introduce
from ppdc_controller.lab.counters import link_bytes
from ppdc_controller.lab.machine import check_machine
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.replay.script import MAX_PEAK, frame_counts, interleaved
from ppdc_controller.lab.traffic import FULL_FRAME, HEADERS, LAST_PACKET_WAIT
from ppdc_controller.model.cost import aggregate, communication_cost
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.study.compare import load
from ppdc_controller.study.planning import one_chain
from ppdc_controller.study.workloads import Workload


class ReplayStep(NamedTuple):
    switches: list[str]
    sent: int  # packets
    lost: int
    predicted: float  # bytes, summed over the links
    counted: int


def replay(
    graph: nx.Graph, workload: str, vnfs: int, mu: float, seed: int, seconds: float, peak: float
) -> list[ReplayStep]:
    """After each step the controller plans from the rates that it has measured itself.

    The prediction is Eq. 1 in hops, for the workload's rates and the placement then in force.
    """
    if not (0.1 <= seconds <= 3600 and FULL_FRAME <= peak <= MAX_PEAK):
        raise InputError(f"seconds must be 0.1 to 3600, and peak {FULL_FRAME} to {MAX_PEAK:,.0f}")
    if not 0 <= mu <= 1e12:
        raise InputError(f"mu must be a number from 0 to 1e12, not {mu}")
    (chain,) = one_chain(vnfs).chains
    traffic, scale = _scaled(load(graph, workload, seed)[0], blueprint(graph), peak)
    fabric = traffic.fabric
    if vnfs > len(fabric.switches) or fabric.component.any():
        raise InputError(f"a replay needs a connected topology of at least {vnfs} switches")
    config = {
        "chains": [{"vnfs": [vnf.name for vnf in chain.vnfs]}],
        # Moves come between steps, so that each step has one placement.
        "planner": {"period": "24h", "mu": mu * scale},
    }
    check_machine()
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ppdc-replay-")))
        controller = stack.enter_context(ControllerProcess(directory, config, free_ports(2)))
        lab = stack.enter_context(EmulatedNetwork(graph, [controller.address]))
        introduce(lab, controller.api)
        sockets = {}
        for end in np.union1d(traffic.src, traffic.dst).tolist():
            sockets[end] = stack.enter_context(lab.open_socket(fabric.endpoints[end]))
            sockets[end].setblocking(False)
            sockets[end].setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 23)
            sockets[end].bind((lab.ip(fabric.endpoints[end]), 0))
        steps = []
        for step, rates in enumerate(traffic.rates):
            if step:
                controller.api.request("POST", "/replan")
            switches = [each["switch"] for each in controller.api.get("/placement")["placement"]]
            at = [fabric.locate(switch) for switch in switches]
            cost = communication_cost(fabric, aggregate(traffic.demand(step), chain), at)
            flows, before = interleaved(frame_counts(rates * seconds)), link_bytes(lab)
            arrived = _play(
                sockets, traffic.src[flows].tolist(), traffic.dst[flows].tolist(), seconds
            )
            counted = link_bytes(lab) - before
            steps.append(
                ReplayStep(switches, len(flows), len(flows) - arrived, cost * seconds, counted)
            )
        return steps


def _scaled(workload: Workload, network: nx.Graph, peak: float) -> tuple[Workload, float]:
    """The workload in bytes a second under the lab's names, and the factor that made it so."""
    crosses = workload.src != workload.dst  # the others never reach a link
    src, dst, rates = workload.src[crosses], workload.dst[crosses], workload.rates[:, crosses]
    if not rates.any():
        raise InputError("the workload has no traffic between two different hosts")
    if min(src.min(), dst.min()) < len(workload.fabric.switches):
        raise InputError("in a replay every flow must start and end at a host, not at a switch")
    hops = network.copy()  # its nodes keep their order, so the flows' indices hold
    nx.set_edge_attributes(hops, 1, "weight")
    scale = float(peak / rates.sum(axis=1).max())
    return Workload(Fabric(hops), src, dst, rates * scale), scale


def _play(
    sockets: Mapping[int, socket.socket], src: Sequence[int], dst: Sequence[int], seconds: float
) -> int:
    """Send the frames evenly over `seconds`, and count those that arrive."""
    payload, arrived = bytes(FULL_FRAME - HEADERS), 0
    poller, by_number = select.poll(), {each.fileno(): each for each in sockets.values()}
    for number in by_number:
        poller.register(number, select.POLLIN)

    def receive(deadline: float) -> int:
        ready = poller.poll(max(0, deadline - time.monotonic()) * 1000)
        return sum(bool(by_number[number].recv(FULL_FRAME)) for number, _ in ready)

    start = time.monotonic()
    for sent, (a, b) in enumerate(zip(src, dst, strict=True), 1):
        with suppress(OSError):  # A packet that cannot leave its host counts as lost.
            sockets[a].sendto(payload, sockets[b].getsockname())
        while count := receive(start + seconds * sent / len(src)):
            arrived += count
    deadline = max(start + seconds, time.monotonic())
    while arrived < len(src) and (count := receive(deadline + LAST_PACKET_WAIT)):
        arrived += count
    time.sleep(max(0, deadline - time.monotonic()))  # an idle step takes its time too
    return arrived
