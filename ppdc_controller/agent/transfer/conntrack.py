"""Copies tracked connections between two instances and keeps them in step, both ways."""

import select
import socket
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.agent.transfer.connections import ConntrackTable, send_again
from ppdc_controller.agent.transfer.mirror_thread import MirrorThread
from ppdc_controller.agent.transfer.transfer import StateTransfer
from ppdc_controller.agent.transfer.translations import announce_mirror, introduce_client

_ENTRY_BYTES = 188  # one TCP connection over IPv4, as it is sent


class ConntrackMirror(StateTransfer):
    _thread: MirrorThread | None = None
    _bytes = 0

    @staticmethod
    def measure(vnf: RunningVnf) -> None:
        with vnf.sandbox.entered():
            count = Path("/proc/sys/net/netfilter/nf_conntrack_count").read_text()
        vnf.state_bytes = int(count) * _ENTRY_BYTES

    def begin(self) -> int:
        with ExitStack() as stack:
            old = self._open(self.source, self.target, stack).listen()
            new = self._open(self.target, self.source, stack).listen()
            announce_mirror(self.source, True, stack)
            announce_mirror(self.target, False, stack)
            size = new.take(old.everything()) + new.take(old.changes())
            self._thread = MirrorThread(partial(self._follow, old, new), stack)
        return size

    def close(self) -> int:
        if self._thread:
            self._thread.close()
        return self._bytes

    def hand_over(self) -> int:
        with ExitStack() as stack:
            old = self._open(self.source, self.target, stack)
            new = self._open(self.target, self.source, stack)
            return new.complete(old.everything(final=True))

    def _open(self, vnf: RunningVnf, other: RunningVnf, stack: ExitStack) -> ConntrackTable:
        return ConntrackTable(vnf, self.traffic, partial(introduce_client, other), stack)

    def _follow(
        self, old: ConntrackTable, new: ConntrackTable, stopped: socket.socket, wire: socket.socket
    ) -> None:
        # The sockets keep both namespaces alive, so they must go when either instance does.
        ends = {
            each.fileno()
            for each in (stopped, self.source.sandbox.handle, self.target.sandbox.handle)
        }
        poll = select.poll()
        for descriptor in (*ends, *old.descriptors, *new.descriptors):
            poll.register(descriptor, select.POLLIN)
        last = False
        while not last:
            ready = poll.poll(0 if old.has_changes or new.has_changes else None)
            last = any(descriptor in ends for descriptor, _ in ready)
            # In this order, the state that a refused packet lacked is among the events.
            frames = old.retry.refused() + new.retry.refused()
            from_old, from_new = old.changes(), new.changes()
            self._bytes += new.take(from_old) + old.take(from_new)
            send_again(wire, frames)
