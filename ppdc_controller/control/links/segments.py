"""Notices a plain bridge that joins more than two switch ports, which is no link."""

from ppdc_controller.steering.wiring import Port


class SharedSegments:
    def __init__(self) -> None:
        self._heard: dict[Port, dict[Port, float]] = {}

    def hear(self, port: Port, origin: Port, now: float) -> None:
        self._heard.setdefault(port, {})[origin] = now

    def members(self, port: Port) -> list[Port]:
        """All the ports on this one's segment, or none if they are no more than two."""
        origins = self._heard.get(port, {})
        return sorted({port, *origins}) if len(origins) > 1 else []

    def expire(self, since: float) -> None:
        self._heard = {
            port: recent
            for port, origins in self._heard.items()
            if (recent := {origin: at for origin, at in origins.items() if at >= since})
        }
