"""Copies tracked connections between two instances and keeps them in step, both ways."""

import errno
import logging
import select
import socket
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from ppdc_controller.agent.netlink import CREATE, EXCLUSIVE, Netlink, attribute, fields, request
from ppdc_controller.agent.running import RunningVnf
from ppdc_controller.agent.state.retry import Retry
from ppdc_controller.agent.state.transfer import StateTransfer
from ppdc_controller.agent.state.translations import Clients, announce_mirror, translation
from ppdc_controller.model.errors import UnavailableError

log = logging.getLogger("ppdc")

_ENTRY_BYTES = 188  # one TCP connection over IPv4, as it is sent
_NEW, _GET, _DELETE = 0x100, 0x101, 0x102
_ORIGINAL, _REPLY, _STATUS, _PROTOCOL_STATE, _TIMEOUT, _MARK = 1, 2, 3, 4, 7, 8
_ADDRESSES, _IPV4_SRC, _IPV6_SRC = 1, 1, 3  # each destination has the next number
_REPLIED_ASSURED_CONFIRMED = 0b1110
_TRANSLATED = 0b110000
# Removals are not mirrored: an entry also expires where its packets have stopped passing.
_NEW_AND_UPDATED = 0b11
_TURN = 5000  # reads from one side before the other side's turn


class _Side(NamedTuple):
    table: Netlink
    events: Netlink
    retry: Retry
    clients: Clients  # for the other side


class ConntrackMirror(StateTransfer):
    _thread: threading.Thread | None = None
    _failure: OSError | None = None
    _bytes = 0

    @staticmethod
    def measure(vnf: RunningVnf) -> None:
        with vnf.sandbox.entered():
            count = Path("/proc/sys/net/netfilter/nf_conntrack_count").read_text()
        vnf.state_bytes = int(count) * _ENTRY_BYTES

    def begin(self) -> int:
        with ExitStack() as stack:
            old = self._open(self.source, self.target, stack)
            new = self._open(self.target, self.source, stack)
            announce_mirror(self.source, self.target, stack)
            # Listening began before the copy, so nothing falls between the two.
            size = self._copy(old.table, new.table, old.clients) + self._relay(old, new)
            self._stop, stopped = socket.socketpair()
            stack.enter_context(stopped)
            self._thread = threading.Thread(
                target=self._follow, args=(old, new, stopped, stack.pop_all()), daemon=True
            )
        self._thread.start()
        return size

    def close(self) -> int:
        if self._thread:
            self._stop.close()
            self._thread.join()
        if self._failure:
            raise UnavailableError(f"the connections were not kept in step: {self._failure}")
        return self._bytes

    def hand_over(self) -> int:
        with ExitStack() as stack:
            old, new = (self._table(each, stack) for each in (self.source, self.target))
            return self._copy(old, new, Clients(old, self.target), update=False)

    @staticmethod
    def _table(vnf: RunningVnf, stack: ExitStack, groups: int = 0) -> Netlink:
        with vnf.sandbox.entered():
            return stack.enter_context(Netlink(groups))

    def _open(self, vnf: RunningVnf, other: RunningVnf, stack: ExitStack) -> _Side:
        table = self._table(vnf, stack)
        return _Side(
            table,
            self._table(vnf, stack, _NEW_AND_UPDATED),
            Retry(vnf, self.traffic, self._table(vnf, stack)),
            Clients(table, other),
        )

    def _follow(self, old: _Side, new: _Side, stopped: socket.socket, stack: ExitStack) -> None:
        # The sockets keep both namespaces alive, so they must go when either instance does.
        ends = {
            each.fileno()
            for each in (stopped, self.source.sandbox.handle, self.target.sandbox.handle)
        }
        sources = (link.fileno() for side in (old, new) for link in (side.events, side.retry.log))
        poll = select.poll()
        for descriptor in (*ends, *sources):
            poll.register(descriptor, select.POLLIN)
        with stack:
            try:
                wire = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
                last = False
                while not last:
                    last = any(descriptor in ends for descriptor, _ in poll.poll())
                    # In this order, the state that a refused packet lacked is among the events.
                    frames = old.retry.refused() + new.retry.refused()
                    self._bytes += self._relay(old, new) + self._relay(new, old)
                    for frame, interface in frames:  # they meet the rules again
                        with suppress(OSError):
                            wire.sendto(frame, (interface, int.from_bytes(frame[12:14], "big")))
            except OSError as error:
                log.error("connections are no longer kept in step: %s", error)
                self._failure = error

    def _relay(self, origin: _Side, other: _Side) -> int:
        changes: list[bytes] = []
        try:
            for _ in range(_TURN):
                for event in origin.events.read():
                    # An event with a sender is the echo of a mirror's own write.
                    if not event.sender:
                        opened = bool(event.flags & CREATE)
                        changes += self._write(event.body, origin.clients, opened=opened)
        except BlockingIOError:
            pass
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            # Events were lost, so drop the rest and copy the table, which is newer than all.
            with suppress(OSError):
                while origin.events.recv(1):
                    pass
            return self._copy(origin.table, other.table, origin.clients)
        return other.table.change(changes)

    def _copy(self, origin: Netlink, other: Netlink, clients: Clients, update: bool = True) -> int:
        entries = origin.dump(_GET, socket.AF_UNSPEC)
        return other.change([each for one in entries for each in self._write(one, clients, update)])

    def _write(
        self, record: bytes, clients: Clients, update: bool = True, opened: bool = False
    ) -> list[bytes]:
        """The requests that repeat one of the kernel's records in another table."""
        entry = fields(record)
        addresses = fields(fields(entry[_ORIGINAL])[_ADDRESSES])
        is_ipv4 = _IPV4_SRC in addresses
        family, src = (socket.AF_INET, _IPV4_SRC) if is_ipv4 else (socket.AF_INET6, _IPV6_SRC)
        if not self.traffic.covers(addresses[src], addresses[src + 1]):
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
