"""Packets walked through model switches while their tables change."""

import graphlib
from collections import defaultdict
from typing import NamedTuple

from ppdc_controller.steering.pipeline import Table
from ppdc_controller.steering.wiring import Port
from tests.steering.judge import DROPPED, condensed
from tests.support.switch import Packet


class Flight(NamedTuple):
    """A packet about to enter a port, and the stops that it has made."""

    port: Port
    packet: Packet
    trail: tuple = ()
    metadata: int = 0  # of one that the controller hands back


class Traffic:
    """Every place where a packet may be, however long it has been held up on a link or in a VNF."""

    def __init__(self, site, network, flights=None):
        self.site, self.network = site, network
        self.onward = {}  # flight -> {next flight: link weight}, under the present tables
        self.fates = defaultdict(set)  # packet -> its trails, or DROPPED
        self._explore(flights or [self.departure(packet) for packet in site.packets])

    def departure(self, packet):
        return Flight(self.site.ports[packet.eth_src], packet)

    def apply(self, phases):
        for phase in phases:
            changes = [(dpid, c) for dpid, items in phase.changes.items() for c in items]
            changes.sort(key=repr)  # their order differs from run to run
            for dpid, change in self.site.rng.sample(changes, len(changes)):
                switch = self.network.switches[dpid]
                switch.apply(change)
                switch.tie_break = self.site.rng.choice((min, max))
                self._explore([flight for flight in self.onward if flight.port.switch == dpid])
        for switch in self.network.switches.values():
            switch.tie_break = None
        return self

    def passes(self, flight):
        """Whether its switch sends it on."""
        switch = self.network.switches[flight.port.switch]
        return all(
            any((switch.dpid, port) not in self.site.taps for port, _ in sent)
            for sent, _ in switch.process(flight.port.number, flight.packet)
        )

    def reachable(self, flights):
        found = set(flights)
        while flights := {after for flight in flights for after in self.onward[flight]} - found:
            found |= flights
        return found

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
        original = flight.packet._replace(vlan_vid=0)
        switch = self.network.switches[dpid]
        for outputs, hits in switch.process(in_port, flight.packet, flight.metadata):
            copies = [each for each in outputs if (dpid, each[0]) in self.site.taps]
            assert all(copy == original for _, copy in copies), "a copy is tagged or altered"
            if not (sent := outputs[len(copies) :]):
                self.fates[original].add(DROPPED)
                continue
            ((number, packet),) = sent
            tables = [rule.table for rule, _ in hits]
            is_counted = Table.ENTER in tables and not flight.metadata
            assert (Table.COUNT in tables) == is_counted, "counted wrongly"
            stops = [(dpid, "") for rule, _ in hits if rule.table == Table.STOP and rule.actions]
            stops += [(dpid, f"{self.site.taps[dpid, port]} copy") for port, _ in copies]
            trail = condensed((*flight.trail, *stops))
            assert len(trail) <= 3, f"a VNF was repeated: {flight}"
            if cable := self.network.cables.get((dpid, number)):
                onward[Flight(cable[0], packet, trail)] = cable[1]
                continue
            assert packet == original, "left the fabric tagged or altered"
            if plug := self.site.plugs.get((dpid, number)):
                onward[Flight(plug[0], packet, condensed((*trail, (dpid, plug[1]))))] = 0
            else:
                assert (dpid, number) == self.site.ports[packet.eth_dst], "misdelivered"
                self.fates[original].add(trail)
        return onward
