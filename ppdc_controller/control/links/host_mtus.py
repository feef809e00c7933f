"""Finds the hosts whose MTU is more than the narrowest link carries.

An interface may accept more than it sends, so the proof is a ping's reply that comes in one piece.
Only a host that has answered an ARP request of that size is pinged. Where all is well, the switch's
port will not even send that request.
"""

from ipaddress import IPv4Address

from ppdc_controller.control import green
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.hosts.prober import Prober
from ppdc_controller.control.links.size_search import MOST_MTU, largest
from ppdc_controller.steering.wiring import Host

_AT_ONCE = 8
_WHILE_TOO_LARGE, _SAMPLE = 2.0, 30.0  # seconds between questions to one such host, and to any
_ARP_PROBES = 2


class HostMtus:
    def __init__(self, network: Network, prober: Prober) -> None:
        self._network, self._prober = network, prober
        self._mtus: dict[Host, int] = {}  # of those that exceed the limit
        self._asked: dict[Host, tuple[float, int]] = {}  # when, and about which limit
        self._sampled = 0.0

    def largest(self) -> tuple[str, int]:
        """An address and its MTU, which is 0 if no host is known to exceed the limit."""
        host = max(sorted(self._mtus), key=self._mtus.__getitem__, default=None)
        return (host.ip, self._mtus[host]) if host else ("", 0)

    def step(self, limit: int) -> None:
        now, never = green.clock.now, (-1.0, MOST_MTU)
        hosts = [host for host in self._network.hosts.values() if "." in host.ip]
        self._mtus = {host: mtu for host in hosts if (mtu := self._mtus.get(host, 0)) > limit}
        if limit >= MOST_MTU or len({host.port for host in hosts}) < 2:
            self._mtus.clear()
            return
        asked = self._asked = {host: self._asked.get(host, never) for host in hosts}
        hosts.sort(key=asked.__getitem__)
        due = [
            host
            for host in hosts
            if asked[host][1] != limit
            or (host in self._mtus and asked[host][0] < now - _WHILE_TOO_LARGE)
        ]
        if not due and now - self._sampled > _SAMPLE:  # nothing announces a change of MTU
            due = hosts[:1]
        if due:
            self._sampled = now
            green.each(lambda host: self._ask(host, hosts, limit), due[:_AT_ONCE], _AT_ONCE)

    def _ask(self, host: Host, hosts: list[Host], limit: int) -> None:
        self._asked[host] = green.clock.now, limit
        mtu = 0
        if self._prober.owns(host, _ARP_PROBES * (1 + (host in self._mtus)), size=limit + 1):
            own = int(IPv4Address(host.ip))
            others = (each.ip for each in hosts if each.port != host.port)
            peer = min(others, key=lambda ip: int(IPv4Address(ip)) ^ own)  # likely in its subnet

            def sends(size: int) -> bool:
                return self._prober.replies_whole(host, peer, size)

            if sends(limit + 1):
                mtu = largest(sends, limit + 1, [self._mtus.get(host, limit + 4)])
        if mtu:
            self._mtus[host] = mtu
        else:
            self._mtus.pop(host, None)
