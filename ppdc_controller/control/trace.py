"""The way that a flow takes."""

from itertools import pairwise
from typing import Any

from ppdc_controller.control.survey import Survey
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.placement import records


def trace(survey: Survey, src: str, dst: str) -> dict[str, Any]:
    """Between two stops this is one shortest path; the switches may hash to another as short."""
    graph, fabric = survey.graph, survey.fabric()
    for ip in (src, dst):
        if ip not in graph or graph.nodes[ip]["kind"] != "host":
            raise InputError(f"unknown host {ip!r}; a host is known once it sends or is asked for")
        if ip not in fabric.endpoint_index:
            raise UnavailableError(f"host {ip} is cut off from the chain")
    chain = survey.config.chains[0]
    if any(slot not in survey.current for slot in chain.slots()):
        raise UnavailableError(f"chain {chain.name} is not placed, so its traffic is dropped")
    visits = {slot: survey.current[slot] for slot in chain.slots()}
    switches = [next(iter(graph[src]))]
    for stop in (*visits.values(), next(iter(graph[dst]))):
        switches += fabric.path(switches[-1], stop)[1:]
    return {
        "src": src,
        "dst": dst,
        "chain": chain.name,
        "switches": switches,
        "vnfs": records(visits),
        "cost": sum(graph[a][b]["weight"] for a, b in pairwise([src, *switches, dst])),
    }
