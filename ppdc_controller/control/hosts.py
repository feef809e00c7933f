"""Finds hosts, answers ARP for them, and holds packets until their ends are known."""

import logging
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ppdc_controller.control import frames
from ppdc_controller.control.network import Network
from ppdc_controller.steering.wiring import Host, Port

log = logging.getLogger("ppdc")

_HOLD_SECONDS = 3.0
_HOLD_PACKETS = 4096
_SEARCH_EVERY = 0.5


class _Held(NamedTuple):
    until: float
    attempt: Callable[[], bool]


class Hosts:
    def __init__(self, network: Network) -> None:
        self._network = network
        self.live: Mapping[str, Host] = {}  # those that the switches have rules for
        self._held: deque[_Held] = deque(maxlen=_HOLD_PACKETS)
        self._searched: dict[str, float] = {}

    def on_arp(self, port: Port, arp: frames.Arp, now: float) -> None:
        if not (self._network.may_have_host(port) and frames.is_host_mac(arp.mac)):
            return
        self._learn(Host(arp.ip, arp.mac, port))
        if not arp.request or arp.target == arp.ip:
            return

        def answer() -> bool:
            owner = self._network.hosts.get(arp.target)
            if owner and owner.port != port:
                self._emit(frames.arp_reply(owner, arp), port)
            return owner is not None

        self._when_possible(answer, now)
        self._search(arp.target, now)

    def on_unknown_source(self, port: Port, packet: frames.Ipv4, frame: bytes, now: float) -> None:
        if not (self._network.may_have_host(port) and frames.is_host_mac(packet.mac)):
            return
        sender = Host(packet.src, packet.mac, port)
        self._learn(sender)

        def enter() -> bool:
            switch = self._network.switches.get(port.switch)
            if switch is None or self.live.get(sender.ip) != sender:
                return False
            switch.inject(frame, port.number)
            return True

        self._when_possible(enter, now)
        self._search(packet.dst, now)

    def on_unknown_destination(self, packet: frames.Ipv4, frame: bytes, now: float) -> None:
        """The packet has passed its whole chain, so it may go straight to its host."""

        def deliver() -> bool:
            if host := self._network.hosts.get(packet.dst):
                self._emit(frames.readdress(frame, host.mac), host.port)
            return host is not None

        self._when_possible(deliver, now)
        self._search(packet.dst, now)

    def now_live(self, hosts: Mapping[str, Host]) -> None:
        self.live = hosts
        self._held = deque((held for held in self._held if not held.attempt()), _HOLD_PACKETS)

    def tick(self, now: float) -> None:
        while self._held and self._held[0].until < now:
            self._held.popleft()
        self._searched = {ip: at for ip, at in self._searched.items() if now - at < _SEARCH_EVERY}

    def _learn(self, host: Host) -> None:
        network = self._network
        if frames.is_host_address(host.ip) and network.hosts.get(host.ip) != host:
            log.debug("host %s (%s) is on %s", host.ip, host.mac, network.where(host.port))
            network.hosts[host.ip] = host
            network.touch()

    def _when_possible(self, attempt: Callable[[], bool], now: float) -> None:
        if not attempt():
            self._held.append(_Held(now + _HOLD_SECONDS, attempt))

    def _search(self, ip: str, now: float) -> None:
        """Asks on host ports only, so the fabric never carries a broadcast."""
        if ip in self._network.hosts or ip in self._searched or not frames.is_host_address(ip):
            return
        self._searched[ip] = now
        probe = frames.arp_probe(ip)
        for dpid, switch in self._network.switches.items():
            if ports := self._network.host_ports(dpid):
                switch.emit(probe, ports)

    def _emit(self, frame: bytes, port: Port) -> None:
        if switch := self._network.switches.get(port.switch):
            switch.emit(frame, [port.number])
