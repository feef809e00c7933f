"""Concurrency. Green threads switch only while they wait, so shared state needs no locks."""

import contextlib
import ctypes
import gc
import logging
import signal
import socket
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias, TypeVar, cast

import eventlet
from eventlet import event, greenio, hubs, patcher, tpool
from eventlet.green import threading

from ppdc_controller.control.alarms import RECURRING, AlarmKind

_BUG = AlarmKind(
    "internal_error",
    "please report it with the traceback in the log",
    level=logging.ERROR,
    lasts=RECURRING,
)

T = TypeVar("T")

_BEAT = 0.1
_M_ARENA_MAX = -8

Event, Lock, Semaphore = threading.Event, threading.Lock, threading.Semaphore
OneShot: TypeAlias = event.Event  # for one use, and far cheaper to wait for
Thread: TypeAlias = eventlet.greenthread.GreenThread
sleep = eventlet.sleep
blocking_os, blocking_socket = patcher.original("os"), patcher.original("socket")

tpool.QUIET = True
_turn = Lock()


def report_bug(where: str, error: BaseException) -> None:
    """For an exception that nothing expected."""
    _BUG.set(where, f"internal error in {where}: {error!r}", error=error)


def spawn(work: Callable[..., Any], *args: Any) -> Thread:
    def reporting() -> Any:
        try:
            return work(*args)
        except Exception as error:
            report_bug(_name(work), error)
            raise  # for whoever waits for the result

    return eventlet.spawn(reporting)


def soon(step: Callable[[], object]) -> None:
    """Runs `step`, which must not wait, once the running thread does."""
    hubs.get_hub().schedule_call_global(0, step)


def doze(seconds: float, beat: float = _BEAT) -> None:
    sleep(on_the_beat(seconds, beat))


def on_the_beat(seconds: float, beat: float = _BEAT) -> float:
    """About that long, but ending when other pauses do: waking costs more than most jobs."""
    now = time.monotonic()
    pause = round((now + seconds) / beat) * beat - now
    return pause if pause > seconds / 2 else pause + beat


def _name(work: Callable[..., Any]) -> str:
    return str(getattr(work, "__qualname__", work)).split(".<locals>")[0]


def off_loop(work: Callable[..., T], *args: Any) -> T:
    """Runs pure, slow work in a native thread, so that switches and clients are still answered."""
    return cast(T, tpool.execute(work, *args))


@contextlib.contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """Raises TimeoutError in whatever is waiting when the time is up."""
    with eventlet.Timeout(seconds, TimeoutError()):
        yield


def socket_to_child() -> tuple[socket.socket, socket.socket]:
    """A connected pair: a green end, and a blocking one for another process."""
    ours, theirs = blocking_socket.socketpair()
    return greenio.GreenSocket(ours), theirs


def is_readable(link: socket.socket) -> bool:
    select = patcher.original("select")
    poll = select.poll()
    poll.register(link, select.POLLIN)
    return bool(poll.poll(0))


def leave_loop() -> None:
    """For a forked child: makes the standard library block again.

    A green `sleep` there would run the parent's green threads, on the parent's own epoll.
    """
    for name in "os", "time", "select", "selectors", "socket", "ssl", "subprocess":
        if (green := sys.modules.get(f"eventlet.green.{name}")) and name in sys.modules:
            blocking = vars(patcher.original(name))
            changed = {*green.__patched__, *getattr(green, "__deleted__", ())} & blocking.keys()
            vars(sys.modules[name]).update({each: blocking[each] for each in changed})
    hubs.use_hub()  # a new one, for modules that have kept a green function


def tune_interpreter() -> None:
    """The loop gives up the interpreter at every read and write, and must get it back soon."""
    sys.setswitchinterval(0.0001)
    # A collection stops every thread, so the young ones stay small and the full ones rare.
    gc.freeze()
    gc.set_threshold(1000, 2, 10_000)
    # Otherwise glibc gives each native thread a heap, which keeps the most that it ever needed.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)


def wait_for(condition: Callable[[], bool]) -> None:
    while not condition():
        sleep(0.02)


def take_turn() -> None:
    """Call before some milliseconds of work. Callers go one at a time, with I/O in between."""
    with _turn:
        sleep(0.001)


def each(step: Callable[[T], object], items: Iterable[T], at_once: int = 8) -> None:
    """Runs `step` on several items at a time, and returns when all are done."""
    if items := list(items):
        list(eventlet.GreenPool(at_once).imap(step, items))


def every(step: Callable[[], object], pause: Callable[[], object]) -> None:
    """Repeats `step` in the background; a bug in one round does not end the next."""

    def loop() -> None:
        while True:
            pause()
            try:
                step()
            except Exception as error:
                report_bug(_name(step), error)
                sleep(1)

    spawn(loop)


def on_signal(number: int, step: Callable[[], object]) -> None:
    """A handler interrupts any green thread at any line, so it only leaves a note."""
    notes: list[int] = []
    signal.signal(number, lambda *_: notes.append(number))

    def wait() -> None:
        while not notes:
            doze(2 * _BEAT)
        notes.clear()

    every(step, wait)


class TimeoutClock:
    """A clock that runs at a tenth of its speed while this process is behind with its work.

    Timeouts run on it, so that our own backlog is never taken for a switch's or a link's silence.
    """

    def __init__(self) -> None:
        self.now = 0.0
        self.is_behind = False

    def start(self, backlog: Callable[[], int]) -> None:
        def tick() -> None:
            started = time.monotonic()
            doze(_BEAT)
            passed = min(time.monotonic() - started, 1.5 * _BEAT)
            self.is_behind = backlog() > 32
            self.now += passed / 10 if self.is_behind else passed

        every(tick, lambda: None)


clock = TimeoutClock()
