"""What a connection needs in another instance if its addresses are translated."""

import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache, lru_cache

from ppdc_controller.agent.netlink import Netlink, attribute, attributes, fields
from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf_types.conntrack.keys import Translator
from ppdc_controller.vnf_types.conntrack.rules import HALVES, NOTICE_TYPE, Notice

_ADDRESSES, _PROTOCOL = 1, 2
_SRC, _DST, _SRC6, _DST6 = 1, 2, 3, 4
_NUMBER, _SRC_PORT, _DST_PORT, _ICMP_ID, _ICMP6_ID = 1, 2, 3, 4, 7
_OPPOSITE = {_SRC_PORT: _DST_PORT, _DST_PORT: _SRC_PORT, _ICMP_ID: _ICMP_ID, _ICMP6_ID: _ICMP6_ID}
_REPLY, _NAT_SRC, _NAT_DST = 2, 6, 13
_NAT_ADDRESS, _NAT_PORTS, _NAT_ADDRESS6, _LOWEST = 1, 3, 4, 1
_GET_ELEMENTS, _NETDEV = 0x0A0D, 5
_TABLE, _SET, _ELEMENTS = 1, 2, 3
_KEY, _DATA, _VALUE = 1, 2, 1


def _nested(kind: int, values: dict[int, bytes]) -> bytes:
    return attribute(kind, b"".join(map(attribute, values, values.values())), nested=True)


def translation(original: bytes, reply: bytes) -> bytes:
    """The attributes that create a connection with these two tuples.

    The kernel translates only if it changed the reply tuple itself. So it gets the untranslated
    one, and for each end a range of one address and port.
    """
    sent, seen = fields(original), fields(reply)
    sent_ports, seen_ports = fields(sent[_PROTOCOL]), fields(seen[_PROTOCOL])
    ports = seen_ports | {_OPPOSITE[key]: sent_ports[key] for key in _OPPOSITE if key in sent_ports}
    plain, server, client = _address_attributes(sent[_ADDRESSES], seen[_ADDRESSES])
    if port := seen_ports.get(_SRC_PORT):
        server += _port_range(port)
    if port := seen_ports.get(_DST_PORT) or seen_ports.get(_ICMP_ID) or seen_ports.get(_ICMP6_ID):
        client += _port_range(port)
    return (
        attribute(_REPLY, plain + _nested(_PROTOCOL, ports), nested=True)
        + attribute(_NAT_DST, server, nested=True)
        + attribute(_NAT_SRC, client, nested=True)
    )


@lru_cache(maxsize=4096)
def _address_attributes(original: bytes, reply: bytes) -> tuple[bytes, bytes, bytes]:
    """Those of the untranslated reply, and of the server and the client as translated."""
    sent, seen = fields(original), fields(reply)
    src, dst, to = (_SRC, _DST, _NAT_ADDRESS) if _SRC in sent else (_SRC6, _DST6, _NAT_ADDRESS6)
    plain = _nested(_ADDRESSES, {src: sent[dst], dst: sent[src]})
    return plain, attribute(to, seen[src]), attribute(to, seen[dst])


def _port_range(port: bytes) -> bytes:
    return attribute(_NAT_PORTS, attribute(_LOWEST, port), nested=True)


def addresses(ends: bytes) -> tuple[bytes, bytes]:
    """The source and destination of a tuple, over IPv4 or IPv6."""
    source, destination = fields(fields(ends)[_ADDRESSES]).values()
    return source, destination


def is_tcp(ends: bytes) -> bool:
    return fields(fields(ends)[_PROTOCOL])[_NUMBER][0] == socket.IPPROTO_TCP


def translated(entry: dict[int, bytes]) -> tuple[bytes, ...]:
    """The source and destination that `translation` put into a request, if it did."""
    ends = (entry[kind] for kind in (_NAT_SRC, _NAT_DST) if kind in entry)
    return tuple(fields(end)[_NAT_ADDRESS] for end in ends)


def _notify(vnf: RunningVnf, notice: Notice, mac: bytes = bytes(6)) -> None:
    destination = bytes.fromhex(notice.value.replace(":", ""))
    frame = destination + mac + NOTICE_TYPE.to_bytes(2, "big") + bytes(46)
    # Closing a packet socket is slow, so one serves the whole agent.
    _wire().sendto(frame, (vnf.outside[0], NOTICE_TYPE))


@cache
def _wire() -> socket.socket:
    return socket.socket(socket.AF_PACKET, socket.SOCK_RAW)


def announce_mirror(vnf: RunningVnf, is_source: bool, stack: ExitStack) -> None:
    """Tells a translating instance that it is mirrored, until `stack` closes."""

    def release() -> None:
        with suppress(OSError):  # it may be gone
            _notify(vnf, Notice.ALONE)

    if isinstance(vnf.record.vnf.behaviour, Translator):
        stack.callback(release)
        _notify(vnf, Notice.SOURCE if is_source else Notice.TARGET)


def _elements(table: Netlink, name: str) -> Iterator[dict[int, bytes]]:
    which = attribute(_TABLE, b"wire\0") + attribute(_SET, name.encode() + b"\0")
    for part in table.dump(_GET_ELEMENTS, _NETDEV, which):
        for _, element in attributes(fields(part).get(_ELEMENTS, b"")):
            yield fields(element)


def _has_elements(vnf: RunningVnf, name: str) -> bool:
    with vnf.sandbox.entered(), Netlink() as table:
        return any(_elements(table, name))


def _hands_out_ports(vnf: RunningVnf) -> bool:
    behaviour = vnf.record.vnf.behaviour
    return isinstance(behaviour, Translator) and bool(behaviour.source_address())


def port_half(vnf: RunningVnf) -> Notice | None:
    """The half of its ports to which a NAT keeps. Its rules hold that, so it outlasts an agent."""
    if _hands_out_ports(vnf):
        with suppress(FileNotFoundError):  # an older agent built it
            return next((half for half, name in HALVES.items() if _has_elements(vnf, name)), None)
    return None


def keep_to_half(vnf: RunningVnf, half: Notice) -> None:
    if _hands_out_ports(vnf):
        try:
            _has_elements(vnf, HALVES[half])
        except FileNotFoundError:
            why = "an older agent built it, so it cannot share its ports; restart it"
            raise UnavailableError(f"{vnf.id}: {why}") from None
        _notify(vnf, half)


def regain_ports(vnf: RunningVnf) -> None:
    """Not during a move, whose other instance has a part of the same half."""
    if port_half(vnf) and not any(_has_elements(vnf, role) for role in ("source", "target")):
        _notify(vnf, Notice.ALL_PORTS)


def introduce_client(nat: RunningVnf, mac: bytes) -> None:
    _notify(nat, Notice.CLIENT, mac)


class Clients:
    """Tells a NAT the MAC addresses that the marks of another's connections stand for."""

    def __init__(self, origin: Netlink, tell: Callable[[bytes], None]) -> None:
        self._origin, self._tell = origin, tell
        self._macs: dict[bytes, bytes] = {}
        self._told: set[bytes] = set()

    def introduce(self, mark: bytes) -> None:
        if mark in self._told:
            return
        self._told.add(mark)
        key = int.from_bytes(mark, "big").to_bytes(4, sys.byteorder)
        if key not in self._macs:
            self._macs = dict(self._read())
        if key in self._macs:
            self._tell(self._macs[key])

    def _read(self) -> Iterator[tuple[bytes, bytes]]:
        for entry in _elements(self._origin, "clients"):
            yield fields(entry[_KEY])[_VALUE], fields(entry[_DATA])[_VALUE]
