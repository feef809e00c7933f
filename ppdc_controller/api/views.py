"""The controller's state as JSON."""

from collections import defaultdict
from itertools import islice
from typing import Any

from ppdc_controller.api.layout import layout
from ppdc_controller.control import green
from ppdc_controller.control.controller import Controller
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.telemetry import communication_cost
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.placement import records

_SHOWN_FLOWS, _SHOWN_DECISIONS = 20, 30


def status(controller: Controller) -> dict[str, Any]:
    network, reason = controller.network, controller.why_not_ready()
    return {
        "ready": reason is None,
        "reason": reason,
        "switches": len(network.switches),
        "links": len(network.links),
        "hosts": len(controller.edge.live.hosts.keys() & network.hosts.keys()),
        "flows": controller.rates.active().size,
        "pinned": bool(controller.placer.pinned),
        "warnings": controller.warnings(),
    }


def topology(snapshot: Snapshot) -> dict[str, Any]:
    graph = snapshot.graph
    links = [{"source": a, "target": b, **data} for a, b, data in graph.edges(data=True)]
    return {
        "directed": False,
        "multigraph": False,
        "graph": {},
        "nodes": [{"id": node, **data} for node, data in graph.nodes(data=True)],
        "links": links,
        "edges": links,  # NetworkX reads one key or the other, depending on its version
    }


def flows(snapshot: Snapshot, most: int | None = None) -> dict[str, Any]:
    fastest = sorted(snapshot.flows(), key=lambda flow: -flow.rate)[:most]
    return {"flows": [flow._asdict() for flow in fastest]}


def placement(snapshot: Snapshot) -> dict[str, Any]:
    return {
        "placement": records(snapshot.current),
        "communication_cost": communication_cost(snapshot),
    }


def overview(controller: Controller) -> dict[str, Any]:
    network, telemetry, history = (
        controller.network,
        controller.telemetry,
        controller.placer.history,
    )
    snapshot, names = controller.placer.snapshot(), network.names()
    loads: dict[tuple[str, str], float] = defaultdict(float)
    for a, b in network.links.pairs():
        loads[names[a.switch], names[b.switch]] += telemetry.load(a) + telemetry.load(b)
    return {
        "status": status(controller),
        "links": [{"source": a, "target": b, "rate": rate} for (a, b), rate in loads.items()],
        "placement": records(snapshot.current),
        "costs": [sample[:2] for sample in telemetry.samples],
        "migrations": [each["time"] for each in history if each["action"] == "migrate"],
        "decisions": list(islice(history, _SHOWN_DECISIONS)),
        **green.off_loop(layout, snapshot.graph, frozenset(network.edge_switches())),
        **green.off_loop(flows, snapshot, _SHOWN_FLOWS),
    }


def chain(chain: Chain) -> dict[str, Any]:
    """In the configuration's shape."""
    vnfs = [vnf.model_dump(mode="json", exclude_defaults=True) for vnf in chain.vnfs]
    return {**chain.model_dump(mode="json", exclude_none=True), "vnfs": vnfs}
