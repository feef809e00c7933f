"""Sends tagged frames over a link. Their sizes are given as those of IP packets."""

import secrets
import time
from collections import Counter
from collections.abc import Sequence

from ppdc_controller.control import green
from ppdc_controller.control.fabric import frames
from ppdc_controller.control.fabric.network import Cable, Network
from ppdc_controller.control.links.size_search import LEAST_MTU, largest
from ppdc_controller.control.links.transits import Transits
from ppdc_controller.steering.wiring import Port

_HEADER = 18  # Ethernet's and the tag
_TRIES = 2
_ROUNDS, _PROOF = 24, 20
_WAIT, _POLL = 0.05, 0.01

_Arrivals = set[tuple[Port, int]]  # where, and of what size


class LinkSizes:
    def __init__(self, network: Network, transits: Transits) -> None:
        self._network, self._transits = network, transits
        self._sent: dict[bytes, tuple[Port, int, _Arrivals]] = {}
        self._latest = 1500  # links are mostly alike

    def on_marker(self, port: Port, token: bytes, length: int) -> None:
        if token in self._sent:
            exit, size, arrivals = self._sent[token]
            if port == exit and length >= _HEADER + size:
                arrivals.add((port, size))

    def measure(self, cable: Cable) -> int:
        """0 if nothing arrives. Loss can make it too low."""
        if not self.carries(cable, LEAST_MTU):
            return 0
        self._latest = largest(lambda size: self.carries(cable, size), LEAST_MTU, [self._latest])
        return self._latest

    def carries(self, cable: Cable, size: int) -> bool:
        arrivals: _Arrivals = set()
        for _ in range(_TRIES):
            arrivals |= self._send(cable, [size])
            if len(arrivals) == len(cable):
                return True
        return False

    def is_limit(self, cable: Cable, size: int) -> bool:
        """Whether this size keeps arriving where one byte more never does.

        The larger frame goes first, so a full queue, which treats them alike, favours it.
        """
        count: Counter[tuple[Port, int]] = Counter()
        for _ in range(_ROUNDS):
            count.update(self._send(cable, [size + 1, size]))
            limited = [port for port in cable if not count[port, size + 1]]
            if not limited:
                break
            if any(count[port, size] >= _PROOF for port in limited):
                return True
        return False

    def _send(self, cable: Cable, sizes: Sequence[int]) -> _Arrivals:
        """Sends each size both ways, and waits for the last."""
        network = self._network
        if network.links.peer(cable[0]) != cable[1]:
            return set()
        switches = [network.switches[port.switch] for port in cable]
        arrivals: _Arrivals = set()
        tokens = []
        for switch, entry, exit in zip(switches, cable, cable[::-1], strict=True):
            for size in sizes:
                tokens.append(token := secrets.token_bytes(frames.TOKEN_BYTES))
                self._sent[token] = exit, size, arrivals
                frame = frames.marker(token, tagged=True).ljust(_HEADER + size, b"\0")
                switch.emit(frame, [entry.number])

        def arrive(seconds: float) -> bool:
            end = time.monotonic() + seconds
            while not all((port, sizes[-1]) in arrivals for port in cable):
                if time.monotonic() >= end:
                    return False
                green.sleep(_POLL)
            return True

        try:
            # Only the time after both switches have sent counts, as one may have stalled.
            if not arrive(_WAIT) and all(switch.answers() for switch in switches):
                arrive(_WAIT + min(self._transits.of(cable[0]).floor, 1.0))
        finally:
            for token in tokens:
                del self._sent[token]
        return arrivals
