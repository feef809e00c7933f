"""Finds the links that cannot carry the hosts' largest packets together with our tag.

OpenFlow 1.3 reports no MTU, so both are measured: links with tagged frames, and hosts with pings.
"""

import logging
from collections.abc import Callable, Iterable
from itertools import islice

from ppdc_controller.control import green
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.fabric.network import Cable, Network
from ppdc_controller.control.hosts.prober import Prober
from ppdc_controller.control.links.host_mtus import HostMtus
from ppdc_controller.control.links.link_sizes import LinkSizes
from ppdc_controller.control.links.transits import Transits
from ppdc_controller.steering.wiring import Port

log = logging.getLogger("ppdc")

_AT_ONCE, _RECHECKS = 16, 8  # links in a step, which bounds the cost on any fabric
_RECHECK_SECONDS = 10.0
_NAMED = 3

_NARROW, _UNTAGGED = AlarmKind("link_mtu", ""), AlarmKind("link_drops_tags", "")


class FrameSizes:
    def __init__(
        self,
        network: Network,
        prober: Prober,
        transits: Transits,
        is_congested: Callable[[Port], bool],
    ) -> None:
        self._network, self._is_congested = network, is_congested
        self.links, self._hosts = LinkSizes(network, transits), HostMtus(network, prober)
        self._carries: dict[Cable, int] = {}  # the largest IP packet that has crossed both ways
        # Cables whose size in `_carries` is a proved limit. A size of 0 means no tagged frame
        # passes.
        self._proved: set[Cable] = set()
        self._checked: dict[Cable, float] = {}

    def step(self) -> None:
        cables, now = self._network.links.pairs(), green.clock.now
        for gone in self._checked.keys() - set(cables):
            del self._checked[gone]
            self._carries.pop(gone, None)
            self._proved.discard(gone)
        # Probes would add to a queue, and their loss would say nothing about their size.
        calm = [cable for cable in cables if not any(map(self._is_congested, cable))]
        calm.sort(key=lambda cable: self._checked.get(cable, -1.0))
        needed = self._hosts.largest()[1]
        urgent = (c for c in calm if c not in self._checked or self._is_narrow(c, needed))
        stale = (c for c in calm if self._checked.get(c, now) < now - _RECHECK_SECONDS)
        due = dict.fromkeys([*islice(urgent, _AT_ONCE), *islice(stale, _RECHECKS)])
        green.each(lambda cable: self._check(cable, needed), due, len(due) or 1)
        if narrowest := min(filter(None, self._carries.values()), default=0):
            self._hosts.step(narrowest)
        self._report()

    def _report(self) -> None:
        host, needed = self._hosts.largest()
        proved = [c for c in self._proved if self._network.links.peer(c[0]) == c[1]]
        sizes = {c: self._carries[c] for c in sorted(proved, key=lambda c: (self._carries[c], c))}
        if narrow := [cable for cable, size in sizes.items() if 0 < size < needed]:
            fits = sizes[narrow[0]]
            _NARROW.set(
                "",
                f"MTU: packets over {fits} bytes are lost, as they do not fit "
                f"{self._name(narrow)} with the fabric's VLAN tag, and {host} has an MTU of "
                f"{needed}. Set the hosts' MTU to {fits}, or make the link carry {needed - fits} "
                "bytes more",
            )
        else:
            _NARROW.clear("", "every link carries the hosts' packets again")
        if closed := [cable for cable, size in sizes.items() if not size]:
            _UNTAGGED.set(
                "",
                f"no traffic can cross {self._name(closed)}: a bridge on the way drops tagged "
                "frames. Let it pass every VLAN",
            )
        else:
            _UNTAGGED.clear("", "every link carries tagged frames again")

    def _is_narrow(self, cable: Cable, needed: int) -> bool:
        size = self._carries.get(cable)
        return size is not None and size < max(1, needed)

    def _check(self, cable: Cable, needed: int) -> None:
        links, size = self.links, self._carries.get(cable)
        self._checked[cable] = green.clock.now
        is_narrow = self._is_narrow(cable, needed)
        if size and is_narrow and cable not in self._proved:
            if links.is_limit(cable, size):
                self._proved.add(cable)
                return
        elif size and links.carries(cable, size):
            has_grown = is_narrow and links.carries(cable, size + 1)
            if not has_grown:
                return
        if (measured := links.measure(cable)) and measured != self._carries.get(cable):
            self._carries[cable] = measured
            self._proved.discard(cable)
            log.debug("%s carries packets of %d bytes", self._name([cable]), measured)
        elif not measured and self._network.links.is_bridged(cable[0]):
            if self._carries.get(cable) == 0:  # for the second time
                self._proved.add(cable)
            else:
                self._proved.discard(cable)
            self._carries[cable] = 0

    def _name(self, cables: Iterable[Cable]) -> str:
        names = [" to ".join(map(self._network.where, cable)) for cable in cables]
        more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
        return f"link{'s' * (len(names) > 1)} {', '.join(names[:_NAMED])}{more}"
