"""Keeps a standby's tracked connections in step with its active instance's, one way.

The active half sends changes as they come, and never holds a packet. Packets that only refresh
an entry raise no event, so it also sends the whole table in rounds, each closed by END. The
standby then forgets the open connections that the round did not name. No removal is sent, so
whatever happens to a dying instance's table does not reach the standby.
"""

import errno
import math
import select
import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial

from ppdc_controller.agent import readings
from ppdc_controller.agent.netlink import Message, Netlink, split
from ppdc_controller.agent.transfer.lasting import LastingHalf
from ppdc_controller.agent.transfer.peer import Kind
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.protocol import MirrorStatus
from ppdc_controller.vnf.timeouts import stretched
from ppdc_controller.vnf_types.conntrack.entries import (
    GET,
    NEW_AND_UPDATED,
    WRITES,
    applicable,
    first_attribute,
    forgotten,
    is_in_time_wait,
    latest,
    repeat_for_standby,
)
from ppdc_controller.vnf_types.conntrack.keys import Translator
from ppdc_controller.vnf_types.conntrack.mirror_thread import MirrorThread
from ppdc_controller.vnf_types.conntrack.rules import Notice
from ppdc_controller.vnf_types.conntrack.translations import (
    Clients,
    introduce_client,
    keep_to_half,
    port_half,
    regain_ports,
)

_GATHER_MS = 10  # events that are taken together cost much less each
_ROUND_SECONDS, _ROUND_ENTRIES = 10, 10_000  # a larger table is sent less often, in proportion
_SYNC_SECONDS, _BEHIND_SECONDS = 0.5, 2
_LAST_SECONDS = 1
_EVENTS, _MESSAGES = 2000, 20  # that are taken in one turn
_REMOVED = b"removed"
_OTHER_HALF = {Notice.LOWER: Notice.UPPER, Notice.UPPER: Notice.LOWER}


class _Half(LastingHalf):
    _thread: MirrorThread
    _is_removed = False

    def start(self) -> None:
        with ExitStack() as stack:
            with self.vnf.sandbox.entered():
                self._table = stack.enter_context(Netlink())
                self._events = stack.enter_context(Netlink(NEW_AND_UPDATED))
            self._prepare(stack)
            stack.enter_context(self.peer.link)
            self._thread = MirrorThread(self._run, stack)

    def close(self, is_removed: bool = False) -> None:
        self._is_removed = is_removed
        with suppress(UnavailableError):  # it was logged as it happened
            self._thread.close()

    def _prepare(self, stack: ExitStack) -> None:
        raise NotImplementedError

    def _follow(self) -> None:
        raise NotImplementedError

    def _run(self, stopped: socket.socket, _wire: socket.socket) -> None:
        # The sockets keep the namespace alive, so they must go when the instance does.
        self._ends = {stopped.fileno(), self.vnf.sandbox.handle.fileno()}
        self._follow()

    def _wait(self, milliseconds: float, for_events: bool) -> set[int]:
        poll = select.poll()
        for descriptor in (*self._ends, *[self._events.fileno()] * for_events):
            poll.register(descriptor, select.POLLIN)
        poll.register(self.peer.link, select.POLLIN | select.POLLOUT * self.peer.is_behind)
        return {descriptor for descriptor, _ in poll.poll(max(0, math.ceil(milliseconds)))}

    def _flush(self) -> None:
        with suppress(ConnectionError, ssl.SSLError):  # its last messages are still to be read
            self.peer.flush()

    def _leave(self, until_heard: bool) -> None:
        """A connection that is closed before the other half hangs up may lose its last bytes."""
        peer, deadline = self.peer, time.monotonic() + stretched(_LAST_SECONDS)
        peer.post(Kind.LEAVING, _REMOVED * self._is_removed)
        self._ends = set()
        with suppress(OSError):
            while (until_heard or peer.is_behind) and time.monotonic() < deadline:
                self._wait(100, for_events=False)
                peer.flush()
                while peer.arrived():
                    pass


class ActiveHalf(_Half):
    _is_complete = False  # nothing is missing from what has been posted
    _has_lost_events = False
    _period = _ROUND_SECONDS
    _live: int | None = None  # connections in the last round

    def _prepare(self, stack: ExitStack) -> None:
        with self.vnf.sandbox.entered():
            self._reader = stack.enter_context(Netlink())
        theirs = self.peer.hear()
        own = port_half(self.vnf) or (_OTHER_HALF[Notice(theirs)] if theirs else Notice.LOWER)
        keep_to_half(self.vnf, own)
        self.peer.tell(_OTHER_HALF[own].value)

    def _follow(self) -> None:
        peer, syncs, due, has_work = self.peer, 0, 0.0, True
        pages: Iterator[list[bytes]] | None = None
        events: list[Message] = []
        while True:
            # While the standby is slow, events wait in the kernel, which bounds them.
            if peer.is_behind:
                ready = self._wait(1000, for_events=False)
            elif has_work or events:
                ready = self._wait(0 if has_work else _GATHER_MS, for_events=False)
            else:
                ready = self._wait(1000 * (due - time.monotonic()), for_events=True)
            while message := peer.arrived():
                if message[0] == Kind.LEAVING:
                    if message[1] == _REMOVED and not self.vnf.fault:
                        regain_ports(self.vnf)
                    return None
                syncs += 1
            if not pages and (self._has_lost_events or time.monotonic() >= due):
                pages, due = self._begin_round(), time.monotonic() + self._period
            if ready & self._ends:
                while len(self._post_events()) >= _EVENTS and not peer.is_congested:
                    pass
                return self._leave(until_heard=True)
            self._flush()
            if peer.is_behind:
                continue
            if pages and not self._post_page(pages):
                pages = None
            events = self._post_events()
            has_work = bool(pages) or len(events) >= _EVENTS or self._has_lost_events
            while syncs and self._is_complete and len(events) < _EVENTS:
                syncs -= 1
                peer.post(Kind.SYNCED)
            self._flush()

    def _begin_round(self) -> Iterator[list[bytes]]:
        entries = readings.conntrack(self._table).entries if self._live is None else self._live
        self._period, self._live = _ROUND_SECONDS * max(1, entries // _ROUND_ENTRIES), 0
        self._has_lost_events = False
        # Anew, since a NAT forgets a client of which it hears nothing for days.
        self._clients = Clients(self._table, partial(self.peer.post, Kind.CLIENT))
        return self._reader.pages(GET, socket.AF_UNSPEC)

    def _post_page(self, pages: Iterator[list[bytes]]) -> bool:
        if (page := next(pages, None)) is None:
            if not self._has_lost_events:  # or the round may lack an open connection
                self._is_complete = True
                self.peer.post(Kind.END)
            return False
        records = [(record, False) for record in page if not is_in_time_wait(record)]
        self._live = (self._live or 0) + len(records)
        self._post(records)
        return True

    def _post_events(self) -> list[Message]:
        events: list[Message] = []
        try:
            while len(events) < _EVENTS:
                events += self._events.read()
        except BlockingIOError:
            pass
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            self._has_lost_events, self._is_complete = True, False
            with suppress(OSError):  # the kernel sends no more until the socket is empty
                while self._events.recv(1):
                    pass
        self._post(latest(events))
        return events

    def _post(self, records: list[tuple[bytes, bool]]) -> None:
        # A copy must last until the next round, even if its original is about to expire.
        grace = self._period + _ROUND_SECONDS
        requests = [
            made
            for record, opened in records
            for made in repeat_for_standby(record, self._clients, opened, grace)
        ]
        if requests:
            self.peer.post(Kind.DATA, b"".join(requests))


class StandbyHalf(_Half):
    _is_following = True
    _confirmed: float | None = None  # the table has all that happened before this time

    def status(self) -> MirrorStatus | None:
        if not self._is_following:
            return None
        if self._confirmed is None:
            is_stuck = time.monotonic() - self._heard > stretched(_BEHIND_SECONDS)
            return MirrorStatus(active=self.other, state="behind" if is_stuck else "copying")
        is_late = time.monotonic() - self._confirmed > stretched(_BEHIND_SECONDS)
        return MirrorStatus(active=self.other, state="behind" if is_late else "in_step")

    def _prepare(self, stack: ExitStack) -> None:
        own = port_half(self.vnf)
        self.peer.tell(own and own.value)
        keep_to_half(self.vnf, Notice(self.peer.hear()))
        self._heard = time.monotonic()
        self._named: set[bytes] = set()
        stack.callback(setattr, self, "_is_following", False)

    def _follow(self) -> None:
        peer, asked, due, is_busy = self.peer, None, 0.0, True
        while True:
            pause = _SYNC_SECONDS if asked else due - time.monotonic()
            ready = self._wait(0 if is_busy else 1000 * pause, for_events=True)
            # Its own writes raise no events, so it has been promoted: its table is the true one.
            is_promoted = self._events.fileno() in ready
            is_busy = False
            for _ in range(_MESSAGES):
                if not (message := peer.arrived()):
                    break
                self._heard = time.monotonic()
                if message[0] == Kind.LEAVING:
                    return None
                if message[0] == Kind.SYNCED:
                    self._confirmed, asked = asked if self._confirmed else self._heard, None
                elif message[0] != Kind.END:
                    self._apply(*message)
                elif not is_promoted:
                    self._forget()
            else:
                is_busy = True  # what is already read wakes no poll
            if is_promoted or ready & self._ends:
                return self._leave(until_heard=False)
            if not asked and time.monotonic() >= due:
                asked = time.monotonic()
                due = asked + _SYNC_SECONDS
                peer.post(Kind.SYNC)
            self._flush()

    def _apply(self, kind: int, body: bytes) -> None:
        if kind == Kind.CLIENT:
            introduce_client(self.vnf, body[:6])
            return
        requests, behaviour = split(body, WRITES), self.vnf.record.vnf.behaviour
        if isinstance(behaviour, Translator):
            requests = applicable(requests, behaviour)
        self._named.update(map(first_attribute, requests))
        self._table.change(requests)

    def _forget(self) -> None:
        pages = self._table.pages(GET, socket.AF_UNSPEC)
        removals = [made for page in pages for made in forgotten(page, self._named)]
        self._named = set()
        if self._events.fileno() not in self._wait(0, for_events=True):  # promoted meanwhile
            self._table.change(removals)
