"""What the lab needs from the operating system: programs, signals and namespaces."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from subprocess import DEVNULL
from typing import IO, TypeVar

from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.timeouts import stretched

T = TypeVar("T")
Self = TypeVar("Self", bound="Resource")

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def end(process: "subprocess.Popen[bytes]") -> None:
    """End a child with SIGTERM, or SIGKILL if that takes too long, and reap it."""
    process.terminate()
    try:
        process.wait(stretched(10))
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def spawn(
    undo: ExitStack, command: Sequence[str], log: IO[bytes], cwd: Path | None = None
) -> "subprocess.Popen[bytes]":
    """Start a child that the terminal's Ctrl-C does not reach, and have `undo` end it."""
    with uninterrupted():
        child = subprocess.Popen(
            command, stdin=DEVNULL, stdout=log, stderr=log, cwd=cwd, start_new_session=True
        )
        undo.callback(end, child)
    return child


def wait_until(condition: Callable[[], T | None], what: str, timeout: float = 30) -> T:
    """Poll until `condition` gives something true, and return that. A slow machine gets longer."""
    timeout = stretched(timeout)
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise UnavailableError(f"waited {timeout:g} s in vain for {what}")
        time.sleep(0.1)
    return result


def exit_on_signals() -> None:
    """Turn Ctrl-C, SIGTERM and a closed terminal into an exit that runs the clean-up."""
    for number in STOP_SIGNALS:
        signal.signal(number, _exit)


def _exit(number: int, _: object) -> None:
    sys.exit(128 + number)


def _signals_here() -> tuple[signal.Signals, ...]:
    """Only the main thread gets signals, and only it may set their handlers."""
    return STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()


@contextmanager
def stoppable() -> Iterator[None]:
    """As `exit_on_signals`, within the block, for the signals that have no handler."""
    unhandled = [number for number in _signals_here() if signal.getsignal(number) == signal.SIG_DFL]
    for number in unhandled:
        signal.signal(number, _exit)
    try:
        yield
    finally:
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off a request to stop until the block has finished."""
    pending: list[int] = []

    def put_off(number: int, _: object) -> None:
        pending.append(number)

    handlers = {number: signal.signal(number, put_off) for number in _signals_here()}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is put_off:  # the block may have ended a `stoppable`
                signal.signal(number, handler)
        if pending:
            signal.raise_signal(pending[0])


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set these variables, for every thread, until the block ends."""
    before = {name: os.environ[name] for name in variables if name in os.environ}
    try:
        os.environ.update(variables)
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)


class Resource(ABC):
    """A context manager that undoes whatever `_build` got done, however that ends."""

    def __init__(self) -> None:
        self._undo = ExitStack()

    def __enter__(self: Self) -> Self:
        try:
            self._build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with uninterrupted():
            self._undo.close()

    @abstractmethod
    def _build(self) -> None: ...


def interfaces() -> set[str]:
    """The names of this network namespace's interfaces."""
    return {name for _, name in socket.if_nameindex()}


def empty_namespaces(owners: Collection[int]) -> None:
    """Kill the other processes in the network namespaces that our children `owners` made."""

    def namespace(pid: int) -> str | None:
        with suppress(OSError):
            return os.readlink(f"/proc/{pid}/ns/net")
        return None

    targets = {namespace(pid) for pid in owners} - {None, namespace(os.getpid())}
    for pid in (int(entry.name) for entry in Path("/proc").glob("[0-9]*")):
        if pid not in owners and namespace(pid) in targets:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
