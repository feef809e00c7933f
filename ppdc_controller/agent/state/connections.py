"""One instance's tracked connections, read as the requests that repeat them in another's table."""

import errno
import socket
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from functools import cached_property

from ppdc_controller.agent.netlink import CREATE, Netlink
from ppdc_controller.agent.running import RunningVnf
from ppdc_controller.agent.state.entries import GET, Timeouts, applicable, repeat
from ppdc_controller.agent.state.retry import Retry
from ppdc_controller.agent.state.transfer import PairFilter
from ppdc_controller.agent.state.translations import Clients
from ppdc_controller.model.vnf_types.routed import Routed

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
        self._table = self._open()
        self._clients = Clients(self._table, introduce)

    def listen(self) -> "Connections":
        """Call it before `everything`, so that nothing falls between that and `changes`."""
        self._events = self._open(_NEW_AND_UPDATED)
        self.retry = Retry(self._vnf, self._traffic, self._open())
        self.descriptors = self._events.fileno(), self.retry.log.fileno()
        return self

    def everything(self, update: bool = True) -> list[bytes]:
        records = self._table.dump(GET, socket.AF_UNSPEC)
        return [r for each in records for r in repeat(each, self._traffic, self._clients, update)]

    def changes(self) -> list[bytes]:
        changes: list[bytes] = []
        try:
            for _ in range(_TURN):
                for event in self._events.read():
                    opened = bool(event.flags & CREATE)
                    changes += repeat(event.body, self._traffic, self._clients, opened=opened)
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

    def take(self, requests: list[bytes]) -> int:
        """Writes another instance's requests, and gives the bytes that took effect."""
        return self._table.change(self._applicable(requests))

    def complete(self, requests: list[bytes]) -> int:
        """Like `take`, but a connection that is here already only gets its timeout corrected."""
        return self._table.change(self._timeouts.corrected(self._applicable(requests)))

    @cached_property
    def _timeouts(self) -> Timeouts:
        return Timeouts(self._table.dump(GET, socket.AF_UNSPEC))

    def _applicable(self, requests: list[bytes]) -> list[bytes]:
        behaviour = self._vnf.record.vnf.behaviour
        return applicable(requests, behaviour) if isinstance(behaviour, Routed) else requests

    def _open(self, groups: int = 0) -> Netlink:
        with self._vnf.sandbox.entered():
            return self._stack.enter_context(Netlink(groups))


def send_again(wire: socket.socket, frames: Iterable[tuple[bytes, str]]) -> None:
    """Refused frames meet the rules once more."""
    for frame, interface in frames:
        with suppress(OSError):
            wire.sendto(frame, (interface, int.from_bytes(frame[12:14], "big")))
