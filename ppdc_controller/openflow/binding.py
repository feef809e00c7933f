"""What the launcher hands to the app, which Ryu constructs without arguments."""

from collections.abc import Callable
from typing import NamedTuple

from ppdc_controller.control.member import Member
from ppdc_controller.control.sessions import Sessions
from ppdc_controller.model.errors import UnavailableError


class Binding(NamedTuple):
    sessions: Sessions | Member
    start: Callable[[], None]


_current: Binding | None = None


def provide(binding: Binding) -> None:
    global _current  # noqa: PLW0603
    _current = binding


def current() -> Binding:
    if _current is None:
        raise UnavailableError(
            "start the app with this package's ryu-manager; if Ryu's own script has replaced it, "
            "install ppdc-controller again"
        )
    return _current
