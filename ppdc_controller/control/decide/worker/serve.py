"""A worker's own side: it does one job after another, and leaves its stack if it is cut short."""

import contextlib
import ctypes
import faulthandler
import os
import pickle
import resource
import signal
import socket
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

LENGTH = struct.Struct("!Q")  # before each job and each answer
SHOW_STACK = signal.SIGUSR1

_PR_SET_PDEATHSIG, _PR_SET_NAME = 1, 15


def serve(jobs: socket.socket, stack: int, template: int) -> None:
    """A job is a function and its arguments. What it raises ends the worker."""
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != template:
        return
    set_name("ppdc-planner")
    with contextlib.suppress(OSError):  # if the machine runs out of memory, this goes first
        Path("/proc/self/oom_score_adj").write_text("1000")
    _show_stack_at_end(stack)
    own, incoming = os.getpid(), jobs.makefile("rb")
    with contextlib.suppress(ConnectionError):
        while header := incoming.read(LENGTH.size):
            work, args = pickle.loads(incoming.read(LENGTH.unpack(header)[0]))
            answer = pickle.dumps(work(*args))
            if os.getpid() != own:  # the job forked, and only one of the two may answer
                return
            jobs.sendall(LENGTH.pack(len(answer)) + answer)


def set_name(name: str) -> None:
    """As `ps -e` and `top` show it."""
    _prctl(_PR_SET_NAME, name.encode())


def limit_memory(more: float) -> None:
    """Beyond this many more bytes, an allocation fails with MemoryError."""
    with contextlib.suppress(FileNotFoundError):  # only Linux has it
        pages = int(Path("/proc/self/statm").read_text().split()[5])
        limit = pages * resource.getpagesize() + int(more)
        soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        if soft == resource.RLIM_INFINITY or limit < soft:
            resource.setrlimit(resource.RLIMIT_DATA, (limit, hard))


def _prctl(option: int, value: int | bytes) -> None:
    if prctl := getattr(ctypes.CDLL(None), "prctl", None):
        prctl(option, value, 0, 0, 0)


def _show_stack_at_end(stack: int) -> None:
    own = os.getpid()
    faulthandler.enable(stack)
    for number in SHOW_STACK, signal.SIGTERM:
        signal.signal(number, signal.SIG_DFL)
        faulthandler.register(number, stack, chain=True)

    def keep_quiet() -> None:
        faulthandler.disable()
        for number in SHOW_STACK, signal.SIGTERM:
            faulthandler.unregister(number)

    os.register_at_fork(after_in_child=keep_quiet)  # a child's stack would be taken for ours

    def showing(end: Callable[..., Any], is_fatal: Callable[..., bool]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            if os.getpid() == own and is_fatal(*args):
                faulthandler.dump_traceback(stack)
            return end(*args)

        return call

    def kills_us(pid: int, number: int) -> bool:
        return number == signal.SIGKILL and pid in (0, own, -own)

    # No handler sees these ways out.
    os._exit = showing(os._exit, lambda *_: True)
    os.kill, os.killpg = showing(os.kill, kills_us), showing(os.killpg, kills_us)
