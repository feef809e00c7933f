"""One instance's tracked connections, read as the requests that repeat them in another's table."""

import errno
import socket
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress

from ppdc_controller.agent.netlink import CREATE, EXCLUSIVE, Netlink, attribute, fields, request
from ppdc_controller.agent.running import RunningVnf
from ppdc_controller.agent.state.retry import Retry
from ppdc_controller.agent.state.transfer import PairFilter
from ppdc_controller.agent.state.translations import Clients, translation

_NEW, _GET, _DELETE = 0x100, 0x101, 0x102
_ORIGINAL, _REPLY, _STATUS, _PROTOCOL_STATE, _TIMEOUT, _MARK = 1, 2, 3, 4, 7, 8
_ADDRESSES, _IPV4_SRC, _IPV6_SRC = 1, 1, 3  # each destination has the next number
WRITES = (_NEW, _DELETE)
_REPLIED_ASSURED_CONFIRMED = 0b1110
_TRANSLATED = 0b110000
# Removals are not mirrored: an entry also expires where its packets have stopped passing.
_NEW_AND_UPDATED = 0b11
_TURN = 5000  # reads from one side before the other side's turn


class Connections:
    """`introduce` gives the other instance a client's MAC address. `stack` closes the sockets."""

    def __init__(
        self,
        vnf: RunningVnf,
        traffic: PairFilter,
        introduce: Callable[[bytes], None],
        stack: ExitStack,
    ) -> None:
        self._vnf, self._traffic, self._stack = vnf, traffic, stack
        self.table = self._open()
        self._clients = Clients(self.table, introduce)

    def listen(self) -> "Connections":
        """Call it before `everything`, so that nothing falls between that and `changes`."""
        self._events = self._open(_NEW_AND_UPDATED)
        self.retry = Retry(self._vnf, self._traffic, self._open())
        self.descriptors = self._events.fileno(), self.retry.log.fileno()
        return self

    def everything(self, update: bool = True) -> list[bytes]:
        records = self.table.dump(_GET, socket.AF_UNSPEC)
        return [r for each in records for r in _write(each, self._traffic, self._clients, update)]

    def changes(self) -> list[bytes]:
        changes: list[bytes] = []
        try:
            for _ in range(_TURN):
                for event in self._events.read():
                    # An event with a sender is the echo of a mirror's own write.
                    if not event.sender:
                        opened = bool(event.flags & CREATE)
                        changes += _write(event.body, self._traffic, self._clients, opened=opened)
        except BlockingIOError:
            pass
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            # Events were lost, so drop the rest and copy the table, which is newer than all.
            with suppress(OSError):
                while self._events.recv(1):
                    pass
            return self.everything()
        return changes

    def _open(self, groups: int = 0) -> Netlink:
        with self._vnf.sandbox.entered():
            return self._stack.enter_context(Netlink(groups))


def send_again(wire: socket.socket, frames: Iterable[tuple[bytes, str]]) -> None:
    """Refused frames meet the rules once more."""
    for frame, interface in frames:
        with suppress(OSError):
            wire.sendto(frame, (interface, int.from_bytes(frame[12:14], "big")))


def _write(
    record: bytes, traffic: PairFilter, clients: Clients, update: bool = True, opened: bool = False
) -> list[bytes]:
    """The requests that repeat one of the kernel's records in another table."""
    entry = fields(record)
    addresses = fields(fields(entry[_ORIGINAL])[_ADDRESSES])
    is_ipv4 = _IPV4_SRC in addresses
    family, src = (socket.AF_INET, _IPV4_SRC) if is_ipv4 else (socket.AF_INET6, _IPV6_SRC)
    if not traffic.covers(addresses[src], addresses[src + 1]):
        return []
    key = attribute(_ORIGINAL, entry[_ORIGINAL], nested=True)
    status = int.from_bytes(entry[_STATUS], "big")
    body = key + attribute(_STATUS, (status & _REPLIED_ASSURED_CONFIRMED).to_bytes(4, "big"))
    body += attribute(_TIMEOUT, entry.get(_TIMEOUT, bytes(4)))
    if any(mark := entry.get(_MARK, b"")):
        clients.introduce(mark)
        body += attribute(_MARK, mark)
    changes = []
    if _PROTOCOL_STATE in entry:
        body += attribute(_PROTOCOL_STATE, entry[_PROTOCOL_STATE], nested=True)
        if opened:  # the other side may still hold a closed connection with these ports
            changes.append(request(_DELETE, family, key))
    if not status & _TRANSLATED:
        body += attribute(_REPLY, entry[_REPLY], nested=True)
        return [*changes, request(_NEW, family, body, CREATE if update else CREATE | EXCLUSIVE)]
    if opened:  # or it may have taken an early reply for a connection of its own
        answer = attribute(_ORIGINAL, entry[_REPLY], nested=True)
        changes.append(request(_DELETE, family, answer))
    elif update:  # apart, since the kernel refuses an update that names a translation
        changes.append(request(_NEW, family, body))
    body += translation(entry[_ORIGINAL], entry[_REPLY])
    return [*changes, request(_NEW, family, body, CREATE | EXCLUSIVE)]
