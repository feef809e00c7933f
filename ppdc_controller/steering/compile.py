"""From wiring, hosts and a deployment to the tables that every switch should hold."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set
from functools import lru_cache

import numpy as np

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.fabric import Indices
from ppdc_controller.steering import access, fixed, forwarding
from ppdc_controller.steering.classify import class_id, classifier
from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.steering.endpoints import Endpoints
from ppdc_controller.steering.pipeline import TAGGED, UNTAGGED, Priority, Stage, Table
from ppdc_controller.steering.rules import (
    POP,
    Action,
    Installed,
    Match,
    Rule,
    Tables,
    match,
    push,
    retag,
)
from ppdc_controller.steering.stops import Stop, stop_lists
from ppdc_controller.steering.tags import Tags, edge_stop
from ppdc_controller.steering.wiring import Port, Wiring

_rule = lru_cache(maxsize=16384)(Rule)  # rules are compared by identity


def compile_tables(
    wiring: Wiring,
    endpoints: Endpoints,
    deployment: Deployment,
    tags: Tags,
    dead: Set[str] = frozenset(),
    *,
    installed: Mapping[int, Installed] | None = None,
    previous: Mapping[int, Tables] | None = None,
) -> dict[int, Tables]:
    """Every rule and group but the per-flow counters.

    A tag that an edge switch has given up keeps its paths while that switch has it `installed`.
    A switch whose rules are as in `previous` gets that same object.
    """
    paths, edges = stop_lists(deployment, dead), endpoints.edges
    arrivals = forwarding.arrivals(installed or {})
    unmasked = frozenset(s for s, have in (installed or {}).items() if not have.masks_tags)
    tag = tags.assign((s.name for path in paths.values() for s in path), edges, wiring, arrivals)
    edge_tag, in_use = {switch: tag[edge_stop(switch)] for switch in edges}, set(tag.values())
    targets = [(t, switch) for t, switch in arrivals.items() if t not in in_use]
    targets += ((t, switch) for switch, t in edge_tag.items())
    transit = forwarding.edge_paths(wiring, tuple(sorted(targets)), unmasked)
    build = _Builder(wiring, endpoints, tag, edge_tag, transit)
    build.edges(deployment.chains)
    for chain in deployment.chains:
        if replicas := deployment.serving(chain):
            assignment = deployment.assignment(chain, edges)
            for reply in chain.directions:
                rows = assignment.T if reply else assignment
                entry = {r: tag[paths[chain.name, r, reply][0].name] for r in replicas}
                build.entries(class_id(chain, reply), rows, entry)
                for replica in replicas:
                    senders = itertools.compress(edges, (rows == replica).any(axis=1).tolist())
                    build.path(paths[chain.name, replica, reply], senders)
    return build.tables(previous or {})


def tags_needed(chains: Iterable[Chain]) -> int:
    """With every replica made, and besides one for each edge switch."""
    return sum(len(chain.vnfs) * chain.replicas * len(chain.directions) for chain in chains)


class _Builder:
    def __init__(
        self,
        wiring: Wiring,
        endpoints: Endpoints,
        tag: Mapping[str, int],
        edge_tag: Mapping[int, int],
        transit: Mapping[int, Sequence[Rule]],
    ) -> None:
        self.wiring, self.endpoints, self.tag, self.edge_tag = wiring, endpoints, tag, edge_tag
        self._transit = transit
        self._rules: dict[int, list[Rule]] = {switch: [] for switch in wiring.switches}
        self._classifier: Sequence[Rule] = ()
        self._routes: list[Rule] = []
        self._routing: set[int] = set()
        self._turning: set[int] = set()  # where packets from a link take an edge switch's tag

    def tables(self, previous: Mapping[int, Tables]) -> dict[int, Tables]:
        endpoints, edge_tag = self.endpoints, self.edge_tag
        routes = [*self._routes, *access.other_routes(endpoints, edge_tag)]
        for switch in self._turning:
            for rule in self._transit[switch]:
                self._rules[switch] += forwarding.hairpins(rule)
        found, shared = {}, dict[int, Tables]()
        for switch, base in _base(self.wiring, access.services(endpoints)).items():
            parts = (
                *(base, self._transit[switch], self._rules[switch]),
                self._classifier if switch in edge_tag else (),
                routes if switch in self._routing else (),
            )
            if (tables := previous.get(switch)) is None or tables.parts != parts:
                tables = Tables(routes=switch in self._routing, parts=parts)
                for part in parts:
                    if id(part) not in shared:
                        shared[id(part)] = Tables.of(part)
                    tables.include(shared[id(part)])
            found[switch] = tables
        return found

    def edges(self, chains: tuple[Chain, ...]) -> None:
        version, self._classifier, leaves_some = classifier(chains, self.endpoints.ipv6)
        for switch, hosts in self.endpoints.racks.items():
            rack = access.rack(hosts, version, self.edge_tag[switch])
            self._rules[switch] += rack.own
            self._routes += rack.routes
        admission = access.admission(self.endpoints, version)
        for switch, rule in itertools.chain(admission, access.delivery(self.endpoints)):
            self._rules[switch].append(rule)
        for switch, tag in self.edge_tag.items():
            self._rules[switch].append(forwarding.arrival(tag))
        if leaves_some:
            self._routing.update(self.edge_tag)

    def entries(self, metadata: int, assignment: Indices, entry: Mapping[int, int]) -> None:
        """Each edge switch sends to its most used replica, with exceptions by destination."""
        column = {switch: i for i, switch in enumerate(self.edge_tag)}
        places = list(access.interfaces(self.endpoints)) if len(entry) > 1 else []
        is_mixed = np.any(assignment != assignment[:, :1], axis=1).tolist()
        for switch, replicas, mixed in zip(self.edge_tag, assignment, is_mixed, strict=True):
            row, rules = replicas[: None if mixed else 1].tolist(), self._rules[switch]
            usual = Counter(row).most_common(1)[0][0] if mixed else row[0]
            rules.append(_enter(metadata, Priority.LOW, (), entry[usual]))
            for priority, fields, far in places if mixed else ():
                if (replica := row[column[far]]) != usual or priority == Priority.HIGH:
                    rules.append(_enter(metadata, priority, fields, entry[replica]))

    def path(self, stops: Sequence[Stop], sources: Iterable[int]) -> None:
        """`sources` are the switches that send to the first stop."""
        for at, stop in enumerate(stops):
            if stop.switch in self.wiring:
                tag = self.tag[stop.name]
                way = forwarding.stop_paths(self.wiring, tag, stop.switch, sources)
                for switch, rule in way.items():
                    self._rules[switch].append(rule)
                self._visit(stop, stops[at:])
            sources = [stop.switch]

    def _visit(self, stop: Stop, ahead: Sequence[Stop]) -> None:
        """`ahead` starts with `stop`."""
        rules = self._rules[stop.switch]
        # Tables cannot loop, so one rule passes all the waypoints and taps in a row on this switch.
        following = next((s for s in ahead if s.switch != stop.switch or s.ports or s.closed), None)
        passed = ahead[: ahead.index(following)] if following else ahead
        copies = tuple(("output", each.tap[0]) for each in passed if each.tap)
        actions: tuple[Action, ...] = (POP, *copies) if copies else ()
        goto = None
        if following is None:
            actions, goto = (POP, *copies), Table.ROUTE
            self._routing.add(stop.switch)
            self._turning.add(stop.switch)
        elif following.switch != stop.switch:
            onward = self.tag[following.name]
            actions, goto = actions + (push(onward) if copies else (retag(onward),)), Table.FORWARD
            way = forwarding.stop_paths(self.wiring, onward, following.switch, [stop.switch])
            if way:
                rules += forwarding.hairpins(way[stop.switch])
        elif following.ports:
            actions = POP, *copies, ("output", following.ports[0])
        here = match(vlan_vid=TAGGED | self.tag[stop.name])
        rules.append(_rule(Table.STOP, Priority.NORMAL, here, actions, goto))
        rules += map(fixed.tap_port, stop.tap or ())
        if stop.ports:
            if len(ahead) > 1:
                actions, goto = push(self.tag[ahead[1].name]), Table.STOP
            else:
                actions, goto = (), Table.ROUTE
                self._routing.add(stop.switch)
            exits = stop.ports if stop.answers else stop.ports[1:]
            for port, eth_type in itertools.product(exits, access.eth_types(self.endpoints)):
                back = match(in_port=port, vlan_vid=UNTAGGED, eth_type=eth_type)
                rules.append(_rule(Table.ADMIT, Priority.VNF, back, actions, goto))
            rules.append(fixed.vnf_marker(stop.ports[1]))


@lru_cache(maxsize=1)
def _base(wiring: Wiring, services: tuple[Rule, ...]) -> dict[int, list[Rule]]:
    """The rules that depend on the links alone."""
    rules = {
        switch: [*fixed.BASE, *services, *itertools.chain(*map(fixed.fabric_port, numbers))]
        for switch, numbers in wiring.ports.items()
    }
    # A group that includes a bridged link sends flooded frames over its other links too.
    for switch in sorted({port.switch for port in wiring.bridged}):
        for number in wiring.ports[switch]:
            peer = wiring.peers[Port(switch, number)]
            rules[peer.switch].append(fixed.end_flood(peer.number))
    return rules


@lru_cache(maxsize=65536)
def _enter(metadata: int, priority: int, destination: Match, tag: int) -> Rule:
    fields = match(metadata=metadata, **dict(destination))
    return Rule(Table.ENTER, priority, fields, push(tag), Table.STOP, stage=Stage.ENTRY)
