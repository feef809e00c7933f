"""The halves of a mirror that lasts, between an instance and its standby."""

import threading
from typing import TYPE_CHECKING

from ppdc_controller.agent.transfer.peer import Peer
from ppdc_controller.model.errors import InputError
from ppdc_controller.vnf.protocol import MirrorStatus

if TYPE_CHECKING:
    from ppdc_controller.agent.runtime.running import RunningVnf


class LastingHalf:
    """It runs from `start` until it is closed, its instance dies, or the other half ends."""

    def __init__(self, vnf: "RunningVnf", other: str, peer: Peer) -> None:
        self.vnf, self.other, self.peer = vnf, other, peer

    def start(self) -> None:
        raise NotImplementedError

    def close(self, is_removed: bool = False) -> None:
        """`is_removed` says that its instance is about to be."""
        raise NotImplementedError

    def status(self) -> MirrorStatus | None:
        """Only a standby that still follows has one."""
        return None


def require_mirror(vnf: "RunningVnf") -> tuple[type[LastingHalf], type[LastingHalf]]:
    if not vnf.plane.lasting_halves:
        raise InputError(f"a {vnf.record.vnf.type} has no state that a standby could follow")
    return vnf.plane.lasting_halves


class LastingMirrors:
    """An instance is in one at a time, so a standby that gets its own follows nothing more."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._halves: dict[str, LastingHalf] = {}

    def start(self, own: "RunningVnf", is_active: bool, other: str, peer: Peer) -> None:
        with peer.reporting():
            active, standby = require_mirror(own)
            half = (active if is_active else standby)(own, other, peer)
            self.close(own.id)
            half.start()
        with self._lock:
            earlier, self._halves[own.id] = self._halves.get(own.id), half
        if earlier:
            earlier.close()

    def close(self, instance: str, is_removed: bool = False) -> None:
        with self._lock:
            half = self._halves.pop(instance, None)
        if half:
            half.close(is_removed)

    def status(self, instance: str) -> MirrorStatus | None:
        half = self._halves.get(instance)
        return half.status() if half else None
