"""The way that a flow takes."""

from itertools import pairwise
from typing import Any

from ppdc_controller.control.decide.survey import Survey
from ppdc_controller.model.chain import lanes
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.match import Match
from ppdc_controller.model.placement import records


def trace(survey: Survey, packet: Match, chain: str | None, reply: bool) -> dict[str, Any]:
    """Between two stops this is one shortest path; the switches may hash to another as short."""
    graph, fabric = survey.graph, survey.fabric()
    src, dst = (str(prefix).removesuffix("/32") for prefix in (packet.src, packet.dst))
    for ip in (src, dst):
        if ip not in graph or graph.nodes[ip]["kind"] != "host":
            raise InputError(f"unknown host {ip!r}; a host is known once it sends or is asked for")
        if ip not in fabric.endpoint_index:
            raise UnavailableError(f"host {ip} is cut off from the rest of the fabric")
    first, last = next(iter(graph[src])), next(iter(graph[dst]))
    order = lanes(survey.config.chains)
    if chain is None:
        lane = next((each for each in order if each.match.covers(packet)), None)
    elif not (lane := next((e for e in order if (e.chain.name, e.reply) == (chain, reply)), None)):
        raise InputError(f"there is no {'symmetric ' * reply}chain named {chain!r}")
    visits = {}
    if lane:
        replica = survey.replica(lane.chain, *((last, first) if lane.reply else (first, last)))
        slots = lane.chain.slots(replica)[:: -1 if lane.reply else 1]
        visits = {slot: survey.current[slot] for slot in slots}
    switches = [first]
    for stop in (*visits.values(), last):
        switches += fabric.path(switches[-1], stop)[1:]
    return {
        "src": src,
        "dst": dst,
        "chain": lane.chain.name if lane else None,
        "reply": bool(lane and lane.reply),
        "switches": switches,
        "vnfs": records(visits),
        "cost": sum(graph[a][b]["weight"] for a, b in pairwise([src, *switches, dst])),
    }
