"""From wiring, hosts and a deployment to the tables that every switch should hold."""

from collections.abc import Collection, Sequence, Set
from functools import lru_cache
from typing import NamedTuple

from ppdc_controller.model.chain import Chain
from ppdc_controller.steering import fixed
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
    digest,
    match,
    push,
    retag,
)
from ppdc_controller.steering.tags import Tags
from ppdc_controller.steering.wiring import Hop, Host, Wiring


class _Stop(NamedTuple):
    name: str
    switch: int
    ports: tuple[int, int] | None  # in and out; None where packets only touch the switch
    closed: bool


def compile_tables(
    wiring: Wiring,
    hosts: Collection[Host],
    deployment: Deployment,
    tags: Tags,
    dead: Set[str] = frozenset(),
) -> dict[int, Tables]:
    """Every rule and group but the per-flow counters. Every host must be on a wired switch."""
    tours = {chain.name: _stops(chain, deployment, dead) for chain in deployment.chains}
    edges = {switch: f"edge/{switch:x}" for switch in sorted({h.port.switch for h in hosts})}
    tag = tags.assign([*edges.values(), *(stop.name for tour in tours.values() for stop in tour)])
    build = _Builder(wiring, hosts, tag, {switch: tag[name] for switch, name in edges.items()})
    build.edges(deployment.chains)
    for chain, tour in tours.items():
        if tour:
            build.tour(chain, tour)
    return build.tables


def _stops(chain: Chain, deployment: Deployment, dead: Set[str]) -> list[_Stop]:
    if any(slot not in deployment.instances for slot in chain.slots()):
        return []
    # Instances of a chain's old and new definition must not mix, so they get different tags.
    shape = digest(chain.shape, 32)
    stops = []
    for slot, vnf in zip(chain.slots(), chain.vnfs, strict=True):
        switch, process, ports = deployment.instances[slot]
        ports = None if process in dead else ports
        name = f"{chain.name}/{shape:x}/{slot.replica}/{slot.vnf}/{switch:x}/{process}"
        closed = bool(process) and ports is None and vnf.on_failure == "drop"
        stops.append(_Stop(name, switch, ports, closed))
    return stops


class _Builder:
    def __init__(
        self, wiring: Wiring, hosts: Collection[Host], tag: dict[str, int], edge_tag: dict[int, int]
    ) -> None:
        self.wiring, self.hosts, self.tag, self.edge_tag = wiring, hosts, tag, edge_tag
        self.tables = {switch: Tables() for switch in wiring.switches}
        self._routing: set[int] = set()
        for switch, tables in self.tables.items():
            for rule in (*fixed.BASE, *map(fixed.fabric_port, wiring.ports[switch])):
                tables.add(rule)

    def edges(self, chains: Sequence[Chain]) -> None:
        version = digest([chain.name for chain in chains], 48)
        for host in self.hosts:
            self.tables[host.port.switch].add(fixed.admit(host, version))
            self.tables[host.port.switch].add(fixed.deliver(host))
        for switch, tag in self.edge_tag.items():
            tables = self.tables[switch]
            for chain in chains:
                tables.add(
                    Rule(
                        Table.CLASSIFY,
                        Priority.NORMAL,
                        match(metadata=version),
                        goto=Table.COUNT,
                        metadata=fixed.chain_id(chain.name),
                    )
                )
                tables.add(fixed.new_flows(chain.name))
            arrived = match(vlan_vid=TAGGED | tag)
            tables.add(Rule(Table.FORWARD, Priority.NORMAL, arrived, (POP,), Table.DELIVER))
            self._paths(tag, switch)

    def tour(self, chain: str, stops: Sequence[_Stop]) -> None:
        enter = Rule(
            Table.ENTER,
            Priority.NORMAL,
            match(metadata=fixed.chain_id(chain)),
            push(self.tag[stops[0].name]),
            Table.STOP,
            stage=Stage.ENTRY,
        )
        for switch in self.edge_tag:
            self.tables[switch].add(enter)
        for at, stop in enumerate(stops):
            if stop.switch in self.wiring:
                self._paths(self.tag[stop.name], stop.switch)
                self._visit(stop, stops[at:])

    def _visit(self, stop: _Stop, ahead: Sequence[_Stop]) -> None:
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

    def _routes(self, switch: int) -> None:
        if switch not in self._routing:
            self._routing.add(switch)
            for host in self.hosts:
                self.tables[switch].add(_route(host.ip, self.edge_tag[host.port.switch]))

    def _paths(self, tag: int, target: int) -> None:
        for switch, hop in self.wiring.toward(target).items():
            self.tables[switch].add(_forward(tag, hop, None))

    def _turn(self, switch: int, tag: int, target: int) -> None:
        """A packet that changes its tag here may have to leave the way it came.

        Every port gets a rule, next hop or not, so that a reroute only modifies rules and never
        waits for a stale one to drain.
        """
        if hop := self.wiring.toward(target).get(switch):
            for port in self.wiring.ports[switch]:
                self.tables[switch].add(_forward(tag, hop, port))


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
