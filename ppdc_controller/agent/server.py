"""The agent's process: its sockets, its folder of records and its shutdown."""

import fcntl
import grp
import logging
import os
import select
import shutil
import signal
import socket
import ssl
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ppdc_controller.agent.agent import Agent
from ppdc_controller.agent.fence import Fence
from ppdc_controller.agent.programs import Programs
from ppdc_controller.agent.requests import MAX_REQUEST, respond
from ppdc_controller.agent.runtime.running import digest
from ppdc_controller.agent.system import how_to_install
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.vnf.timeouts import stretched
from ppdc_controller.vnf.transport import TLS, host_and_port, tls_context, why

log = logging.getLogger("ppdc")

_RECORDS = Path("/run/ppdc")  # root's alone, and emptied by a reboot as the instances are
_PACKAGES = {
    "ip": "iproute2",
    "nft": "nftables",
    "nsenter": "util-linux",
    "ovs-vsctl": "openvswitch-switch",
    "tc": "iproute2",
    "unshare": "util-linux",
}
_CLIENT_SECONDS, _HANDSHAKE_SECONDS = 10, 3
_MOVE_SECONDS = 15  # for a move to end before an agent that keeps its instances exits
_MAX_HANDSHAKES = 128  # so that strangers cannot use up the threads and descriptors


def serve(
    path: Path | None,
    programs: Programs,
    group: str | None,
    listen: str | None = None,
    tls: Path | None = None,
    keep_instances: bool = False,
) -> None:
    """Answers until a signal comes, then removes the socket, and the instances unless kept."""
    programs.check_all()
    _check_machine()
    gid = _group_id(group)
    calling = tls_context(tls, "agent") if tls else None
    answering = tls_context(tls, "agent", server=True) if tls else None
    where = _where(path, listen)
    with ExitStack() as stack:
        stop, stopping = map(stack.enter_context, socket.socketpair())
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda *_: None)
        stop.setblocking(False)
        signal.set_wakeup_fd(stop.fileno())  # whichever thread the signal reaches
        stack.callback(signal.set_wakeup_fd, -1)
        listeners = []
        try:
            folder = stack.enter_context(_claimed(_identity(path, listen), where))
            if listen:
                address = host_and_port(listen)
                family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
                server = socket.create_server(address, family=family, backlog=256)
                listeners.append(stack.enter_context(server))
            if path:
                listeners.append(stack.enter_context(socket.socket(socket.AF_UNIX)))
                _bind(listeners[-1], path, gid)
                stack.callback(path.unlink, missing_ok=True)
        except OSError as error:
            raise InputError(f"cannot listen at {where}: {error}") from None
        agent = Agent(folder, programs, calling)
        stack.callback(agent.leave_running if keep_instances else agent.close)
        clients = _Clients(agent, Fence(folder.with_suffix(".generation")), answering)
        log.info("the agent listens at %s; its records are in %s", where, folder)
        for listener in listeners:
            listener.setblocking(False)
            stack.callback(listener.close)  # before the instances go, so that no caller waits
        while clients.take_next(listeners, stopping):
            pass
        if keep_instances:
            _finish_moves(agent, lambda: clients.take_next(listeners, stopping, timeout=0.02))


def remove_instances(path: Path | None, listen: str | None) -> int:
    """Those that a stopped agent has left. Gives their number."""
    _check_machine()
    with _claimed(_identity(path, listen), _where(path, listen)) as folder:
        agent = Agent(folder, Programs(None), None)
        count = len(agent.describe().instances)
        agent.close()
        if left := sorted(each.name for each in folder.iterdir()):
            raise UnavailableError(f"{', '.join(left)} could not be removed whole; try again")
    return count


def _finish_moves(agent: Agent, answer: Callable[[], bool]) -> None:
    """A move that lost its mirror would break the connections that open before it is undone."""
    agent.refuse_starts()
    deadline = time.monotonic() + stretched(_MOVE_SECONDS)
    if agent.is_moving():
        log.info("stopping once the move under way has ended; a second signal stops at once")
    while agent.is_moving():
        if not answer() or time.monotonic() > deadline:
            log.warning("stopping in the middle of a move")
            return


class _Clients:
    def __init__(self, agent: Agent, fence: Fence, tls: ssl.SSLContext | None) -> None:
        self._agent, self._fence, self._tls = agent, fence, tls
        self._handshakes = threading.Semaphore(_MAX_HANDSHAKES)
        self._logged_at = 0.0

    def take_next(
        self, listeners: list[socket.socket], stopping: socket.socket, timeout: float | None = None
    ) -> bool:
        """False if a signal has come instead."""
        ready = select.select([stopping, *listeners], [], [], timeout)[0]
        if stopping in ready:
            stopping.recv(1)
            return False
        for listener in ready:
            try:
                self._take(*listener.accept())
            except OSError:  # out of descriptors until some client leaves
                time.sleep(0.01)
        return True

    def _take(self, link: socket.socket, caller: tuple[str, ...]) -> None:
        if link.family == socket.AF_UNIX:
            threading.Thread(target=self._serve, args=(link,), daemon=True).start()
        elif self._handshakes.acquire(blocking=False):
            threading.Thread(target=self._serve_tls, args=(link, caller[0]), daemon=True).start()
        else:
            link.close()

    def _serve_tls(self, link: socket.socket, caller: str) -> None:
        assert self._tls
        try:
            link.settimeout(stretched(_HANDSHAKE_SECONDS))
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link = self._tls.wrap_socket(link, server_side=True)
        except OSError as error:
            link.close()
            if time.monotonic() - self._logged_at > 1:
                self._logged_at = time.monotonic()
                log.warning("refused a caller at %s: %s", caller, why(error))
            return
        finally:
            self._handshakes.release()
        self._serve(link)

    def _serve(self, link: socket.socket) -> None:
        with suppress(OSError), ExitStack() as stack:
            stack.enter_context(link)
            link.settimeout(stretched(_CLIENT_SECONDS))
            with link.makefile("rb") as incoming:
                line = incoming.readline(MAX_REQUEST + 1)
            if line and respond(self._agent, self._fence, link, line):
                stack.pop_all()


def _where(path: Path | None, listen: str | None) -> str:
    return " and ".join(str(each) for each in (path, listen and TLS + listen) if each)


def _identity(path: Path | None, listen: str | None) -> str:
    """The same after a restart, and different for agents that share /run."""
    if path:
        return os.path.realpath(path)
    return f"{listen} {os.readlink('/proc/self/ns/net')} {os.environ.get('OVS_RUNDIR', '')}"


def _check_machine() -> None:
    if sys.platform != "linux" or os.geteuid() != 0:
        raise UnavailableError("the agent needs root on Linux, to create namespaces: use sudo")
    if missing := [tool for tool in _PACKAGES if not shutil.which(tool)]:
        cure = how_to_install(_PACKAGES[tool] for tool in missing)
        raise UnavailableError(f"the agent needs {', '.join(missing)}: {cure}")


def _group_id(group: str | None) -> int:
    try:
        return -1 if group is None else grp.getgrnam(group).gr_gid
    except KeyError:
        raise InputError(f"there is no group {group!r}") from None


@contextmanager
def _claimed(identity: str, where: str) -> Iterator[Path]:
    """The folder of this agent's records, which one agent holds at a time."""
    _RECORDS.mkdir(0o700, exist_ok=True)
    folder = _RECORDS / digest(identity)
    folder.mkdir(exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise UnavailableError(f"another agent is running at {where}") from None
    try:
        yield folder
    finally:
        with suppress(OSError):  # what could not be removed stays on record
            folder.rmdir()
        os.close(descriptor)


def _bind(listener: socket.socket, path: Path, gid: int) -> None:
    if os.path.lexists(path):
        if not stat.S_ISSOCK(path.lstat().st_mode):
            raise InputError(f"{path} exists and is not a socket")
        with socket.socket(socket.AF_UNIX) as caller, suppress(ConnectionRefusedError):
            caller.settimeout(2)
            caller.connect(str(path))
            raise UnavailableError(f"another program listens at {path}")
        path.unlink()
    mask = os.umask(0o022)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        os.umask(0o117)
        listener.bind(str(path))
    finally:
        os.umask(mask)
    os.chown(path, -1, gid, follow_symlinks=False)
    listener.listen(256)
