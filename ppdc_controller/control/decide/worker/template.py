"""A copy of the controller from before it had threads, which forks workers and clears them away.

A fork of it has the planner loaded, so a worker is ready in milliseconds. The template runs no
users' code, so it always sees the controller's socket close, be that by an exit, SIGKILL or exec.

Each worker has two sockets. Jobs and answers go over one. On the other, the *report* socket, the
controller gets the worker's last stack and exit status; a byte sent there asks for the stack, and
closing it ends the worker.
"""

import contextlib
import gc
import os
import select
import signal
import socket
import sys
import traceback
from collections.abc import Callable
from typing import NoReturn

from ppdc_controller.control import green
from ppdc_controller.control.decide.worker import serve

_running: list[tuple[int, socket.socket]] = []  # one at most: its id, and where it takes orders


def start() -> socket.socket:
    """Does nothing if it runs. The earlier this is called, the less memory the template keeps."""
    if not _running:
        ours, theirs = green.blocking_socket.socketpair()
        with theirs:
            if not (pid := os.fork()):
                _run_child(lambda: _Template(theirs).run())
        _running.append((pid, ours))
    return _running[0][1]


def stop() -> None:
    """Ends the workers too. Call it before an exec, or the template would stay as a zombie."""
    if _running:
        pid, orders = _running.pop()
        orders.close()
        with contextlib.suppress(ChildProcessError):
            green.blocking_os.waitpid(pid, 0)


def fork_worker(jobs: int, report: int) -> None:
    """Takes the worker's ends of its sockets."""
    try:
        socket.send_fds(start(), [b"!"], [jobs, report])
    except ConnectionError:  # somebody killed the template
        stop()
        socket.send_fds(start(), [b"!"], [jobs, report])


def _run_child(work: Callable[[], None]) -> NoReturn:
    """A child must never return into the code that its parent was running."""
    leave = os._exit
    try:
        work()
    except BaseException:
        traceback.print_exc()
        leave(1)
    leave(0)


class _Template:
    def __init__(self, orders: socket.socket) -> None:
        os.setsid()  # Ctrl-C is for the controller
        gc.freeze()  # a collection would write to the pages that are shared with the controller
        green.leave_loop()
        signal.set_wakeup_fd(-1)
        for number in signal.SIGTERM, signal.SIGALRM:
            signal.signal(number, signal.SIG_DFL)
        for number in signal.SIGHUP, signal.SIGINT:  # they may be sent by the command's name
            signal.signal(number, signal.SIG_IGN)
        _drop_files(keep={2, orders.fileno()})
        serve.set_name("ppdc-template")
        self._orders = orders
        # By process id: its sockets, and the file that gets its stack.
        self._workers: dict[int, tuple[socket.socket, socket.socket, int]] = {}
        self._woken, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        signal.set_wakeup_fd(self._waker.fileno())
        signal.signal(signal.SIGCHLD, lambda *_: None)

    def run(self) -> None:
        try:
            while self._step():
                pass
        finally:
            for pid in list(self._workers):
                self._end(pid)

    def _step(self) -> bool:
        poll = select.poll()
        for each in self._orders, self._woken, *(own[1] for own in self._workers.values()):
            poll.register(each, select.POLLIN)
        ready = dict(poll.poll())
        if self._woken.fileno() in ready:
            self._woken.recv(4096)
        for pid, (_, report, _) in list(self._workers.items()):
            if os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                self._end(pid)
            elif report.fileno() in ready:
                if _asks_for_stack(report):
                    os.kill(pid, serve.SHOW_STACK)
                else:
                    self._end(pid)
        if self._orders.fileno() in ready:
            order, files, *_ = socket.recv_fds(self._orders, 1, 2)
            if not order:
                return False
            self._fork(*(socket.socket(fileno=each) for each in files))
        return True

    def _fork(self, jobs: socket.socket, report: socket.socket) -> None:
        def work() -> None:
            os.setpgid(0, 0)
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            _drop_files(keep={2, jobs.fileno(), stack})
            serve.serve(jobs, stack, template)

        # faulthandler writes word by word, so a deep stack would fill a socket and block.
        template, stack = os.getpid(), os.memfd_create("stack")
        for each in jobs, report:
            each.setblocking(True)
            each.set_inheritable(False)
        try:
            pid = os.fork()
        except OSError:  # the controller sees the sockets close, and tries again later
            jobs.close()
            report.close()
            os.close(stack)
            return
        if not pid:
            _run_child(work)
        self._workers[pid] = jobs, report, stack

    def _end(self, pid: int) -> None:
        """With the processes that it started."""
        jobs, report, stack = self._workers.pop(pid)
        for kill in os.kill, os.killpg:
            with contextlib.suppress(OSError):
                kill(pid, signal.SIGKILL)
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        last_words = os.pread(stack, 2**16, 0) + f"\nexit {status}\n".encode()
        os.close(stack)
        with contextlib.suppress(OSError):
            report.send(last_words, socket.MSG_DONTWAIT)
        for each in jobs, report:
            with each, contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)  # a child that left the group has copies


def _asks_for_stack(report: socket.socket) -> bool:
    try:
        return bool(report.recv(1))
    except ConnectionError:
        return False


def _drop_files(keep: set[int]) -> None:
    """Puts /dev/null in their place, as the objects that own these numbers may still close them."""
    null = os.open(os.devnull, os.O_RDWR)
    for number in set(map(int, os.listdir("/dev/fd"))) - keep - {null}:
        os.dup2(null, number, inheritable=number < 3)
    os.dup2(2, 1)  # what users print goes where the log goes
    sys.stdout = sys.stderr = open(  # noqa: SIM115
        2, "w", buffering=1, errors="backslashreplace", closefd=False
    )
