"""Finds hosts, answers ARP for them, and holds packets until their ends are known."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ppdc_controller.control import green
from ppdc_controller.control.observe import frames
from ppdc_controller.control.observe.network import Network
from ppdc_controller.control.throttle import Bucket, PacketInLimiter, Warnings
from ppdc_controller.steering.wiring import Host, Port

log = logging.getLogger("ppdc")

_HOLD_SECONDS = 3.0
_HOLD_PACKETS = 4096
_SEARCH_EVERY = 0.5
_PROBES_A_SECOND = 3000
_CHALLENGE_PROBES, _CHALLENGE_PAUSE = 7, 0.1
HOSTS_A_PORT = 256


class _Held(NamedTuple):
    until: float
    attempt: Callable[[], bool]


@dataclass
class _Challenge:
    """A host is asked whether it is still there; if not, `claimant` gets its address."""

    host: Host
    claimant: Host | None


class Hosts:
    def __init__(self, network: Network, limit: int, limiter: PacketInLimiter) -> None:
        self._network, self._limit, self._limiter = network, limit, limiter
        self._challenges: dict[str, _Challenge] = {}
        self._search_budget = Bucket(_PROBES_A_SECOND, 10 * _PROBES_A_SECOND)
        self._warn = Warnings()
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

    def verify(self, host: Host, claimant: Host | None = None) -> None:
        if host.ip not in self._challenges:
            challenge = self._challenges[host.ip] = _Challenge(host, claimant)
            green.spawn(self._pursue, challenge)

    def now_live(self, hosts: Mapping[str, Host]) -> None:
        self.live = hosts
        self._held = deque((held for held in self._held if not held.attempt()), _HOLD_PACKETS)

    def tick(self, now: float) -> None:
        while self._held and self._held[0].until < now:
            self._held.popleft()
        self._searched = {ip: at for ip, at in self._searched.items() if now - at < _SEARCH_EVERY}

    def _learn(self, host: Host) -> None:
        network, known = self._network, self._network.hosts.get(host.ip)
        if not (frames.is_host_address(host.ip) and network.is_up(host.port)):
            return
        if known is None:
            self._make_room(host.port)
            log.debug("host %s (%s) is on %s", host.ip, host.mac, network.where(host.port))
            network.add_host(host)
        elif known != host:
            self.verify(known, host)
        elif (challenge := self._challenges.pop(host.ip, None)) and challenge.claimant:
            self._warn(
                "duplicate IP: refused %s for %s, since %s on %s has it and answers",
                *(
                    host.ip,
                    network.where(challenge.claimant.port),
                    host.mac,
                    network.where(host.port),
                ),
            )

    def _goes_unanswered(self, challenge: _Challenge) -> bool:
        """Counts probes, not seconds, so that a stalled switch does not pass for a silent host."""
        network, host = self._network, challenge.host
        probes, asked = 0, time.monotonic()
        while True:
            green.sleep(_CHALLENGE_PAUSE)
            if self._challenges.get(host.ip) is not challenge or network.hosts.get(host.ip) != host:
                return False
            if self._limiter.refused_since(host.port.switch, asked):
                probes = 0  # its answer may have been dropped, which the claimant could arrange
            if probes == _CHALLENGE_PROBES:
                return True
            probes, asked = probes + 1, time.monotonic()
            self._emit(frames.arp_probe(host.ip), host.port)
            network.switches[host.port.switch].answers()

    def _pursue(self, challenge: _Challenge) -> None:
        network, host, claimant = self._network, challenge.host, challenge.claimant
        gone = self._goes_unanswered(challenge)
        if self._challenges.get(host.ip) is challenge:
            del self._challenges[host.ip]
        if not gone:
            return
        network.remove_host(host)
        if claimant:
            log.info(
                "host %s moved from %s on %s to %s on %s",
                *(
                    host.ip,
                    host.mac,
                    network.where(host.port),
                    claimant.mac,
                    network.where(claimant.port),
                ),
            )
            self._learn(claimant)

    def _make_room(self, port: Port) -> None:
        """The busiest port gives way, so a host that makes up addresses displaces only its own."""
        network = self._network
        if len(network.hosts_on(port)) < HOSTS_A_PORT:
            if len(network.hosts) < self._limit:
                return
            crowds = Counter(host.port for host in network.hosts.values())
            port = max(crowds, key=lambda each: crowds[each] + (each == port))
        self._warn("too many hosts (limits.hosts, or %d a port): forgetting old ones", HOSTS_A_PORT)
        # The first address on a port is most likely its real one.
        network.remove_host(network.hosts_on(port)[:2][-1])

    def _when_possible(self, attempt: Callable[[], bool], now: float) -> None:
        if not attempt():
            self._held.append(_Held(now + _HOLD_SECONDS, attempt))

    def _search(self, ip: str, now: float) -> None:
        """Asks on host ports only, so the fabric never carries a broadcast."""
        if ip in self._network.hosts or ip in self._searched or not frames.is_host_address(ip):
            return
        if not self._search_budget.take(now, len(self._network.switches)):
            return
        self._searched[ip] = now
        probe = frames.arp_probe(ip)
        for dpid, switch in self._network.switches.items():
            if ports := self._network.host_ports(dpid):
                switch.emit(probe, ports)

    def _emit(self, frame: bytes, port: Port) -> None:
        if switch := self._network.switches.get(port.switch):
            switch.emit(frame, [port.number])
