"""Links, from the LLDP frames that cross them."""

from collections.abc import Callable

from ppdc_controller.steering.wiring import Port


class Links:
    """A link exists while each of its ends hears the other."""

    def __init__(self) -> None:
        self._heard: dict[Port, tuple[Port, float]] = {}

    def __contains__(self, port: Port) -> bool:
        """Whether a switch has been heard on this port, even one way."""
        return port in self._heard

    def hear(self, port: Port, origin: Port, now: float) -> bool:
        """True if that is news."""
        known = self._heard.get(port)
        self._heard[port] = origin, now
        return known is None or known[0] != origin

    def peer(self, port: Port) -> Port | None:
        there = self._heard.get(port)
        back = there and self._heard.get(there[0])
        return there[0] if there and back and back[0] == port else None

    def pairs(self) -> list[tuple[Port, Port]]:
        return [(a, b) for a in self._heard if (b := self.peer(a)) and a < b]

    def silent(self, since: float) -> set[Port]:
        return {port for port, (_, time) in self._heard.items() if time < since}

    def drop(self, gone: Callable[[Port], bool]) -> list[tuple[Port, Port]]:
        """Forgets whatever was heard at or from these ports; gives the links that ended."""
        ended = [(a, b) for a, b in self.pairs() if gone(a) or gone(b)]
        self._heard = {
            port: heard for port, heard in self._heard.items() if not (gone(port) or gone(heard[0]))
        }
        return ended
