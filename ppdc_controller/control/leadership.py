"""What a controller needs in order to lead a cluster. It changes nothing without its lease."""

from collections.abc import Callable
from typing import NamedTuple

from ppdc_controller.control import green
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.cluster.store import EtcdStore
from ppdc_controller.control.state.saved import Saved
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.lease import Lease

_RETRY = 0.2

_NOT_STORED = AlarmKind("etcd_write", "check etcd's health and its quota")


class Leadership(NamedTuple):
    generation: int
    holds: Callable[[], bool]
    store: EtcdStore

    def save(self, saved: Saved) -> None:
        """Retries until it is stored, since the caller then changes rules or confirms a request."""
        while True:
            green.wait_for(self.holds)
            try:
                self.store.save(saved)
                return _NOT_STORED.clear("etcd")
            except UnavailableError as error:
                _NOT_STORED.set("etcd", f"no change can be made until etcd stores it: {error}")
            green.sleep(_RETRY)

    def lease(self) -> Lease:
        return Lease(self.generation, self.holds)
