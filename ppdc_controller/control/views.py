"""The controller's state as JSON."""

import contextlib
from typing import Any

from ppdc_controller.control.controller import Controller
from ppdc_controller.control.survey import Survey
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.placement import records
from ppdc_controller.planner.solve import evaluate


def status(controller: Controller) -> dict[str, Any]:
    network, reason = controller.network, controller.why_not_ready()
    return {
        "ready": reason is None,
        "reason": reason,
        "switches": len(network.switches),
        "links": len(network.links),
        "hosts": len(controller.sessions.hosts.live.keys() & network.hosts.keys()),
        "flows": controller.rates.active().size,
        "pinned": bool(controller.placer.pinned),
        "warnings": controller.warnings(),
    }


def topology(survey: Survey) -> dict[str, Any]:
    graph = survey.graph
    links = [{"source": a, "target": b, **data} for a, b, data in graph.edges(data=True)]
    return {
        "directed": False,
        "multigraph": False,
        "graph": {},
        "nodes": [{"id": node, **data} for node, data in graph.nodes(data=True)],
        "links": links,
        "edges": links,  # NetworkX reads one key or the other, depending on its version
    }


def flows(survey: Survey) -> dict[str, Any]:
    return {"flows": [flow._asdict() for flow in sorted(survey.flows(), key=lambda f: -f.rate)]}


def placement(survey: Survey) -> dict[str, Any]:
    cost = 0.0
    with contextlib.suppress(InputError, UnavailableError):  # no cost while a VNF has no switch
        cost = evaluate(survey.problem(), survey.current).communication_cost
    return {"placement": records(survey.current), "communication_cost": cost}


def chain(chain: Chain) -> dict[str, Any]:
    """In the configuration's shape."""
    vnfs = [vnf.model_dump(mode="json", exclude_defaults=True) for vnf in chain.vnfs]
    return {**chain.model_dump(mode="json", exclude_none=True), "vnfs": vnfs}
