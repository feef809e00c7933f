"""Which interfaces forward packets for others, and whose addresses they may send from.

An interface may send from a known host's address only if that host's packets go to it. Either the
host chose it as a next hop, or it has sent out what only such a next hop, or the host itself, was
given. The second is how the other interfaces of a router or of a host are recognised.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import chain
from typing import Any

from ppdc_controller.control.alarms import RECURRING, AlarmKind
from ppdc_controller.steering.endpoints import Endpoints
from ppdc_controller.steering.wiring import Host, Interface, Port

MOST_GATEWAYS, GATEWAYS_A_PORT, MOST_NEXT_HOPS = 64, 4, 16
_MOST_REMEMBERED = 4096
_WATCH_SECONDS, _WATCH_PACKETS, _MOST_WATCHED = 10.0, 20, 16

_TOO_MANY = AlarmKind(
    "too_many_gateways", "look for a host that makes up MAC addresses", lasts=RECURRING
)


class Gateways:
    def __init__(self, on_change: Callable[[], None]) -> None:
        self.forwarding: set[Interface] = set()  # those that send from outside addresses
        self.relays: set[Host] = set()
        self.next_hops: dict[str, set[Interface]] = defaultdict(set)  # by sender
        self.leads_to: dict[Interface, set[Interface]] = defaultdict(set)
        self.by_mac: dict[str, Interface] = {}  # every interface that is named above
        self._given: dict[bytes, tuple[Interface, Port | None]] = {}  # by a packet's signature
        self._watches: dict[tuple[str, str], tuple[float, int]] = {}  # until, packets left
        self._on_change = on_change

    def add_gateway(self, interface: Interface) -> None:
        if interface in self.forwarding:
            return
        on_port = sum(each.port == interface.port for each in self.forwarding)
        if len(self.forwarding) >= MOST_GATEWAYS or on_port >= GATEWAYS_A_PORT:
            _TOO_MANY.set("", f"too many gateways ({MOST_GATEWAYS}, or {GATEWAYS_A_PORT} a port)")
        else:
            self._add(self.forwarding, interface, interface)

    def add_next_hop(self, sender: str, interface: Interface) -> None:
        if len(self.next_hops[sender]) < MOST_NEXT_HOPS:
            self._add(self.next_hops[sender], interface, interface)
        else:
            _TOO_MANY.set(
                sender, f"{sender} has too many next hops ({MOST_NEXT_HOPS}); more are slow"
            )

    def add_relay(self, sender: Host) -> None:
        self._add(self.relays, sender, sender.interface)

    def add_lead(self, entry: Interface, exit: Interface) -> None:
        """Notes that a packet sent to the router interface `entry` came back from `exit`."""
        if entry != exit and len(self.leads_to[entry]) < MOST_NEXT_HOPS:
            self.leads_to[entry].add(exit)

    def gave(self, interface: Interface, signature: bytes, destination: Port | None) -> None:
        self._given[signature] = interface, destination
        if len(self._given) > _MOST_REMEMBERED:
            del self._given[next(iter(self._given))]

    def saw(self, interface: Interface, signature: bytes) -> None:
        """Links two interfaces of a router when a packet sent to one comes back from the other.

        Only the first sighting counts, and not one from the destination, which could replay it.
        """
        entry, destination = self._given.pop(signature, (None, None))
        if entry and interface.port != destination:
            self.add_lead(entry, interface)

    def may_relay(self, interface: Interface, owner: Host) -> bool:
        return interface in self._beyond({owner.interface, *self.next_hops.get(owner.ip, ())})

    def routers_of(self, sender: str) -> set[Interface]:
        """The next hops of a host or a gateway, and those routers' other interfaces."""
        return self._beyond(set(self.next_hops.get(sender, ())))

    def watch(self, src: str, dst: str, now: float) -> None:
        """Has a few packets copied, in case they come out of a router's interface not yet known."""
        is_new = (src, dst) not in self._watches and len(self._watches) < _MOST_WATCHED
        if is_new and self.next_hops.get(src):
            self._watches[src, dst] = now + _WATCH_SECONDS, _WATCH_PACKETS
            self._on_change()

    def take_copy(self, src: str, dst: str) -> bool:
        """False once the watch has had its packets."""
        until, left = self._watches.get((src, dst), (0, 0))
        if left:
            self._watches[src, dst] = until, left - 1
        if left == 1:
            self._on_change()
        return left > 0

    def tick(self, now: float) -> None:
        for pair in [pair for pair, (until, _) in self._watches.items() if until < now]:
            if self._watches.pop(pair)[1]:
                self._on_change()

    def forget_address(self, ip: str) -> None:
        self.next_hops.pop(ip, None)
        self.relays = {relay for relay in self.relays if relay.ip != ip}

    def forget(self, is_gone: Callable[[Interface], bool]) -> None:
        named = {*self.by_mac.values(), *self.forwarding, *(r.interface for r in self.relays)}
        named.update(self.leads_to, *self.leads_to.values(), *self.next_hops.values())
        if not (gone := set(filter(is_gone, named))):
            return
        self.forwarding -= gone
        self.relays = {relay for relay in self.relays if relay.interface not in gone}
        for interface in gone:
            self.leads_to.pop(interface, None)
            if self.by_mac.get(interface.mac) == interface:
                del self.by_mac[interface.mac]
                self.next_hops.pop(interface.mac, None)
        for interfaces in (*self.next_hops.values(), *self.leads_to.values()):
            interfaces.difference_update(gone)
        # A MAC address that has moved may be in use at its new place already.
        relaying = (relay.interface for relay in self.relays)
        for interface in chain(self.forwarding, relaying, *self.next_hops.values()):
            self.by_mac.setdefault(interface.mac, interface)
        self._on_change()

    def endpoints(self) -> Endpoints:
        return Endpoints(
            gateways=frozenset(self.forwarding),
            relays=frozenset(self.relays),
            next_hops=frozenset((s, hop) for s, hops in self.next_hops.items() for hop in hops),
            watched=frozenset(pair for pair, (_, left) in self._watches.items() if left),
        )

    def _beyond(self, interfaces: set[Interface]) -> set[Interface]:
        frontier = set(interfaces)
        while frontier := {to for at in frontier for to in self.leads_to.get(at, ())} - interfaces:
            interfaces |= frontier
        return interfaces

    def _add(self, members: set[Any], member: object, interface: Interface) -> None:
        if member not in members:
            members.add(member)
            self.by_mac.setdefault(interface.mac, interface)
            self._on_change()
