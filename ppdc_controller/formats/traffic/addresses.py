"""Which of a topology's hosts each address in a capture stands for."""

import ipaddress
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import networkx as nx

from ppdc_controller.formats.names import kind_of, label_of, name_of, some
from ppdc_controller.model.errors import InputError, warn

MAX_NUMBERS = 2**21
_LAB_NETWORK = ipaddress.IPv4Address("10.0.0.0")
_KEYS = ("ip", "ips", "ipv4", "ipv6", "ip6", "address", "addresses")


class Addresses:
    """Numbers addresses as they come, for a capture that is read without a topology."""

    def __init__(self) -> None:
        self.numbers: dict[bytes, int] = {}

    def number(self, address: bytes) -> int:
        if len(self.numbers) == MAX_NUMBERS:
            raise InputError(f"there are over {MAX_NUMBERS:,} addresses; give the topology")
        return self.numbers.setdefault(address, len(self.numbers))

    def names(self, used: list[int], path: str | Path) -> list[str]:
        """The name for each of the numbers that the capture used."""
        known = list(self.numbers)
        return [str(ipaddress.ip_address(known[number])) for number in used]


class HostAddresses(Addresses):
    """A host's own addresses have its number. Strangers wait for hosts that turn out to be idle.

    Once there are more strangers than hosts they are hashed, so memory does not grow with them.
    """

    def __init__(self, graph: nx.Graph) -> None:
        super().__init__()
        nodes = {name_of(node): data for node, data in graph.nodes(data=True)}
        hosts = [node for node, data in nodes.items() if kind_of(node, data) == "host"]
        self._hosts = hosts or list(nodes)
        self._strangers: list[bytes] = []
        self._shared: dict[bytes, str] = {}
        unaddressed = []
        for number, host in enumerate(self._hosts):
            if not (own := list(_addresses_of(host, nodes[host]))):
                unaddressed.append(number)
            for address in own:
                if (first := self.numbers.setdefault(address, number)) != number:
                    self._shared[address] = f"{self._hosts[first]} and {host}"
        for number in unaddressed:
            self.numbers.setdefault((_LAB_NETWORK + number + 1).packed, number)
        for address in self._shared:  # an error only if the capture has it
            del self.numbers[address]

    def number(self, address: bytes) -> int:
        if owners := self._shared.get(address):
            raise InputError(f"{owners} both have the address {ipaddress.ip_address(address)}")
        count = len(self._hosts)
        if len(self._strangers) == count:
            return 2 * count + self._hashed(address)
        self._strangers.append(address)
        return self.numbers.setdefault(address, count + len(self._strangers) - 1)

    def _hashed(self, address: bytes) -> int:
        return zlib.crc32(address) % len(self._hosts)

    def names(self, used: list[int], path: str | Path) -> list[str]:
        count = len(self._hosts)
        idle = sorted(set(range(count)).difference(used))
        strangers = sorted(self._strangers, key=lambda address: (len(address), address))
        fit = len(strangers) <= len(idle) and max(used) < 2 * count
        hosts = idle if fit else list(map(self._hashed, strangers))
        given = dict(zip(strangers, hosts, strict=False))
        if given:
            shown = [f"{ipaddress.ip_address(a)} is {self._hosts[n]}" for a, n in given.items()]
            how = (
                f"take the idle hosts in order: {some(shown)}"
                if fit
                else f"outnumber the idle hosts, so a hash spreads them over all, as in {shown[0]}"
            )
            warn(f"{path}: addresses that no host has {how}; a host's attribute `ip` sets its own")
        host_of = [*range(count), *(given[address] for address in self._strangers)]
        return [self._hosts[host_of[n] if n < 2 * count else n - 2 * count] for n in used]


def _addresses_of(host: str, attributes: Mapping[str, Any]) -> Iterator[bytes]:
    for name in (host, label_of(attributes)):
        with suppress(ValueError):
            yield ipaddress.ip_address(name).packed
    for key, value in attributes.items():
        if (key := str(key).lower()) not in _KEYS or not value:
            continue
        text = " ".join(map(str, value)) if isinstance(value, list | tuple | set) else str(value)
        for word in re.findall(r"[^\s,;]+", text):
            try:
                yield ipaddress.ip_interface(word).ip.packed
            except ValueError:
                if key.startswith("ip"):  # an `address` may be a street's
                    raise InputError(f"host {host}: {word[:60]!r} is not an IP address") from None
