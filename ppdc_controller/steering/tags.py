"""VLAN ids for the stops that packets are sent to."""

from collections.abc import Iterable, Mapping

from ppdc_controller.model.errors import InfeasibleError
from ppdc_controller.steering.rules import digest

TAG_COUNT = 4094


class Tags:
    """Gives each stop a tag, and takes one back only when none is free, least recently used first.

    A packet in flight or a switch that was out of touch may still use an old tag. While the tag
    keeps its meaning, that packet cannot reach the wrong stop.
    """

    def __init__(self, known: Mapping[str, int] | None = None) -> None:
        self.known = dict(known or {})
        self.snapshot = dict(self.known)  # safe to read while another thread assigns
        self.in_use: set[str] = set()

    def assign(self, stops: Iterable[str]) -> dict[str, int]:
        wanted = dict.fromkeys(stops)
        busy = self.in_use | wanted.keys()
        if len(busy) > TAG_COUNT:
            raise InfeasibleError(
                f"out of VLAN tags: VNF instances and edge switches need {len(busy)}, "
                f"and there are {TAG_COUNT}"
            )
        taken = set(self.known.values())
        for stop in wanted:
            if stop in self.known:
                tag = self.known.pop(stop)
            elif len(taken) == TAG_COUNT:
                tag = self.known.pop(next(old for old in self.known if old not in busy))
            else:
                # Starting from a hash makes tags all but independent of history.
                tag = digest(stop, 32) % TAG_COUNT + 1
                while tag in taken:
                    tag = tag % TAG_COUNT + 1
            taken.add(tag)
            self.known[stop] = tag
        self.in_use, self.snapshot = set(wanted), dict(self.known)
        return {stop: self.known[stop] for stop in wanted}
