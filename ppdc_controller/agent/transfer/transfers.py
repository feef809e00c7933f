"""Runs this agent's halves of state transfers, and holds those that keep instances in step."""

import json
import socket
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from ppdc_controller.agent.runtime.running import RunningVnf, digest
from ppdc_controller.agent.transfer.half import PairFilter, TransferHalf
from ppdc_controller.agent.transfer.lasting import LastingMirrors
from ppdc_controller.agent.transfer.peer import Peer
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.driver import Pairs

_Key = tuple[str, str, str]  # two instances in either order, and the pairs


class TransferStep(NamedTuple):
    source: str
    target: str
    pairs: Pairs | None
    op: str  # carry, finish or mirror
    on_progress: Callable[[], None] | None = None

    @property
    def key(self) -> _Key:
        return min(self.source, self.target), max(self.source, self.target), json.dumps(self.pairs)


class Transfers:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open: dict[tuple[str, _Key], TransferHalf] = {}  # by the instance, and the transfer
        self.lasting = LastingMirrors()

    def run_both(self, step: TransferStep, source: RunningVnf, target: RunningVnf) -> int:
        """Two instances of this agent talk over a socket pair, as two agents would."""
        one, other = (Peer(link, is_local=True) for link in socket.socketpair())
        with ThreadPoolExecutor(2) as pool:
            halves = [
                pool.submit(self.run, step, *each) for each in ((source, one), (target, other))
            ]
        if errors := [error for half in halves if (error := half.exception())]:
            # The half that failed knows why. The other has only lost its connection.
            raise min(errors, key=lambda error: isinstance(error, ConnectionError))
        return halves[0].result()

    def run(self, step: TransferStep, own: RunningVnf, peer: Peer) -> int:
        """The half that belongs to `own`. It closes the connection when it is done with it."""
        place, is_source = (own.id, step.key), own.id == step.source
        if step.op == "mirror":
            self.lasting.start(own, is_source, step.target if is_source else step.source, peer)
            return 0
        peer.on_progress = step.on_progress
        if mirror := self._open.get(place):  # it may have to catch up before it ends
            mirror.peer.on_progress = step.on_progress
        half = own.plane.transfer(
            own, is_source, peer, PairFilter(step.pairs), digest(str(step.key))
        )
        if step.op == "finish":
            with peer.link, peer.reporting():
                mirrored = self._close(place)
                peer.tell(mirrored)
                return mirrored + int(peer.hear()) + half.finish()
        with suppress(UnavailableError):
            self._close(place)  # first, as its end would tell a NAT that it is no longer mirrored
        size = half.copy_state()
        # Otherwise the next plan would take the new instance for empty until it is first measured.
        own.state_bytes = max(own.state_bytes, size)
        with self._lock:
            earlier, self._open[place] = self._open.get(place), half
        if earlier:
            earlier.close()
        return size

    def has_move(self) -> bool:
        """Whether some move has copied state and not yet finished."""
        return bool(self._open)

    def abandon(self, step: TransferStep) -> None:
        for instance in (step.source, step.target):
            with suppress(UnavailableError):
                self._close((instance, step.key))

    def abandon_all(self, instance: str) -> None:
        with self._lock:
            places = [(own, key) for own, key in self._open if instance in key[:2]]
        for place in places:
            with suppress(UnavailableError):
                self._close(place)

    def _close(self, place: tuple[str, _Key]) -> int:
        with self._lock:
            half = self._open.pop(place, None)
        return half.close() if half else 0
