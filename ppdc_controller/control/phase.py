"""The controller's life cycle. The scheduler alone reports events, and everything else reads."""

from enum import Enum, auto


class Phase(Enum):
    WAITING = auto()  # no switch is connected
    DISCOVERING = auto()  # the switches keep the rules that they have
    STARTING = auto()  # the fabric is known, and the first placement is being made
    RUNNING = auto()
    REPAIRING = auto()  # VNFs that lost their switch or died are being replaced


class PhaseEvent(Enum):
    SWITCH_CONNECTED = auto()
    FABRIC_KNOWN = auto()
    VNF_LOST = auto()
    PLACED = auto()
    LAST_SWITCH_LEFT = auto()


TRANSITIONS = {
    (Phase.WAITING, PhaseEvent.SWITCH_CONNECTED): Phase.DISCOVERING,
    (Phase.DISCOVERING, PhaseEvent.FABRIC_KNOWN): Phase.STARTING,
    (Phase.STARTING, PhaseEvent.PLACED): Phase.RUNNING,
    (Phase.RUNNING, PhaseEvent.VNF_LOST): Phase.REPAIRING,
    (Phase.REPAIRING, PhaseEvent.PLACED): Phase.RUNNING,
    **{(phase, PhaseEvent.LAST_SWITCH_LEFT): Phase.WAITING for phase in Phase},
}
"""Other events change nothing: a placement can end after the last switch has left."""


class LifeCycle:
    def __init__(self) -> None:
        self.phase = Phase.WAITING

    def report(self, event: PhaseEvent) -> None:
        self.phase = TRANSITIONS.get((self.phase, event), self.phase)

    @property
    def knows_fabric(self) -> bool:
        return self.phase is Phase.STARTING or self.in_service

    @property
    def in_service(self) -> bool:
        return self.phase in (Phase.RUNNING, Phase.REPAIRING)
