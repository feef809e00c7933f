"""The way that a flow takes, or why it is dropped."""

from ipaddress import ip_address
from itertools import pairwise
from typing import Any

from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.hosts.drops import CURES
from ppdc_controller.model.chain import Chain, Vnf, traffic_classes
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.match import Match
from ppdc_controller.model.placement import Slot, records


def trace(
    snapshot: Snapshot, packet: Match, chain: str | None, reply: bool, via: str | None = None
) -> dict[str, Any]:
    """`switches` is one shortest path. The switches may hash to any other in `legs`."""
    graph, fabric = snapshot.graph, snapshot.fabric()
    src, dst = (_address(prefix) for prefix in (packet.src, packet.dst))
    found: dict[str, Any] = {"src": src, "dst": dst, "chain": None, "reply": False, "via": None}
    found |= {"dropped_at": None, "legs": [], "filters": [], "taps": []}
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
    visits: dict[Slot, str] = {}
    dropped, reached = None, None
    if traffic:
        ends = (last, first) if traffic.reply else (first, last)
        slots = traffic.chain.slots(snapshot.replica(traffic.chain, *ends))
        packet = _within(packet, traffic.match)
        seen = _as_seen(traffic.chain, packet.reversed() if traffic.reply else packet)
        stops = list(zip(slots, traffic.chain.vnfs, seen, strict=True))
        for slot, vnf, opening in stops[:: -1 if traffic.reply else 1]:
            visits[slot] = snapshot.current[slot]
            if dropped:
                continue
            [record] = records({slot: visits[slot]})
            denials = [] if slot in snapshot.not_running else _denials(vnf, opening)
            allowed = None if slot in snapshot.not_running else _allowances(vnf, opening)
            if slot in snapshot.not_running and vnf.drops_when_down:
                dropped = f"{vnf.name} is not running"
            elif denials and opening.within(denials):
                dropped = f"{vnf.name} denies it"
            elif allowed is not None and all(
                _within(opening, each).within(denials) for each in allowed
            ):
                dropped = f"{vnf.name} {'denies' if allowed else 'does not allow'} it"
            elif denials or allowed:
                allow = {"allow": _written(allowed)} if allowed else {}
                found["filters"].append({**record, "deny": _written(denials), **allow})
            elif vnf.is_tap and slot not in snapshot.not_running:
                found["taps"].append(record)
            if dropped:
                found["dropped_at"], reached = record, len(visits)
        found |= {"chain": traffic.chain.name, "reply": traffic.reply}
    switches = [first]
    for stop in (*visits.values(), last):
        switches += fabric.path(switches[-1], stop)[1:]
    legs = list(pairwise([first, *visits.values(), last]))[:reached]
    walk = [start, *switches, end]
    return {
        **found,
        "via": start if start != src else end if end != dst else None,
        "switches": switches,
        "legs": [{"source": a, "target": b, "links": _equal_paths(fabric, a, b)} for a, b in legs],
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
        if dst in chain.listen_addresses:
            raise InputError(
                f"connections to {dst} end in chain {chain.name}, in a program that chooses its "
                "own servers; `ppdc vnfs` shows where that chain runs"
            )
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


def _equal_paths(fabric: Fabric, source: str, target: str) -> list[tuple[str, str]]:
    """Every link that is on some shortest path, in the direction of travel."""
    behind, ahead = (fabric.distance[fabric.index[each]] for each in (source, target))
    names, longest = fabric.switches, behind[fabric.index[target]] * (1 + 1e-12)
    return [
        (names[a], names[b])
        for (low, high), bundle in fabric.bundles.items()
        if high < len(names)
        for a, b in ((low, high), (high, low))
        if behind[a] + bundle.weight + ahead[b] <= longest
    ]


def _within(packet: Match, match: Match) -> Match:
    """A flow of a chain has the chain's protocol and ports."""
    kind = match.model_copy(update={"src": None, "dst": None})
    return packet.intersect(kind, packet.family or 4) or packet


def _as_seen(chain: Chain, opening: Match) -> list[Match]:
    """The packet that opens the connection, as it reaches each VNF."""
    seen, service, dst = [], chain.service, opening.dst
    if service and _address(dst) in service.backends:
        opening = opening.model_copy(update={"dst": service.address})
    for vnf in chain.vnfs:
        seen.append(opening)
        if vnf.type == "balancer":
            opening = opening.model_copy(update={"dst": dst})
        elif vnf.type == "nat" and chain.source_address:
            opening = opening.model_copy(update={"src": chain.source_address})
    return seen


def _denials(vnf: Vnf, opening: Match) -> list[Match]:
    family = opening.family or 4
    return [each for each in vnf.behaviour.denials() if each.intersect(opening, family)]


def _allowances(vnf: Vnf, opening: Match) -> list[Match] | None:
    """Those that bear on the flow. None if no list holds back any of it."""
    if (listed := vnf.behaviour.allowances()) is None:
        return None
    allowed = [each for each in listed if each.intersect(opening, opening.family or 4)]
    return None if opening.within(allowed) else allowed


def _written(matches: list[Match]) -> list[dict[str, Any]]:
    return [each.model_dump(mode="json", exclude_none=True) for each in matches]
