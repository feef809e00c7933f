"""One instance's tracked connections, read as the requests that repeat them in another's table."""

import errno
import socket
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import chain, filterfalse, islice

from ppdc_controller.agent.netlink import Message, Netlink
from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.agent.transfer.half import PairFilter
from ppdc_controller.vnf_types.conntrack.entries import (
    GET,
    NEW_AND_UPDATED,
    applicable,
    corrected,
    first_attribute,
    identity,
    is_long_closed,
    latest,
    opened_keys,
    repeat,
    settle,
)
from ppdc_controller.vnf_types.conntrack.keys import Translator
from ppdc_controller.vnf_types.conntrack.ledger import Ledger
from ppdc_controller.vnf_types.conntrack.retry import Retry
from ppdc_controller.vnf_types.conntrack.translations import Clients

_TURN = 15_000  # reads before the other side's turn: about as many as the socket holds
_PAGES = 4  # of a dump at a time; each has about 150 connections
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
        self._table, self._reader = self._open(), self._open()
        self._opened: set[bytes] = set()  # the tuples of its own new connections
        self._unsent: list[Message] = []
        self._has_lost_events = False
        self._scan: Iterator[list[bytes]] | None = None  # the rest of a pass over the table
        # A program's marks are its own, and stand for no client.
        translates = isinstance(vnf.record.vnf.behaviour, Translator)
        self._clients = Clients(self._table, introduce) if translates else None

    def listen(self) -> "ConntrackTable":
        """Call it before `copy`, so that nothing falls between that and `changes`."""
        self._events = self._open(NEW_AND_UPDATED)
        self._ledger = Ledger()
        self.retry = Retry(self._vnf, self._traffic, self._open())
        self.descriptors = self._events.fileno(), self.retry.log.fileno()
        return self

    def copy(self) -> Iterator[list[bytes]]:
        """The whole table a part at a time, with the changes that happen meanwhile."""
        self._scan = (list(filterfalse(is_long_closed, part)) for part in self._parts())
        return self.catch_up()

    def last_copy(self) -> Iterator[list[bytes]]:
        """For `complete`, a part at a time."""
        for part in self._parts():
            live = filterfalse(is_long_closed, part)
            yield [made for record in live for made in self._repeat(record, final=True)]

    @property
    def is_behind(self) -> bool:
        """Whether `changes` has more to give, even if no packet comes."""
        return self._has_lost_events or self._scan is not None

    def catch_up(self) -> Iterator[list[bytes]]:
        """`changes` up to now. It ends even if events are lost faster than they are made up for."""
        yield self.changes()
        for _ in range(2):  # the pass that is under way, and one for what was lost during it
            scan = self._scan
            while scan and scan is self._scan:
                yield self.changes()

    def changes(self) -> list[bytes]:
        """The latest events. After some were lost, also a part of what the other instance lacks."""
        self._read_events()
        events, self._unsent = self._unsent, []
        changes: list[bytes] = []
        # The part goes first: the kernel may have prepared it before these events.
        if self._scan and (part := next(self._scan, None)) is not None:
            for requests in map(self._repeat, part):
                if requests and self._ledger.note(requests[-1]):
                    changes += requests
        elif self._has_lost_events:
            self._has_lost_events = False
            self._scan = (list(filter(self._matters, part)) for part in self._parts())
        else:
            self._scan = None
        for record, opened in latest(events):
            if requests := self._repeat(record, opened=opened):
                self._ledger.note(requests[-1])
                changes += requests
        return changes

    def take(self, requests: list[bytes]) -> int:
        """Writes another instance's requests, and gives the bytes that took effect.

        A SYN that is sent again may open its connection here too, even during this call.
        """
        size, requests = 0, self._applicable(requests)
        for first in range(0, len(requests), _STEP):
            self._read_events()
            plain: list[bytes] = []
            for made in requests[first : first + _STEP]:
                self._ledger.note(made)
                if first_attribute(made) in self._opened:
                    size += self._table.change(plain)
                    plain = settle(self._table, made)
                else:
                    plain.append(made)
            size += self._table.change(plain)
        return size

    def complete(self, requests: list[bytes]) -> int:
        """Like `take`, but a connection that is here already only gets its timeout corrected."""
        return self._table.change(corrected(self._table, self._applicable(requests)))

    def _read_events(self) -> None:
        try:
            while len(self._unsent) < _TURN:
                for event in self._events.read():
                    self._unsent.append(event)
                    self._opened.update(opened_keys(event))
        except BlockingIOError:
            pass
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            self._has_lost_events = True
            with suppress(OSError):  # the kernel sends no more until the socket is empty
                while self._events.recv(1):
                    pass

    def _parts(self) -> Iterator[list[bytes]]:
        pages = self._reader.pages(GET, socket.AF_UNSPEC)
        while some := list(islice(pages, _PAGES)):
            yield list(chain.from_iterable(some))

    def _matters(self, record: bytes) -> bool:
        """A connection that is long closed does, if the other instance may hold it as open."""
        return not is_long_closed(record) or self._ledger.may_know(identity(record))

    def _repeat(self, record: bytes, final: bool = False, opened: bool = False) -> list[bytes]:
        return repeat(record, self._traffic, self._clients, final, opened)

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
