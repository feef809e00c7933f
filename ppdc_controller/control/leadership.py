"""What a controller needs in order to lead a cluster. It changes nothing without its lease."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

from ppdc_controller.control import green
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.cluster.store import EtcdStore
from ppdc_controller.control.state.saved import Saved
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.driver import Driver

_RETRY = 0.2
_CHANGES = frozenset({"start", "probe", "carry", "finish", "accept", "stop"})

_NOT_STORED = AlarmKind("etcd_write", "check etcd's health and its quota")


class Leadership(NamedTuple):
    generation: int
    holds: Callable[[], bool]
    store: EtcdStore

    def save(self, saved: Saved) -> None:
        """Never gives up, since the caller goes on to change rules or to confirm a request."""
        while True:
            green.wait_for(self.holds)
            try:
                self.store.save(saved)
                return _NOT_STORED.clear("etcd")
            except UnavailableError as error:
                _NOT_STORED.set("etcd", f"no change can be made until etcd stores it: {error}")
            green.sleep(_RETRY)

    def fenced(self, driver: Driver) -> Driver:
        return cast(Driver, _FencedDriver(driver, self.holds))


class _FencedDriver:
    """Agents refuse a deposed leader only once they have heard from the next."""

    def __init__(self, driver: Driver, holds: Callable[[], bool]) -> None:
        self._driver, self._holds = driver, holds

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._driver, name)
        if name not in _CHANGES:
            return found

        # A caller may look a method up once, and then call it for many instances.
        def fenced(*args: Any, **kwargs: Any) -> Any:
            green.wait_for(self._holds)
            return found(*args, **kwargs)

        return fenced
