"""Links, from the LLDP frames that cross them."""

from collections import defaultdict
from collections.abc import Iterable, Set
from itertools import takewhile

from ppdc_controller.steering.wiring import Port


class Links:
    """A link exists while each of its ends hears the other."""

    def __init__(self) -> None:
        self._heard: dict[Port, tuple[Port, float]] = {}  # in the order of hearing
        self._numbers: dict[int, set[int]] = defaultdict(set)  # of those ports, by switch
        self._pairs: dict[Port, Port] = {}  # both ways round
        self.bridged: set[Port] = set()  # these hear their origins only across a plain bridge

    def __len__(self) -> int:
        return len(self._pairs) // 2

    def __contains__(self, port: Port) -> bool:
        """Whether a switch has been heard on this port, even one way."""
        return port in self._heard

    def hear(self, port: Port, origin: Port, now: float) -> bool:
        """Records which port a probe came from. True if this was not known yet."""
        known = self._heard.pop(port, None)
        news = known is None or known[0] != origin
        if news:
            self._numbers[port.switch].add(port.number)
            self._unpair(port)
            if origin in self._heard and self._heard[origin][0] == port:
                self._pairs[port], self._pairs[origin] = origin, port
        self._heard[port] = origin, now
        return news

    def heard_at(self, dpid: int) -> Set[int]:
        """The numbers of this switch's ports that hear another."""
        return self._numbers[dpid]

    def origin(self, port: Port) -> Port | None:
        """The port that this one hears, whether or not it is heard in return."""
        return self._heard[port][0] if port in self._heard else None

    def peer(self, port: Port) -> Port | None:
        return self._pairs.get(port)

    def is_bridged(self, port: Port) -> bool:
        """Whether either end of this port's link says so."""
        return port in self.bridged or self.peer(port) in self.bridged

    def pairs(self) -> list[tuple[Port, Port]]:
        return [(a, b) for a, b in self._pairs.items() if a < b]

    def silent(self, since: float) -> list[Port]:
        return list(takewhile(lambda port: self._heard[port][1] < since, self._heard))

    def drop(self, ports: Iterable[Port]) -> list[tuple[Port, Port]]:
        """Forgets what was heard at these ports and at their peers; gives the links that ended."""
        ended = []
        for port in ports:
            self._forget(port)
            if peer := self._unpair(port):
                self._forget(peer)
                ended.append((min(port, peer), max(port, peer)))
        return ended

    def _forget(self, port: Port) -> None:
        self._heard.pop(port, None)
        self._numbers[port.switch].discard(port.number)
        self.bridged.discard(port)

    def _unpair(self, port: Port) -> Port | None:
        if peer := self._pairs.pop(port, None):
            del self._pairs[peer]
        return peer
