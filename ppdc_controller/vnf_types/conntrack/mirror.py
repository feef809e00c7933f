"""Copies tracked connections between two instances and keeps them in step, both ways.

Each half sends its own changes as they come. A refused packet waits for a SYNC to be answered:
the other half sends all that it knows first, so the state that the packet lacked has then arrived.
"""

import select
import socket
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from ppdc_controller.agent.netlink import split
from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.agent.transfer.half import TransferHalf
from ppdc_controller.agent.transfer.peer import Kind
from ppdc_controller.vnf_types.conntrack.connections import ConntrackTable, send_again
from ppdc_controller.vnf_types.conntrack.entries import WRITES
from ppdc_controller.vnf_types.conntrack.mirror_thread import MirrorThread
from ppdc_controller.vnf_types.conntrack.rules import Notice
from ppdc_controller.vnf_types.conntrack.translations import (
    announce_mirror,
    introduce_client,
    keep_to_half,
    port_half,
)

_BATCH = 1000  # requests in a message
_TURN = 100  # messages that are taken before this side's own changes have their turn
_MAX_SYNCS = 1000
_END_SECONDS = 3
_ENTRY_BYTES = 188  # one TCP connection over IPv4, as it is sent


def table_bytes(vnf: RunningVnf) -> int:
    with vnf.sandbox.entered(), suppress(FileNotFoundError):  # the module may not be loaded
        return int(Path("/proc/sys/net/netfilter/nf_conntrack_count").read_text()) * _ENTRY_BYTES
    return 0


class ConntrackMirror(TransferHalf):
    _thread: MirrorThread | None = None
    _bytes = 0

    @staticmethod
    def measure(vnf: RunningVnf) -> None:
        vnf.state_bytes = table_bytes(vnf)

    def prepare(self, stack: ExitStack) -> None:
        """Readies the instance for being mirrored, until `stack` closes."""
        announce_mirror(self.vnf, self.is_source, stack)

    def copy_state(self) -> int:
        with ExitStack() as stack, self.peer.reporting():
            self._open(stack).listen()
            self.prepare(stack)
            size = self.step(final=False)
            stack.enter_context(self.peer.link)
            self._thread = MirrorThread(self._follow, stack)
        return size

    def close(self) -> int:
        if self._thread:
            self._thread.close()
        return self._bytes

    def finish(self) -> int:
        with ExitStack() as stack:
            self._open(stack)
            return self.step(final=True)

    def send(self, final: bool) -> None:
        if not final and (half := port_half(self.vnf)):  # a standby has the other
            self.peer.post(Kind.PORTS, half.value.encode())
        for requests in self._own.last_copy() if final else self._own.copy():
            self._post(requests)
            self.peer.send(Kind.DATA)  # waits for the other half, and shows it that this one works
        self.peer.send(Kind.END)

    def receive(self, final: bool) -> int:
        size = 0
        while (message := self.peer.receive())[0] != Kind.END:
            size += self._apply(*message, final=final)
        return size

    def _open(self, stack: ExitStack) -> ConntrackTable:
        self._own = ConntrackTable(
            self.vnf, self.traffic, partial(self.peer.post, Kind.CLIENT), stack
        )
        return self._own

    def _post(self, requests: list[bytes]) -> None:
        for first in range(0, len(requests), _BATCH):
            self.peer.post(Kind.DATA, b"".join(requests[first : first + _BATCH]))

    def _apply(self, kind: int, body: bytes, final: bool = False) -> int:
        if kind == Kind.CLIENT:
            introduce_client(self.vnf, body[:6])
            return 0
        if kind == Kind.PORTS:
            keep_to_half(self.vnf, port_half(self.vnf) or Notice(body.decode()))
            return 0
        write = self._own.complete if final else self._own.take
        return write(split(body, WRITES))

    def _follow(self, stopped: socket.socket, wire: socket.socket) -> None:
        """Until both halves have sent END, which each does after its last changes."""
        peer, own = self.peer, self._own
        # The sockets keep the namespace alive, so they must go when the instance does.
        ends = {stopped.fileno(), self.vnf.sandbox.handle.fileno()}
        poll = select.poll()
        for descriptor in ends:
            poll.register(descriptor, select.POLLIN)
        waiting: deque[list[tuple[bytes, str]]] = deque()  # the frames of each SYNC
        last: Iterator[list[bytes]] | None = None  # the changes that precede END
        syncs, sent_end, heard_end, is_busy = 0, False, False, True
        patience, moved, deadline = peer.patience(_END_SECONDS), 0, 0.0
        while not (sent_end and heard_end and not peer.is_behind):
            if not last or peer.moved != moved:
                moved, deadline = peer.moved, time.monotonic() + patience
            elif time.monotonic() > deadline:
                raise TimeoutError("the other agent fell silent")
            poll.register(peer.link, select.POLLIN | select.POLLOUT * peer.is_behind)
            # While the other half is slow, events wait in the kernel, which bounds them.
            may_send = not sent_end and not peer.is_congested
            for descriptor in own.descriptors:
                poll.register(descriptor, select.POLLIN)
                if not may_send:
                    poll.unregister(descriptor)
            is_busy |= may_send and bool(last or syncs or own.is_behind)
            ready = poll.poll(0 if is_busy else 100 if last else None)
            is_busy = False
            for _ in range(_TURN):
                if heard_end or not (message := peer.arrived()):
                    break
                if message[0] == Kind.SYNC:
                    syncs += 1
                elif message[0] == Kind.SYNCED:
                    send_again(wire, waiting.popleft() if waiting else ())
                elif message[0] == Kind.END:
                    heard_end = True
                else:
                    self._bytes += self._apply(*message)
            else:
                is_busy = True  # what is already read wakes no poll
            if may_send and last:
                requests = next(last, None)
                self._post(requests or [])
                sent_end = requests is None
                peer.post(Kind.END if sent_end else Kind.DATA)
            elif may_send:
                frames = own.retry.refused()
                self._post(own.changes())
                while syncs and not own.is_behind:
                    syncs -= 1
                    peer.post(Kind.SYNCED)
                if frames and len(waiting) < _MAX_SYNCS:
                    waiting.append(frames)
                    peer.post(Kind.SYNC)
            if not last and (heard_end or any(descriptor in ends for descriptor, _ in ready)):
                last, deadline = own.catch_up(), time.monotonic() + patience
                for descriptor in ends:
                    poll.unregister(descriptor)
            peer.flush()
        for frames in waiting:
            send_again(wire, frames)
