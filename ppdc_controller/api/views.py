"""The controller's state as JSON."""

from collections import Counter
from itertools import islice
from typing import Any

from ppdc_controller.api import vnfs
from ppdc_controller.api.layout import Drawing, Lost
from ppdc_controller.control import alarms, events, green
from ppdc_controller.control.controller import Controller
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.telemetry import communication_cost
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.placement import records

_SHOWN_FLOWS, _SHOWN_DECISIONS, _SHOWN_EVENTS = 20, 30, 50

Ends = tuple[str | None, str | None]


def status(controller: Controller) -> dict[str, Any]:
    network, reason = controller.network, controller.why_not_ready()
    return {
        "ready": reason is None,
        "reason": reason,
        "role": "leader",
        "leader": None,
        "switches": len(network.switches),
        "links": len(network.links),
        "hosts": len(controller.edge.live.hosts.keys() & network.hosts.keys()),
        "flows": controller.rates.active().size,
        "pinned": bool(controller.placer.pinned),
        "drained": [each._asdict() for each in controller.maintenance.reports()],
        "refused": [{"chain": name, "reason": why} for name, why in _left_out(controller).items()],
        "warnings": alarms.warnings(),
        "alarms": present_alarms(),
    }


def _left_out(controller: Controller) -> dict[str, str]:
    return controller.placer.unplaced | controller.placer.admission.refused


def usage(controller: Controller) -> dict[str, Any]:
    """As last sampled. Only chains that have a bound, are optional or are left out are listed."""
    watch, left_out = controller.telemetry.limits, _left_out(controller)
    return {
        "servers": watch.servers,
        "chains": [
            {
                "chain": each.name,
                "delay": None if each.name in left_out else watch.delays.get(each.name),
                "max_delay": each.max_delay,
                "required": each.required,
                "refused": left_out.get(each.name),
            }
            for each in controller.config.chains
            if each.max_delay is not None or not each.required or each.name in left_out
        ],
    }


def present_alarms() -> list[dict[str, Any]]:
    keys = "id", "kind", "place", "message", "since", "switches"
    return [
        {**{key: getattr(alarm, key) for key in keys}, "dismissible": alarm.dismiss is not None}
        for alarm in alarms.present()
    ]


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


def flows(snapshot: Snapshot, most: int | None = None, also: Ends = (None, None)) -> dict[str, Any]:
    ranked = sorted(snapshot.flows(), key=lambda flow: -flow.rate)
    shown = ranked[:most]
    shown += [flow for flow in ranked[len(shown) :] if (flow.src, flow.dst) == also]
    return {"flows": [flow._asdict() for flow in shown]}


def ratios(snapshot: Snapshot) -> dict[str, Any]:
    return {"ratios": [ratio._asdict() for ratio in snapshot.traffic().ratios()]}


def placement(snapshot: Snapshot) -> dict[str, Any]:
    return {
        "placement": records(snapshot.current),
        "communication_cost": communication_cost(snapshot),
    }


def links(controller: Controller) -> list[dict[str, Any]]:
    """Each direction of each cable between switches."""
    network, loads = controller.network, controller.links.loads
    waits = controller.links.congestion.waits
    loads.watch()
    return [
        {
            "source": network.name(near.switch),
            "port": near.number,
            "target": network.name(far.switch),
            "weight": weight,
            "delay": network.delay((a, b)),
            "rate": loads.rate(near),
            "bandwidth": network.bandwidth_at(near),
            "utilization": loads.utilization(near),
            "congested": near in waits,
            "queue_seconds": waits.get(near),
        }
        for a, b, weight in network.wiring().links
        for near, far in ((a, b), (b, a))
    ]


def _both_ways(
    directions: list[dict[str, Any]], lost: Counter[tuple[str, str]]
) -> list[dict[str, Any]]:
    """One entry for each pair of switches: rates are added, and other fields take the worst."""
    between: dict[tuple[str, str], list[dict[str, Any]]] = {ends: [] for ends in lost}
    for each in directions:
        between.setdefault(_pair(each["source"], each["target"]), []).append(each)
    return [
        {
            "source": group[0]["source"] if group else a,
            "target": group[0]["target"] if group else b,
            "cables": len(group) // 2,
            "lost": lost[a, b],
            "rate": sum(each["rate"] for each in group),
            "utilization": max(
                (each["utilization"] for each in group if each["bandwidth"]), default=None
            ),
            "congested": any(each["congested"] for each in group),
        }
        for (a, b), group in between.items()
    ]


def _pair(a: str, b: str) -> tuple[str, str]:
    return min(a, b), max(a, b)


def overview(controller: Controller, layout: Drawing, also: Ends) -> dict[str, Any]:
    network, telemetry, history = (
        controller.network,
        controller.telemetry,
        controller.placer.history,
    )
    snapshot, outages = controller.placer.snapshot(), controller.links.discovery.outages
    cables = Counter(_pair(*(network.name(end.switch) for end in each)) for each in outages.cables)
    lost = Lost(frozenset(outages.switches.values()), frozenset(cables))
    edges = frozenset(network.edge_switches())
    return {
        "status": status(controller),
        "links": _both_ways(links(controller), cables),
        "placement": records(snapshot.current),
        "vnfs": vnfs.health(controller),
        "standbys": vnfs.standbys(controller),
        "usage": usage(controller),
        "costs": [sample[:2] for sample in telemetry.samples],
        "migrations": [each["time"] for each in history if each["action"] == "migrate"],
        "decisions": list(islice(history, _SHOWN_DECISIONS)),
        "events": [event._asdict() for event in events.newest_first()[:_SHOWN_EVENTS]],
        **green.off_loop(lambda: layout.of(snapshot.graph, edges, lost)),
        **green.off_loop(flows, snapshot, _SHOWN_FLOWS, also),
    }


def chain(chain: Chain) -> dict[str, Any]:
    """In the configuration's shape."""
    vnfs = [vnf.model_dump(mode="json", exclude_defaults=True) for vnf in chain.vnfs]
    return {**chain.model_dump(mode="json", exclude_none=True), "vnfs": vnfs}
