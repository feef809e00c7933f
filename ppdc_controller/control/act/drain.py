"""Waiting for the packets that are in the fabric to leave it."""

from ppdc_controller.control import green
from ppdc_controller.control.observe.network import Network

DRAIN = 0.5  # far longer than a packet stays in a fabric whose switches are running
_PAUSES = 4


class Drain:
    """Starts when made. Time in which a switch stands still does not count.

    A software switch can stall for longer than DRAIN. On waking it would carry out the removal of
    the old rules before it had forwarded the packets that were queued for them.
    """

    def __init__(self, network: Network) -> None:
        self._over = green.Event()
        green.spawn(self._run, network)

    @property
    def is_over(self) -> bool:
        return bool(self._over.is_set())

    def wait(self) -> None:
        self._over.wait()

    def _run(self, network: Network) -> None:
        try:
            for pause in range(_PAUSES):
                if pause:
                    green.each(lambda switch: switch.answers(), list(network.switches.values()))
                green.sleep(DRAIN / _PAUSES)
        finally:
            self._over.set()
