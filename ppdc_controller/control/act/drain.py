"""Waiting for the packets that are on former paths to leave them."""

from collections.abc import Collection, Sequence

from ppdc_controller.control import green
from ppdc_controller.control.act.markers import Markers
from ppdc_controller.steering.in_flight import Queue


class Drain:
    """Starts when made. It ends on evidence, however slow the switches are.

    First the switches whose rules have `turned` must stop sending packets the old way. Then a
    marker follows the last packet through each of the `queues`, one set after another.
    """

    def __init__(
        self, markers: Markers, turned: Collection[int], queues: Sequence[Collection[Queue]]
    ) -> None:
        self._over = green.Event()
        green.spawn(self._run, markers, turned, queues)

    @property
    def is_over(self) -> bool:
        return bool(self._over.is_set())

    def wait(self) -> None:
        self._over.wait()

    def _run(
        self, markers: Markers, turned: Collection[int], queues: Sequence[Collection[Queue]]
    ) -> None:
        try:
            markers.refresh_caches(turned)
            for together in queues:
                markers.flush(together)
        finally:
            self._over.set()
