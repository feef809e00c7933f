"""Gives each ICMP error that a switch hands over the chain that it must take.

An error goes the way of an answer to the packet that it quotes. Anyone can write a quote, so that
takes a sender who could have answered. To leave a chain that its own header matches, it also takes
a counter which shows that the two ends are talking through the other chain.
"""

import math
import time
from collections.abc import Iterator, Sequence
from itertools import product

from ppdc_controller.control import green
from ppdc_controller.control.alarms import RECURRING, AlarmKind
from ppdc_controller.control.fabric import frames
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.fabric.switch import Switch
from ppdc_controller.control.hosts.quotes import quoted
from ppdc_controller.control.throttle import PacketInLimiter
from ppdc_controller.control.traffic.rates import Rates
from ppdc_controller.model.chain import Chain, TrafficClass
from ppdc_controller.steering.classify import class_id
from ppdc_controller.steering.endpoints import Endpoints
from ppdc_controller.steering.icmp_errors import ICMP, NO_CHAIN, Classes, Header, error_rules
from ppdc_controller.steering.wiring import Host, Interface, Port

_REPORT_SECONDS = 0.1  # by which an error may overtake the report of its flow's first packet
_FLOOD = AlarmKind("icmp_flood", "stop the sender, or raise the limit", lasts=RECURRING)


class ErrorRelay:
    def __init__(self, network: Network, rates: Rates, rate: int) -> None:
        self._network, self._rates = network, rates
        self._limiter = PacketInLimiter(rate)  # its own, so that a flood does not hold up ARP
        self._classes: Classes | None = None
        self._endpoints = Endpoints()
        self._versions: tuple[int, ...] = ()
        self._seconds = 5

    def follow(self, chains: Sequence[Chain], endpoints: Endpoints) -> None:
        """Call before the switches get the rules for these."""
        if self._classes is None or self._classes.chains != chains:
            self._classes = Classes(chains)
        before = self._versions, self._endpoints.edges
        self._versions, self._endpoints = self._classes.astray(endpoints), endpoints
        for dpid, switch in self._network.switches.items() if self._versions else ():
            if self._versions != before[0] or dpid not in before[1]:
                self._write(switch)

    def renew(self, switch: Switch, interval: float) -> None:
        """Has the switch hand over errors until a little after the next call is due."""
        self._seconds = math.ceil(2.5 * interval)
        self._write(switch)

    def on_error(self, port: Port, packet: frames.Ip, frame: bytes) -> None:
        if not self._limiter.buckets[port.switch].take(time.monotonic()):
            name, rate = self._network.name(port.switch), self._limiter.rate
            what = f"switch {name} gets over {rate} ICMP errors a second (limits.packet_ins)"
            _FLOOD.set(name, f"{what}; dropping more", switches=[name])
        elif not self._send(port, packet, frame, may_wait=True):
            green.spawn(self._send_later, port, packet, frame)

    def _write(self, switch: Switch) -> None:
        if self._versions and switch.dpid in self._endpoints.edges:
            for rule in error_rules(self._versions, self._seconds):
                switch.write(rule)

    def _send_later(self, port: Port, packet: frames.Ip, frame: bytes) -> None:
        green.sleep(_REPORT_SECONDS)
        self._send(port, packet, frame, may_wait=False)

    def _send(self, port: Port, packet: frames.Ip, frame: bytes, *, may_wait: bool) -> bool:
        """Relays the error, or returns False if the flow's counter may yet appear."""
        if self._classes is None:  # an earlier controller's rule, and the chains are not known yet
            return True
        traffic = self._classes.of(
            Header(packet.src, packet.dst, ICMP[6 if ":" in packet.src else 4])
        )
        answer = quote.reversed() if (quote := quoted(frame)) else None
        if answer and (theirs := self._classes.of(answer)):
            sender = Interface(packet.mac, port)
            if entrance := self._entrance(theirs.chain, answer, sender, packet.next_hop):
                traffic, port = theirs, entrance.port
            elif traffic is None and self._may_answer(sender, answer.src):
                traffic = theirs
            elif may_wait and _metadata(traffic) != _metadata(theirs):
                return False
        if switch := self._network.switches.get(port.switch):
            switch.hand_back(frame, _metadata(traffic))
        return True

    def _may_answer(self, sender: Interface, address: str) -> bool:
        is_outside = not self._network.owner(address)
        return self._endpoints.admits(Host(address, *sender)) or (
            is_outside and sender in self._endpoints.routers
        )

    def _entrance(
        self, chain: Chain, answer: Header, sender: Interface, next_hop: str
    ) -> Interface | None:
        """Where the connection's answers enter the fabric, if a counter shows that it exists."""
        may_answer = self._may_answer(sender, answer.src)
        is_outside = may_answer and not self._network.owner(answer.src)
        for entrance in (sender, *(sorted(self._endpoints.gateways) if is_outside else ())):
            counters = self._counters(chain, answer, entrance, next_hop, may_answer=may_answer)
            for (dpid, src, dst), reply in product(counters, chain.directions):
                if self._rates.knows(dpid, (class_id(chain, reply), src, dst)):
                    return entrance
        return None

    def _counters(
        self, chain: Chain, answer: Header, entrance: Interface, next_hop: str, *, may_answer: bool
    ) -> Iterator[tuple[int, str, str]]:
        """The switch and the two ends of each counter that the connection may have."""
        target = self._network.interface(next_hop) or self._network.hosts.get(answer.dst)
        near, far = (answer.dst, next_hop), [entrance.mac]
        if may_answer:  # if not, the sender must be the router that the quoted packet went to
            yield from product([entrance.port.switch], (answer.src, entrance.mac), (*near, ""))
            far += answer.src, ""
            if chain.service and answer.src in chain.service.backends:
                far.append(chain.service.address)
        if target:
            yield from product([target.port.switch], near, far)


def _metadata(traffic: TrafficClass | None) -> int:
    return class_id(traffic.chain, traffic.reply) if traffic else NO_CHAIN
