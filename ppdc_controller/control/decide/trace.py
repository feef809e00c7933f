"""The way that a flow takes, or why it is dropped."""

from ipaddress import ip_address
from itertools import pairwise
from typing import Any

from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.observe.drops import CURES
from ppdc_controller.model.chain import Vnf, traffic_classes
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.match import Match
from ppdc_controller.model.placement import records


def trace(
    snapshot: Snapshot, packet: Match, chain: str | None, reply: bool, via: str | None = None
) -> dict[str, Any]:
    """Between two stops this is one shortest path; the switches may hash to another as short."""
    graph, fabric = snapshot.graph, snapshot.fabric()
    src, dst = (_address(prefix) for prefix in (packet.src, packet.dst))
    found: dict[str, Any] = {"src": src, "dst": dst, "chain": None, "reply": False, "via": None}
    if why := _dropped_at_the_edge(snapshot, src, dst):
        return {**found, "switches": [], "vnfs": [], "cost": 0.0, "dropped": why}
    start, end = _ends(snapshot, src, _behind(snapshot, dst), via and _address(via))
    for node in (start, end):
        if node not in fabric.endpoint_index:
            raise UnavailableError(f"host {node} is cut off from the rest of the fabric")
    first, last = (n if n in fabric.index else next(iter(graph[n])) for n in (start, end))
    order = traffic_classes(snapshot.config.chains)
    if chain is None:
        traffic = next((each for each in order if each.match.covers(packet)), None)
    elif not (
        traffic := next((e for e in order if (e.chain.name, e.reply) == (chain, reply)), None)
    ):
        raise InputError(f"there is no {'symmetric ' * reply}chain named {chain!r}")
    visits, dropped = {}, None
    if traffic:
        ends = (last, first) if traffic.reply else (first, last)
        slots = traffic.chain.slots(snapshot.replica(traffic.chain, *ends))
        for slot, vnf in list(zip(slots, traffic.chain.vnfs, strict=True))[
            :: -1 if traffic.reply else 1
        ]:
            visits[slot] = snapshot.current[slot]
            is_down = slot in snapshot.down
            dropped = dropped or _dropped_by(vnf, packet, traffic.reply, is_down=is_down)
        found |= {"chain": traffic.chain.name, "reply": traffic.reply}
    switches = [first]
    for stop in (*visits.values(), last):
        switches += fabric.path(switches[-1], stop)[1:]
    walk = [start, *switches, end]
    return {
        **found,
        "via": start if start != src else end if end != dst else None,
        "switches": switches,
        "vnfs": records(visits),
        "cost": sum(graph[a][b]["weight"] for a, b in pairwise(walk) if a != b),
        "dropped": dropped,
    }


def _address(prefix: str | None) -> str:
    return str(prefix).removesuffix("/128" if ":" in str(prefix) else "/32")


def _behind(snapshot: Snapshot, dst: str) -> str:
    """For a balancer's address, the first of its backends that is known."""
    for chain in snapshot.config.chains:
        if dst == chain.source_address:
            raise InputError(f"{dst} is a NAT's address; trace from the client to the server")
        if chain.service and dst == chain.service.address:
            backends = chain.service.backends
            return next((ip for ip in backends if ip in snapshot.graph), backends[0])
    return dst


def _dropped_at_the_edge(snapshot: Snapshot, src: str, dst: str) -> str | None:
    if ":" in src and not snapshot.config.fabric.ipv6:
        return CURES["ipv6"]
    if dst == "255.255.255.255":
        return CURES["broadcast"]
    return CURES["multicast"] if "/" not in dst and ip_address(dst).is_multicast else None


def _ends(snapshot: Snapshot, src: str, dst: str, via: str | None) -> tuple[str, str]:
    """Where the flow enters and leaves. A gateway stands in for an address that is no host's."""

    def require_host(ip: str, cure: str = "") -> str:
        if snapshot.graph.nodes.get(ip, {}).get("kind") != "host":
            raise InputError(
                f"unknown host {ip!r}; a host is known once it sends or is asked for{cure}"
            )
        return ip

    def gateway(outside: str, host: str) -> str:
        if via:
            return require_host(via)
        chosen = snapshot.gateways_of(require_host(host))
        if len(chosen) == 1 and "/" not in outside:
            return chosen[0]
        return require_host(outside, ". If it is behind a gateway, name that with `via`")

    if src not in snapshot.graph:
        return gateway(src, dst) if dst in snapshot.graph else require_host(src), dst
    return src, gateway(dst, src) if via or dst not in snapshot.graph else dst


def _dropped_by(vnf: Vnf, packet: Match, reply: bool, *, is_down: bool) -> str | None:
    if is_down:
        return f"{vnf.name} is not running" if vnf.on_failure == "drop" else None
    opening = packet.reversed() if reply else packet
    if any(denial.covers(opening) for denial in getattr(vnf, "deny", ())):
        return f"{vnf.name} denies it"
    return None
