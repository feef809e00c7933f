"""Packets walked through the compiled tables, at every intermediate state of a move."""

import graphlib
import itertools
import random
from typing import NamedTuple

import networkx as nx
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from ppdc_controller.model.chain import waypoints
from ppdc_controller.model.cost import aggregate, communication_cost
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.steering.compile import compile_tables
from ppdc_controller.steering.deployment import Deployment, Instance
from ppdc_controller.steering.pipeline import Table
from ppdc_controller.steering.rules import Rule, match
from ppdc_controller.steering.tags import Tags
from ppdc_controller.steering.update import plan_update, removal
from ppdc_controller.steering.wiring import Host, Link, Port, Wiring
from tests.support.oracle import Oracle
from tests.support.switch import OFPP_IN_PORT, Network, Packet, Switch


class Flight(NamedTuple):
    """A packet about to enter a port, and the (switch, tag) of each instance it has passed."""

    port: Port
    packet: Packet
    visits: tuple = ()


class Site:
    """A random connected network, from a tree to a mesh with parallel links."""

    def __init__(self, rng):
        self.dpids = rng.sample(range(1, 2**48), rng.randint(1, 8))
        free = {dpid: rng.sample(range(1, 40), 39) for dpid in self.dpids}
        pairs = [(dpid, rng.choice(self.dpids[:i])) for i, dpid in enumerate(self.dpids) if i]
        pairs += [rng.choices(self.dpids, k=2) for _ in range(rng.choice([0, 3, 10]))]
        weights = rng.choice([[1], [1], [1, 2, 2.5]])

        def port(dpid):
            return Port(dpid, free[dpid].pop())

        self.links = [Link(port(a), port(b), rng.choice(weights)) for a, b in pairs if a != b]
        self.hosts = {
            f"10.0.0.{i}": Host(f"10.0.0.{i}", f"02:00:00:00:00:0{i}", port(dpid))
            for i, dpid in enumerate(rng.choices(self.dpids, k=rng.randint(2, 4)), start=1)
        }
        self.chain = waypoints(rng.randint(1, min(4, len(self.dpids))))
        self.tags = Tags()
        self.graph = nx.MultiGraph()
        self.graph.add_nodes_from(self.hosts, kind="host")
        self.graph.add_nodes_from(self.dpids)
        self.graph.add_edges_from((ip, host.port.switch) for ip, host in self.hosts.items())
        self.graph.add_weighted_edges_from((a.switch, b.switch, w) for a, b, w in self.links)

    def compile(self, placement):
        instances = dict(zip(self.chain.slots(), map(Instance, placement), strict=False))
        wiring, deployment = Wiring(self.dpids, self.links), Deployment((self.chain,), instances)
        return compile_tables(wiring, list(self.hosts.values()), deployment, self.tags)

    def network(self, tables):
        """Fresh switches loaded with `tables`, without the help of the update under test."""
        network = Network(self.dpids, self.links)
        for dpid, wanted in tables.items():
            for item in (*wanted.groups, *wanted.rules.values()):
                network.switches[dpid].apply(item)
        return network

    def departures(self):
        pairs = itertools.permutations(self.hosts.values(), 2)
        return [Flight(a.port, Packet(a.mac, b.mac, a.ip, b.ip)) for a, b in pairs]


class Traffic:
    """Every place where a packet may be, however long it has been held up on a link.

    With `may_refuse`, a packet may be dropped at its first switch: the chain is coming or going.
    """

    def __init__(self, site, network, may_refuse=False):
        self.site, self.network, self.may_refuse = site, network, may_refuse
        self.onward = {}  # flight -> {next flight: link weight}, under the present tables
        self.delivered = set()  # the visits of the packets that arrived
        self._explore(site.departures())

    def apply(self, phases, rng):
        for phase in phases:
            changes = [(dpid, c) for dpid, items in phase.changes.items() for c in items]
            for dpid, change in rng.sample(changes, len(changes)):
                self.network.switches[dpid].apply(change)
                self._explore([flight for flight in self.onward if flight.port.switch == dpid])

    def lengths(self, flight):
        """The lengths of all the ways from here to the destination's switch."""
        ways = self.onward[flight].items()
        return {weight + rest for after, weight in ways for rest in self.lengths(after)} or {0}

    def _explore(self, flights):
        changed = False
        while flights:
            flight = flights.pop()
            onward = self._step(flight)
            changed |= onward != self.onward.get(flight)
            self.onward[flight] = onward
            flights += [after for after in onward if after not in self.onward]
        if changed:
            graphlib.TopologicalSorter(self.onward).prepare()  # raises on a loop

    def _step(self, flight):
        (dpid, in_port), onward = flight.port, {}
        first = flight.port not in self.network.cables
        for sent, hits in self.network.switches[dpid].process(in_port, flight.packet):
            if not sent and first and self.may_refuse:
                continue
            assert len(sent) == 1, f"lost or duplicated: {flight} after {hits[-1:]}"
            assert sum(rule.table == Table.COUNT for rule, _ in hits) == first, "counted wrongly"
            stops = [(dpid, p.vlan_vid) for r, p in hits if r.table == Table.STOP and r.actions]
            visits = (*flight.visits, *stops)
            assert len(visits) <= len(self.site.chain.vnfs), f"a VNF was repeated: {flight}"
            number, packet = sent[0]
            if cable := self.network.cables.get((dpid, number)):
                onward[Flight(cable[0], packet, visits)] = cable[1]
            else:
                assert (dpid, number) == self.site.hosts[packet.ipv4_dst].port, "misdelivered"
                assert packet == flight.packet._replace(vlan_vid=0)
                self.delivered.add(visits)
        return onward


def settled_visits(site, placement, tables):
    """Checks a network at rest, and returns the one sequence of instances that packets pass."""
    traffic = Traffic(site, site.network(tables))
    (visits,) = traffic.delivered
    assert [switch for switch, _ in visits] == placement
    oracle, fabric = Oracle(site.graph), Fabric(site.graph)
    for flight in site.departures():
        src, dst = flight.packet.ipv4_src, flight.packet.ipv4_dst
        load = aggregate(Demand.of(fabric, [Flow(src, dst, 1)]), site.chain)
        cost = communication_cost(fabric, load, [fabric.index[s] for s in placement])
        assert {2 + length for length in traffic.lengths(flight)} == {cost}  # two host links
        assert cost == oracle.length(src, placement, dst)
    return visits


def update(site, network, tables, rng, may_refuse=False):
    """Carries out an update under traffic, and returns the visits of the packets that arrived."""
    phases, stale = plan_update(network.installed(), tables)
    before = Traffic(site, network, may_refuse)
    before.apply(phases, rng)
    drained = Traffic(site, network, may_refuse)
    drained.apply(removal(stale), rng)
    for dpid, wanted in tables.items():
        switch = network.switches[dpid]
        assert {k: repr(r.actions) for k, r in switch.rules().items()} == {
            k: repr(r.actions) for k, r in wanted.rules.items()
        }
    assert network.installed() == site.network(tables).installed()
    assert plan_update(network.installed(), tables) == ([], {})
    return before.delivered | drained.delivered


def seeded(examples):
    # Shrinking a seed finds nothing simpler.
    return settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],
    )


@seeded(60)
@given(st.integers(0, 2**32))
def test_no_move_loops_loses_or_skips(seed):
    rng = random.Random(seed)
    site = Site(rng)
    n = len(site.chain.vnfs)
    placement = rng.sample(site.dpids, n)
    tables = site.compile(placement)
    network, old = site.network(tables), settled_visits(site, placement, tables)
    for _ in range(3):
        swap = n > 1 and rng.random() < 0.4
        placement = rng.sample(placement if swap else site.dpids, n)
        tables = site.compile(placement)
        new = settled_visits(site, placement, tables)
        mixes = set(itertools.product(*zip(old, new, strict=True)))
        assert {old, new} <= update(site, network, tables, rng) <= mixes
        old = new


@seeded(30)
@given(st.integers(0, 2**32))
def test_a_chain_that_comes_and_goes_is_never_bypassed(seed):
    rng = random.Random(seed)
    site = Site(rng)
    placement = rng.sample(site.dpids, len(site.chain.vnfs))
    network, tables = Network(site.dpids, site.links), site.compile(placement)
    visits = settled_visits(site, placement, tables)
    assert update(site, network, tables, rng, may_refuse=True) == {visits}
    assert update(site, network, site.compile([]), rng, may_refuse=True) == {visits}
    assert not Traffic(site, network, may_refuse=True).delivered


def test_the_model_switch_has_the_traps_of_a_real_one():
    switch, packet = Switch(1), Packet("02:00:00:00:00:01", "", "10.0.0.1", "10.1.0.2")
    switch.apply(Rule(0, 1, actions=(("output", 7),)))
    assert switch.process(7, packet)[0].sent == ()
    subnet = match(ipv4_dst=("10.1.0.0", "255.255.0.0"))
    switch.apply(Rule(0, 2, subnet, (("output", OFPP_IN_PORT),)))
    assert switch.process(7, packet)[0].sent == ((7, packet),)
    switch.apply(Rule(0, 2, match(in_port=7)))
    with pytest.raises(AssertionError, match="overlap"):
        switch.process(7, packet)
