"""What the launcher hands to the app, which Ryu constructs without arguments."""

import socket
from dataclasses import dataclass
from pathlib import Path

from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import UnavailableError


@dataclass(frozen=True)
class Options:
    config: Config
    config_path: Path | None
    rest_socket: socket.socket  # green, bound and listening


_current: Options | None = None


def provide(options: Options) -> None:
    global _current  # noqa: PLW0603
    _current = options


def current() -> Options:
    if _current is None:
        raise UnavailableError(
            "start the app with this package's ryu-manager; if Ryu's own script has replaced it, "
            "install ppdc-controller again"
        )
    return _current
