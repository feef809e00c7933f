"""Finds switches and links, and notices when they go."""

import logging
import secrets
import time
from collections.abc import Callable, Iterable

from ppdc_controller.control import events, green
from ppdc_controller.control.alarms import RECURRING, AlarmKind
from ppdc_controller.control.fabric import frames
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.fabric.switch import Switch
from ppdc_controller.control.links.delivery import DeliveryChecks
from ppdc_controller.control.links.outages import Outages
from ppdc_controller.control.links.segments import SharedSegments
from ppdc_controller.control.links.transits import Transits
from ppdc_controller.steering.wiring import Host, Port

log = logging.getLogger("ppdc")

_PROBES_A_SECOND = 1000
_OVERDUE, _FORGOTTEN = 1.5, 3.5  # intervals until a link is checked, and a one-way link dropped
_REPLY_SECONDS = 0.3  # for a new link's other direction to be heard before it is checked
_FLAPS, _FLAP_SECONDS, _HOLD_DOWN = 3, 10.0, 5.0

_RELAYED = AlarmKind("lldp_relayed", "a link's ports must have no host", lasts=RECURRING)
_STARVED = AlarmKind("lldp_lost", "is it congested?", lasts=10.0)
_SEGMENT = AlarmKind("shared_segment", "give each pair of switches a bridge of its own", lasts=10.0)


class Discovery:
    def __init__(
        self, network: Network, verify: Callable[[Host], None], on_starved: Callable[[Port], None]
    ) -> None:
        """`on_starved` is given a port whose packets arrive while its LLDP does not."""
        self._network, self._verify, self._on_starved = network, verify, on_starved
        self.transits = Transits()
        self._downs: dict[Port, list[float]] = {}  # recent failures of each port's link
        self.outages = Outages(network)
        self.secret = secrets.token_bytes(32)
        self.interval = 1.0
        self._swept = 0.0
        self._port_counts: dict[int, int] = {}  # by switch
        self._segments = SharedSegments()
        self._checks = DeliveryChecks(network, self.probe_port, self._delivering, self._dead)

    def switch_up(self, switch: Switch) -> None:
        self._network.add_switch(switch)
        self._port_counts[switch.dpid] = len(switch.ports)
        # Most links are plain cables, so the probe for bridges waits for the next round.
        for number in switch.ports:
            self._send(Port(switch.dpid, number))

    def switch_down(self, switch: Switch) -> None:
        cables = self._forget(Port(switch.dpid, number) for number in switch.ports)
        self.outages.switch_down(switch.dpid, cables)
        for link in cables:
            for port in link:
                self.transits.forget(port)
        self._network.remove_switch(switch.dpid)
        self._port_counts.pop(switch.dpid, None)

    def port_changed(self, switch: Switch, number: int) -> None:
        port = Port(switch.dpid, number)
        self._port_counts[switch.dpid] = len(switch.ports)
        if self._network.is_up(port):
            self.probe_port(port)
        else:
            if number not in switch.ports:
                self._network.vnf_ports.discard(port)
            else:  # a port that is removed has lost its host on purpose
                self.outages.port_down(port)
            if self._is_flapping(port, now := time.monotonic()):
                self._downs[port] = [*self._downs[port][1:], now]  # it must stay up to be trusted
            self._report(self._forget([port]), "a port went down")

    def probe(self, switch: Switch) -> None:
        links = self._network.links
        # Most ports have a plain link, and need none of the questions that the others do.
        plain = () if links.bridged else links.heard_at(switch.dpid)
        for number, state in switch.ports.items():
            if not state.up:
                continue
            port = Port(switch.dpid, number)
            if number in plain and port not in self._network.vnf_ports:
                switch.emit(frames.lldp(port, self.secret, time.monotonic()), (number,))
            else:
                self.probe_port(port)

    def hear(self, port: Port, origin: Port, now: float, *, flooded: bool) -> None:
        network, links = self._network, self._network.links
        self._checks.cancel(port)
        if not (flooded or links.bridged) and links.peer(port) == origin:  # nothing is new
            links.hear(port, origin, green.clock.now)
            return
        if not (network.is_up(port) and network.is_up(origin)):
            return
        if flooded and origin != port:
            self._segments.hear(port, origin, green.clock.now)
        if origin.switch == port.switch:  # as through an instance
            return
        if hosts := network.hosts_on(port) or network.hosts_on(origin):
            # Two hosts can relay LLDP. If this is a link after all, they will fail to answer.
            where = network.where(hosts[0].port)
            _RELAYED.set(where, f"ignoring LLDP by way of {where}, which has a host")
            for host in hosts:
                self._verify(host)
            return
        if self._is_flapping(port, now) or self._is_flapping(origin, now):
            return
        if flooded and self._refuse_shared_segment(port, origin):
            return
        before, was_bridged = links.peer(port), links.is_bridged(port)
        is_news = links.hear(port, origin, green.clock.now)
        if not flooded:
            links.bridged.discard(port)
        elif is_news:
            links.bridged.add(port)
        if not is_news:
            if was_bridged and not links.is_bridged(port):
                network.rewired()
            return
        if network.links.peer(port) is None:
            self.probe_port(port)  # the other direction need not wait for the next round
            self._checks.begin(origin, port, _REPLY_SECONDS)  # it may be congested already
            network.expect_rewiring()
        if network.links.peer(port) != before:
            log.debug("found the link %s to %s", network.where(port), network.where(origin))
            network.rewired()

    def hear_host(self, port: Port, mac: str) -> None:
        """A host beside a bridge would see the link's traffic, and could send tagged frames."""
        links = self._network.links
        if frames.is_host_mac(mac) and port in links and links.is_bridged(port):
            self._report(links.drop([port]), f"its bridge has a host, {mac}")

    def _refuse_shared_segment(self, port: Port, origin: Port) -> bool:
        if not (members := self._segments.members(port) or self._segments.members(origin)):
            return False
        self._report(self._network.links.drop([port]), "its bridge joins more than two ports")
        _SEGMENT.set(
            self._network.where(members[0]),
            f"one bridge joins {', '.join(map(self._network.where, members))}, so it is not used "
            "as a link",
        )
        return True

    def tick(self, *, check: bool) -> None:
        """Without `check`, links that are in doubt wait."""
        self.outages.tick(self.interval)
        ports = sum(self._port_counts.values())
        # The interval shrinks slowly, because links were last probed at the longer one.
        self.interval = max(1.0, ports / _PROBES_A_SECOND, self.interval - 0.01)
        if green.clock.now - self._swept >= self.interval / 5:
            self._sweep(green.clock.now)
        if check:
            self._checks.tick(self.interval)

    def _sweep(self, now: float) -> None:
        links, self._swept = self._network.links, now
        self._segments.expire(now - _FORGOTTEN * self.interval)
        if overdue := links.silent(now - _OVERDUE * self.interval):
            for port in overdue:
                if peer := links.peer(port):
                    self._checks.begin(port, peer)
            forgotten = links.silent(now - _FORGOTTEN * self.interval)
            links.drop([port for port in forgotten if links.peer(port) is None])

    def _delivering(self, port: Port, origin: Port) -> None:
        network = self._network
        if network.links.peer(port) is None:
            self.hear(port, origin, time.monotonic(), flooded=origin in network.links.bridged)
        else:
            self._on_starved(origin)
            place = f"{network.where(origin)} to {network.where(port)}"
            _STARVED.set(place, f"link {place} loses LLDP but delivers packets, so it stays up")

    def _dead(self, port: Port) -> None:
        self._report(self._network.links.drop([port]), "it stopped carrying LLDP")

    def _is_flapping(self, port: Port, now: float) -> bool:
        downs = self._downs.get(port, [])
        rapid = len(downs) == _FLAPS and downs[-1] - downs[0] <= _FLAP_SECONDS
        return rapid and now - downs[-1] < _HOLD_DOWN

    def probe_port(self, port: Port) -> None:
        """Bridges filter LLDP's address, so a port that may lead to one also gets another."""
        network = self._network
        self._send(port)
        if port in network.links.bridged or not (port in network.links or network.hosts_on(port)):
            self._send(port, flooded=True)

    def _send(self, port: Port, *, flooded: bool = False) -> None:
        if port not in self._network.vnf_ports and self._network.is_up(port):
            frame = frames.lldp(port, self.secret, time.monotonic(), flooded=flooded)
            self._network.switches[port.switch].emit(frame, [port.number])

    def _forget(self, ports: Iterable[Port]) -> list[tuple[Port, Port]]:
        gone = set(ports)
        self._network.clear_ports(gone)
        return self._network.links.drop(sorted(gone))

    def _report(self, ended: list[tuple[Port, Port]], why: str) -> None:
        now = time.monotonic()
        for a, b in ended:
            for port in (a, b):
                self.transits.forget(port)
                self._downs[port] = [*self._downs.get(port, []), now][-_FLAPS:]
            ends = self._network.where(a), self._network.where(b)
            self.outages.link_down((a, b), why)
            if self._is_flapping(a, now):
                place = " to ".join(ends)
                what = f"link {place} is flapping; unused until steady for {_HOLD_DOWN:g} s"
                events.announce("link_flapping", place, what, logging.WARNING)
        if ended:
            self._network.rewired()
