"""One instance's tracked connections, read as the requests that repeat them in another's table."""

import errno
import socket
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from functools import cached_property
from itertools import filterfalse

from ppdc_controller.agent.netlink import Message, Netlink
from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.agent.transfer.half import PairFilter
from ppdc_controller.vnf_types.conntrack.entries import (
    GET,
    Timeouts,
    applicable,
    first_attribute,
    is_long_closed,
    latest,
    opened_keys,
    repeat,
    settle,
)
from ppdc_controller.vnf_types.conntrack.keys import Translator
from ppdc_controller.vnf_types.conntrack.retry import Retry
from ppdc_controller.vnf_types.conntrack.translations import Clients

# Removals are not mirrored: an entry also expires where its packets have stopped passing.
_NEW_AND_UPDATED = 0b11
_TURN = 15_000  # reads before the other side's turn: about as many as the socket holds
_STEP = 100  # requests that are written between two looks at what was opened here


class ConntrackTable:
    """`introduce` gives the other instance a client's MAC address. `stack` closes the sockets."""

    def __init__(
        self,
        vnf: RunningVnf,
        traffic: PairFilter,
        introduce: Callable[[bytes], None],
        stack: ExitStack,
    ) -> None:
        self._vnf, self._traffic, self._stack = vnf, traffic, stack
        self._table = self._open()
        self._opened: set[bytes] = set()  # the tuples of its own new connections
        self._unsent: list[Message] = []
        self._has_lost_events = False
        # A program's marks are its own, and stand for no client.
        translates = isinstance(vnf.record.vnf.behaviour, Translator)
        self._clients = Clients(self._table, introduce) if translates else None

    def listen(self) -> "ConntrackTable":
        """Call it before `everything`, so that nothing falls between that and `changes`."""
        self._events = self._open(_NEW_AND_UPDATED)
        self.retry = Retry(self._vnf, self._traffic, self._open())
        self.descriptors = self._events.fileno(), self.retry.log.fileno()
        return self

    def everything(self, final: bool = False) -> list[bytes]:
        return self._repeated(filterfalse(is_long_closed, self._records()), final)

    def changes(self) -> list[bytes]:
        self._read_events()
        events, self._unsent = self._unsent, []
        table: list[bytes] = []
        if self._has_lost_events:  # so drop the rest and copy the table, which is newer than all
            with suppress(OSError):
                while self._events.recv(1):
                    pass
            table, self._has_lost_events = self._records(), False
        changes: list[bytes] = []
        for record, opened in latest(events):
            changes += repeat(record, self._traffic, self._clients, opened=opened)
        return changes + self._repeated(table)

    def take(self, requests: list[bytes]) -> int:
        """Writes another instance's requests, and gives the bytes that took effect.

        A SYN that is sent again may open its connection here too, even during this call.
        """
        size, requests = 0, self._applicable(requests)
        for first in range(0, len(requests), _STEP):
            self._read_events()
            plain: list[bytes] = []
            for made in requests[first : first + _STEP]:
                if first_attribute(made) in self._opened:
                    size += self._table.change(plain)
                    plain = settle(self._table, made)
                else:
                    plain.append(made)
            size += self._table.change(plain)
        return size

    def complete(self, requests: list[bytes]) -> int:
        """Like `take`, but a connection that is here already only gets its timeout corrected."""
        return self._table.change(self._timeouts.corrected(self._applicable(requests)))

    @cached_property
    def _timeouts(self) -> Timeouts:
        return Timeouts(self._records())

    def _read_events(self) -> None:
        try:
            while len(self._unsent) < _TURN and not self._has_lost_events:
                for event in self._events.read():
                    self._unsent.append(event)
                    self._opened.update(opened_keys(event))
        except BlockingIOError:
            pass
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            self._has_lost_events = True

    def _records(self) -> list[bytes]:
        return self._table.dump(GET, socket.AF_UNSPEC)

    def _repeated(self, records: Iterable[bytes], final: bool = False) -> list[bytes]:
        return [r for each in records for r in repeat(each, self._traffic, self._clients, final)]

    def _applicable(self, requests: list[bytes]) -> list[bytes]:
        behaviour = self._vnf.record.vnf.behaviour
        return applicable(requests, behaviour) if isinstance(behaviour, Translator) else requests

    def _open(self, groups: int = 0) -> Netlink:
        with self._vnf.sandbox.entered():
            return self._stack.enter_context(Netlink(groups))


def send_again(wire: socket.socket, frames: Iterable[tuple[bytes, str]]) -> None:
    """Refused frames meet the rules once more."""
    for frame, interface in frames:
        with suppress(OSError):
            wire.sendto(frame, (interface, int.from_bytes(frame[12:14], "big")))
