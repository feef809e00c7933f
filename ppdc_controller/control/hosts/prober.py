"""Asks hosts questions, and waits for their answers."""

import secrets
import time
from collections.abc import Callable, Iterable
from functools import partial

from ppdc_controller.control import green
from ppdc_controller.control.fabric import frames
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.hosts import neighbours
from ppdc_controller.control.throttle import Bucket, PacketInLimiter
from ppdc_controller.steering import fixed
from ppdc_controller.steering.wiring import Host, Interface, Port

_PAUSE, _ECHOES = 0.1, 3
_FRAMES_A_SECOND = 3000  # that go to all the hosts of a switch


class Prober:
    def __init__(self, network: Network, limiter: PacketInLimiter) -> None:
        self._network, self._limiter = network, limiter
        self._budget = Bucket(_FRAMES_A_SECOND, 10 * _FRAMES_A_SECOND)
        self._asked: dict[Host, list[list[bool]]] = {}
        self._echoes: dict[bytes, tuple[Host, list[Interface]]] = {}

    def emit(self, frame: bytes, port: Port) -> None:
        if switch := self._network.switches.get(port.switch):
            switch.emit(frame, [port.number])

    def emit_to_all(self, frame: bytes, but: Port | None = None) -> bool:
        """On host ports only, so the fabric never carries a broadcast. False if over budget."""
        if not self._budget.take(time.monotonic(), len(self._network.switches)):
            return False
        # A silent host may be what passes for a bridge between two switches. Only our own frames
        # go there, as the far end would take any other for that host's.
        is_ours = frame[6:12] == frames.octets(frames.CONTROLLER_MAC)
        bridged = self._network.links.bridged if is_ours else ()
        for dpid, switch in self._network.switches.items():
            ports = self._network.host_ports(dpid) + [n for at, n in bridged if at == dpid]
            if ports := [n for n in ports if (dpid, n) != but]:
                switch.emit(frame, ports)
        return True

    def heard(self, sender: Host) -> None:
        for answers in self._asked.get(sender, ()):
            answers.append(True)

    def on_echo_reply(self, sender: Host, frame: bytes) -> None:
        host, exits = self._echoes.get(frame[-frames.TOKEN_BYTES :], (None, []))
        if host and host.ip == sender.ip:
            self._network.gateways.add_lead(host.interface, sender.interface)
            exits.append(sender.interface)

    def owns(self, host: Host, probes: int, asker: Host | None = None, size: int = 0) -> bool:
        """Whether this interface answers for this address, to a question padded to `size`."""
        frame = neighbours.question(host.ip, asker) if asker else neighbours.probe(host.ip)
        frame = frame.ljust(14 + size, b"\0")
        answers: list[bool] = []
        self._asked.setdefault(host, []).append(answers)
        try:
            self._repeat([frame], host.port, probes, lambda: bool(answers))
        finally:
            self._asked[host] = [each for each in self._asked[host] if each is not answers]
            if not self._asked[host]:
                del self._asked[host]
        return bool(answers)

    def exit(self, host: Host, peers: Iterable[str]) -> Interface | None:
        """The interface by which this host sends from this address, to the first peer it answers.

        Linux answers ARP for all its addresses on all its interfaces, so that does not tell.
        """
        return self._trace(host, peers, neighbours.echo)

    def replies_whole(self, host: Host, peer: str, size: int) -> bool:
        """Whether this host answers an IPv4 ping of this size without fragmenting the reply."""
        if not (switch := self._network.switches.get(host.port.switch)):
            return False
        switch.write(fixed.LARGE_ECHO_REPLIES)
        switch.answers()
        return self._trace(host, [peer], partial(neighbours.large_echo, size=size)) is not None

    def trace_through(self, router: Interface, src: str, dst: str) -> None:
        """Finds the interface by which a router passes such a packet on."""
        self._trace(Host(src, *router), [dst], neighbours.echo_reply)

    def _trace(
        self, host: Host, peers: Iterable[str], make: Callable[[Host, str, bytes], bytes]
    ) -> Interface | None:
        tokens = {secrets.token_bytes(frames.TOKEN_BYTES): peer for peer in dict.fromkeys(peers)}
        found: list[list[Interface]] = [[] for _ in tokens]
        self._echoes.update(zip(tokens, ((host, each) for each in found), strict=True))
        try:
            echoes = [make(host, peer, token) for token, peer in tokens.items()]
            self._repeat(echoes, host.port, _ECHOES, lambda: all(found[:1]))
        finally:
            for token in tokens:
                del self._echoes[token]
        return next((each[0] for each in found if each), None)

    def _repeat(self, out: list[bytes], port: Port, times: int, done: Callable[[], bool]) -> None:
        """Counts rounds, not seconds, so that a stalled switch does not pass for a silent host."""
        rounds = 0
        while rounds < times and (switch := self._network.switches.get(port.switch)):
            rounds, asked = rounds + 1, time.monotonic()
            for frame in out:
                switch.emit(frame, [port.number])
            switch.answers()
            for _ in range(10):
                if done():
                    return
                green.sleep(_PAUSE / 10)
            if self._limiter.refused_since(port.switch, asked):
                rounds = 0  # the answer may have been dropped, which a claimant could arrange
