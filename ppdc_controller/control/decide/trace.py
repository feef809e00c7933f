"""The way that a flow takes."""

from itertools import pairwise
from typing import Any

from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.model.chain import traffic_classes
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.match import Match
from ppdc_controller.model.placement import records


def trace(snapshot: Snapshot, packet: Match, chain: str | None, reply: bool) -> dict[str, Any]:
    """Between two stops this is one shortest path; the switches may hash to another as short."""
    graph, fabric = snapshot.graph, snapshot.fabric()
    src, dst = (str(prefix).removesuffix("/32") for prefix in (packet.src, packet.dst))
    for ip in (src, dst):
        if ip not in graph or graph.nodes[ip]["kind"] != "host":
            raise InputError(f"unknown host {ip!r}; a host is known once it sends or is asked for")
        if ip not in fabric.endpoint_index:
            raise UnavailableError(f"host {ip} is cut off from the rest of the fabric")
    first, last = next(iter(graph[src])), next(iter(graph[dst]))
    order = traffic_classes(snapshot.config.chains)
    if chain is None:
        traffic = next((each for each in order if each.match.covers(packet)), None)
    elif not (
        traffic := next((e for e in order if (e.chain.name, e.reply) == (chain, reply)), None)
    ):
        raise InputError(f"there is no {'symmetric ' * reply}chain named {chain!r}")
    visits = {}
    if traffic:
        replica = snapshot.replica(
            traffic.chain, *((last, first) if traffic.reply else (first, last))
        )
        slots = traffic.chain.slots(replica)[:: -1 if traffic.reply else 1]
        visits = {slot: snapshot.current[slot] for slot in slots}
    switches = [first]
    for stop in (*visits.values(), last):
        switches += fabric.path(switches[-1], stop)[1:]
    return {
        "src": src,
        "dst": dst,
        "chain": traffic.chain.name if traffic else None,
        "reply": bool(traffic and traffic.reply),
        "switches": switches,
        "vnfs": records(visits),
        "cost": sum(graph[a][b]["weight"] for a, b in pairwise([src, *switches, dst])),
    }
