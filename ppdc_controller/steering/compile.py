"""From wiring, hosts and a deployment to the tables that every switch should hold."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from functools import lru_cache

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.fabric import Indices
from ppdc_controller.steering import fixed
from ppdc_controller.steering.classify import class_id, classifier
from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.steering.pipeline import (
    ETH_IP,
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
    Rule,
    Tables,
    match,
    push,
    retag,
)
from ppdc_controller.steering.stops import Stop, stop_lists
from ppdc_controller.steering.tags import Tags
from ppdc_controller.steering.wiring import Hop, Host, Wiring


def compile_tables(
    wiring: Wiring,
    hosts: Collection[Host],
    deployment: Deployment,
    tags: Tags,
    dead: Set[str] = frozenset(),
) -> dict[int, Tables]:
    """Every rule and group but the per-flow counters. Every host must be on a wired switch."""
    paths = stop_lists(deployment, dead)
    edges = {switch: f"edge/{switch:x}" for switch in sorted({h.port.switch for h in hosts})}
    tag = tags.assign([*edges.values(), *(stop.name for path in paths.values() for stop in path)])
    build = _Builder(wiring, hosts, tag, {switch: tag[name] for switch, name in edges.items()})
    build.edges(deployment.chains)
    for path in paths.values():
        build.path(path)
    for chain in deployment.chains:
        if replicas := deployment.replicas(chain):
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
        self, wiring: Wiring, hosts: Collection[Host], tag: dict[str, int], edge_tag: dict[int, int]
    ) -> None:
        self.wiring, self.hosts, self.tag, self.edge_tag = wiring, hosts, tag, edge_tag
        transit = _transit(wiring, tuple(edge_tag.items()))
        self.tables = {s: Tables(dict(t.rules), set(t.groups)) for s, t in transit.items()}
        self._routing: set[int] = set()

    def edges(self, chains: tuple[Chain, ...]) -> None:
        version, rules, leaves_some = classifier(chains)
        for host in self.hosts:
            self.tables[host.port.switch].add(fixed.admit(host, version))
            self.tables[host.port.switch].add(fixed.deliver(host))
        for switch in self.edge_tag:
            tables = self.tables[switch]
            for rule in rules:
                tables.add(rule)
            if leaves_some:
                self._routes(switch)

    def entries(self, metadata: int, assignment: Indices, entry: Mapping[int, int]) -> None:
        """Each edge switch sends to its most used replica, with exceptions by destination."""
        column = {switch: i for i, switch in enumerate(self.edge_tag)}
        for switch, row in zip(self.edge_tag, assignment.tolist(), strict=True):
            usual, count = Counter(row).most_common(1)[0]
            self.tables[switch].add(_enter(metadata, None, entry[usual]))
            for host in self.hosts if count < len(row) else ():
                if (replica := row[column[host.port.switch]]) != usual:
                    self.tables[switch].add(_enter(metadata, host.ip, entry[replica]))

    def path(self, stops: Sequence[Stop]) -> None:
        for at, stop in enumerate(stops):
            if stop.switch in self.wiring:
                _paths(self.tables, self.wiring, self.tag[stop.name], stop.switch)
                self._visit(stop, stops[at:])

    def _visit(self, stop: Stop, ahead: Sequence[Stop]) -> None:
        """`ahead` starts with `stop`."""
        tables = self.tables[stop.switch]
        # Tables cannot loop, so one rule passes all the waypoints in a row on this switch.
        following = next((s for s in ahead if s.switch != stop.switch or s.ports or s.closed), None)
        actions: tuple[Action, ...] = ()
        goto = None
        if following is None:
            actions, goto = (POP,), Table.ROUTE
            self._routes(stop.switch)
            for target, tag in self.edge_tag.items():
                self._turn(stop.switch, tag, target)
        elif following.switch != stop.switch:
            actions, goto = (retag(self.tag[following.name]),), Table.FORWARD
            self._turn(stop.switch, self.tag[following.name], following.switch)
        elif following.ports:
            actions = POP, ("output", following.ports[0])
        here = match(vlan_vid=TAGGED | self.tag[stop.name])
        tables.add(Rule(Table.STOP, Priority.NORMAL, here, actions, goto))
        if stop.ports:
            if len(ahead) > 1:
                actions, goto = push(self.tag[ahead[1].name]), Table.STOP
            else:
                actions, goto = (), Table.ROUTE
                self._routes(stop.switch)
            back = match(in_port=stop.ports[1], vlan_vid=UNTAGGED, eth_type=ETH_IP)
            tables.add(Rule(Table.ADMIT, Priority.VNF, back, actions, goto))
            tables.add(fixed.vnf_marker(stop.ports[1]))

    def _routes(self, switch: int) -> None:
        if switch not in self._routing:
            self._routing.add(switch)
            for host in self.hosts:
                self.tables[switch].add(_route(host.ip, self.edge_tag[host.port.switch]))

    def _turn(self, switch: int, tag: int, target: int) -> None:
        """A packet that changes its tag here may have to leave the way it came.

        Every port gets a rule, next hop or not, so that a reroute only modifies rules and never
        waits for a stale one to drain.
        """
        if hop := self.wiring.toward(target).get(switch):
            for port in self.wiring.ports[switch]:
                self.tables[switch].add(_forward(tag, hop, port))


@lru_cache(maxsize=1)
def _transit(wiring: Wiring, edge_tags: tuple[tuple[int, int], ...]) -> dict[int, Tables]:
    """The bulk of the rules, which neither a move nor one more host in a rack changes."""
    tables = {switch: Tables() for switch in wiring.switches}
    for switch, own in tables.items():
        for rule in itertools.chain(fixed.BASE, *map(fixed.fabric_port, wiring.ports[switch])):
            own.add(rule)
    for switch, tag in edge_tags:
        arrived = match(vlan_vid=TAGGED | tag)
        tables[switch].add(Rule(Table.FORWARD, Priority.NORMAL, arrived, (POP,), Table.DELIVER))
        _paths(tables, wiring, tag, switch)
    return tables


def _paths(tables: Mapping[int, Tables], wiring: Wiring, tag: int, target: int) -> None:
    for switch, hop in wiring.toward(target).items():
        tables[switch].add(_forward(tag, hop, None))


@lru_cache(maxsize=65536)
def _enter(metadata: int, dst: str | None, tag: int) -> Rule:
    if dst is None:
        priority, fields = Priority.LOW, match(metadata=metadata)
    else:
        priority, fields = Priority.NORMAL, match(metadata=metadata, eth_type=ETH_IP, ipv4_dst=dst)
    return Rule(Table.ENTER, priority, fields, push(tag), Table.STOP, stage=Stage.ENTRY)


@lru_cache(maxsize=65536)
def _route(ip: str, tag: int) -> Rule:
    fields = match(eth_type=ETH_IP, ipv4_dst=ip)
    return Rule(Table.ROUTE, Priority.NORMAL, fields, push(tag), Table.FORWARD, stage=Stage.ROUTE)


@lru_cache(maxsize=131072)
def _forward(tag: int, hop: Hop, in_port: int | None) -> Rule:
    ports = tuple(IN_PORT if port == in_port else port for port in hop.ports)
    action = ("output", ports[0]) if len(ports) == 1 else ("group", Group(ports))
    if in_port is None:
        priority, fields = Priority.NORMAL, match(vlan_vid=TAGGED | tag)
    else:
        priority, fields = Priority.HIGH, match(vlan_vid=TAGGED | tag, in_port=in_port)
    return Rule(Table.FORWARD, priority, fields, (action,), depth=hop.depth)
