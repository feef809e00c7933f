"""From wiring, hosts and a deployment to the tables that every switch should hold."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set
from functools import lru_cache

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.fabric import Indices
from ppdc_controller.steering import access, fixed
from ppdc_controller.steering.classify import class_id, classifier
from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.steering.endpoints import Endpoints
from ppdc_controller.steering.pipeline import (
    IN_PORT,
    TAGGED,
    UNTAGGED,
    Priority,
    Stage,
    Table,
)
from ppdc_controller.steering.rules import (
    POP,
    Action,
    Group,
    Match,
    Rule,
    Tables,
    match,
    push,
    retag,
)
from ppdc_controller.steering.stops import Stop, stop_lists
from ppdc_controller.steering.tags import Tags
from ppdc_controller.steering.wiring import Hop, Port, Wiring


def compile_tables(
    wiring: Wiring,
    endpoints: Endpoints,
    deployment: Deployment,
    tags: Tags,
    dead: Set[str] = frozenset(),
) -> dict[int, Tables]:
    """Every rule and group but the per-flow counters."""
    paths = stop_lists(deployment, dead)
    edges = {switch: f"edge/{switch:x}" for switch in endpoints.edges}
    tag = tags.assign([*edges.values(), *(stop.name for path in paths.values() for stop in path)])
    build = _Builder(wiring, endpoints, tag, {switch: tag[name] for switch, name in edges.items()})
    build.edges(deployment.chains)
    for path in paths.values():
        build.path(path)
    for chain in deployment.chains:
        if replicas := deployment.serving(chain):
            assignment = deployment.assignment(chain, list(edges))
            for reply in chain.directions:
                entry = {r: tag[paths[chain.name, r, reply][0].name] for r in replicas}
                build.entries(class_id(chain, reply), assignment.T if reply else assignment, entry)
    return build.tables


def tags_needed(chains: Iterable[Chain]) -> int:
    """With every replica made, and besides one for each edge switch."""
    return sum(len(chain.vnfs) * chain.replicas * len(chain.directions) for chain in chains)


class _Builder:
    def __init__(
        self, wiring: Wiring, endpoints: Endpoints, tag: dict[str, int], edge_tag: dict[int, int]
    ) -> None:
        self.wiring, self.endpoints, self.tag, self.edge_tag = wiring, endpoints, tag, edge_tag
        transit = _transit(wiring, tuple(edge_tag.items()), access.services(endpoints))
        self.tables = {s: Tables(dict(t.rules), set(t.groups)) for s, t in transit.items()}
        self._routing: set[int] = set()
        self._route_rules = [
            _route(priority, fields, edge_tag[switch])
            for priority, fields, switch in access.destinations(endpoints)
        ] + [
            _route(Priority.HIGH, fields, edge_tag[host.port.switch], host.mac)
            for fields, host in access.by_address(endpoints)
        ]

    def edges(self, chains: tuple[Chain, ...]) -> None:
        version, rules, leaves_some = classifier(chains, self.endpoints.ipv6)
        admission = access.admission(self.endpoints, version)
        for switch, rule in itertools.chain(admission, access.delivery(self.endpoints)):
            self.tables[switch].add(rule)
        for switch in self.edge_tag:
            tables = self.tables[switch]
            for rule in rules:
                tables.add(rule)
            if leaves_some:
                self._routes(switch)

    def entries(self, metadata: int, assignment: Indices, entry: Mapping[int, int]) -> None:
        """Each edge switch sends to its most used replica, with exceptions by destination."""
        column = {switch: i for i, switch in enumerate(self.edge_tag)}
        places = list(access.interfaces(self.endpoints)) if len(entry) > 1 else []
        for switch, row in zip(self.edge_tag, assignment.tolist(), strict=True):
            usual, count = Counter(row).most_common(1)[0]
            self.tables[switch].add(_enter(metadata, Priority.LOW, (), entry[usual]))
            for priority, fields, far in places if count < len(row) else ():
                if (replica := row[column[far]]) != usual or priority == Priority.HIGH:
                    self.tables[switch].add(_enter(metadata, priority, fields, entry[replica]))

    def path(self, stops: Sequence[Stop]) -> None:
        for at, stop in enumerate(stops):
            if stop.switch in self.wiring:
                _paths(self.tables, self.wiring, self.tag[stop.name], stop.switch)
                self._visit(stop, stops[at:])

    def _visit(self, stop: Stop, ahead: Sequence[Stop]) -> None:
        """`ahead` starts with `stop`."""
        tables = self.tables[stop.switch]
        # Tables cannot loop, so one rule passes all the waypoints and taps in a row on this switch.
        following = next((s for s in ahead if s.switch != stop.switch or s.ports or s.closed), None)
        passed = ahead[: ahead.index(following)] if following else ahead
        copies = tuple(("output", each.tap[0]) for each in passed if each.tap)
        actions: tuple[Action, ...] = (POP, *copies) if copies else ()
        goto = None
        if following is None:
            actions, goto = (POP, *copies), Table.ROUTE
            self._routes(stop.switch)
            for target, tag in self.edge_tag.items():
                self._turn(stop.switch, tag, target)
        elif following.switch != stop.switch:
            onward = self.tag[following.name]
            actions, goto = actions + (push(onward) if copies else (retag(onward),)), Table.FORWARD
            self._turn(stop.switch, onward, following.switch)
        elif following.ports:
            actions = POP, *copies, ("output", following.ports[0])
        here = match(vlan_vid=TAGGED | self.tag[stop.name])
        tables.add(Rule(Table.STOP, Priority.NORMAL, here, actions, goto))
        for port in stop.tap or ():
            tables.add(fixed.tap_port(port))
        if stop.ports:
            if len(ahead) > 1:
                actions, goto = push(self.tag[ahead[1].name]), Table.STOP
            else:
                actions, goto = (), Table.ROUTE
                self._routes(stop.switch)
            exits = stop.ports if stop.answers else stop.ports[1:]
            for port, eth_type in itertools.product(exits, access.eth_types(self.endpoints)):
                back = match(in_port=port, vlan_vid=UNTAGGED, eth_type=eth_type)
                tables.add(Rule(Table.ADMIT, Priority.VNF, back, actions, goto))
            tables.add(fixed.vnf_marker(stop.ports[1]))

    def _routes(self, switch: int) -> None:
        if switch not in self._routing:
            self._routing.add(switch)
            for rule in self._route_rules:
                self.tables[switch].add(rule)

    def _turn(self, switch: int, tag: int, target: int) -> None:
        """A packet that changes its tag here may have to leave the way it came.

        Every port gets a rule, next hop or not, so that a reroute only modifies rules and never
        waits for a stale one to drain.
        """
        if hop := self.wiring.toward(target).get(switch):
            flood = self.wiring.may_cross_bridge(switch, hop)
            for port in self.wiring.ports[switch]:
                self.tables[switch].add(_forward(tag, hop, port, flood))


@lru_cache(maxsize=1)
def _transit(
    wiring: Wiring, edge_tags: tuple[tuple[int, int], ...], services: tuple[Rule, ...]
) -> dict[int, Tables]:
    """The bulk of the rules, which neither a move nor one more host in a rack changes."""
    tables = {switch: Tables() for switch in wiring.switches}
    for switch, own in tables.items():
        for rule in itertools.chain(
            fixed.BASE, services, *map(fixed.fabric_port, wiring.ports[switch])
        ):
            own.add(rule)
    # A group that includes a bridged link sends flooded frames over its other links too.
    for switch in {port.switch for port in wiring.bridged}:
        for number in wiring.ports[switch]:
            peer = wiring.peers[Port(switch, number)]
            tables[peer.switch].add(fixed.end_flood(peer.number))
    for switch, tag in edge_tags:
        arrived = match(vlan_vid=TAGGED | tag)
        tables[switch].add(Rule(Table.FORWARD, Priority.NORMAL, arrived, (POP,), Table.DELIVER))
        _paths(tables, wiring, tag, switch)
    return tables


def _paths(tables: Mapping[int, Tables], wiring: Wiring, tag: int, target: int) -> None:
    for switch, hop in wiring.toward(target).items():
        tables[switch].add(_forward(tag, hop, None, wiring.may_cross_bridge(switch, hop)))


@lru_cache(maxsize=65536)
def _enter(metadata: int, priority: int, destination: Match, tag: int) -> Rule:
    fields = match(metadata=metadata, **dict(destination))
    return Rule(Table.ENTER, priority, fields, push(tag), Table.STOP, stage=Stage.ENTRY)


@lru_cache(maxsize=65536)
def _route(priority: int, destination: Match, tag: int, mac: str = "") -> Rule:
    actions = (("set", "eth_dst", mac),) * bool(mac) + push(tag)
    return Rule(Table.ROUTE, priority, destination, actions, Table.FORWARD, stage=Stage.ROUTE)


@lru_cache(maxsize=131072)
def _forward(tag: int, hop: Hop, in_port: int | None, flood: bool) -> Rule:
    ports = tuple(IN_PORT if port == in_port else port for port in hop.ports)
    action = ("output", ports[0]) if len(ports) == 1 else ("group", Group(ports))
    if in_port is None:
        priority, fields = Priority.NORMAL, match(vlan_vid=TAGGED | tag)
    else:
        priority, fields = Priority.HIGH, match(vlan_vid=TAGGED | tag, in_port=in_port)
    return Rule(
        Table.FORWARD, priority, fields, (fixed.FLOOD,) * flood + (action,), depth=hop.depth
    )
