"""The agent's process: its socket, its folder of records and its shutdown."""

import fcntl
import grp
import json
import logging
import os
import shutil
import signal
import socket
import stat
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ppdc_controller.agent.agent import Agent
from ppdc_controller.agent.config import AgentConfig
from ppdc_controller.agent.requests import MAX_REQUEST, answer
from ppdc_controller.agent.running import digest
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.vnf.timeouts import stretched

log = logging.getLogger("ppdc")

_RECORDS = Path("/run/ppdc")  # root's alone, and emptied by a reboot as the instances are
_TOOLS = ("ip", "nft", "nsenter", "ovs-vsctl", "tc", "unshare")
_CLIENT_SECONDS = 10


def serve(path: Path, config: AgentConfig, group: str | None) -> None:
    """Answers until a signal comes, then removes the instances and the socket."""
    _check_machine(config)
    gid = _group_id(group)
    stopping = threading.Event()
    with ExitStack() as stack:
        listener = stack.enter_context(socket.socket(socket.AF_UNIX))

        def stop(*_: object) -> None:
            stopping.set()
            with suppress(OSError):
                listener.shutdown(socket.SHUT_RD)

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, stop)
        try:
            folder = stack.enter_context(_claimed(path))
            _bind(listener, path, gid)
            stack.callback(path.unlink, missing_ok=True)
        except OSError as error:
            raise InputError(f"cannot listen at {path}: {error}") from None
        agent = Agent(folder, config)
        stack.callback(agent.close)
        log.info("the agent listens at %s; its records are in %s", path, folder)
        listener.settimeout(0.5)  # a signal that reaches another thread does not wake this one
        while not stopping.is_set():
            try:
                link, _ = listener.accept()
            except TimeoutError:
                continue
            except OSError:  # stopping, or out of descriptors until some client leaves
                time.sleep(0.01)
                continue
            threading.Thread(target=_serve_client, args=(agent, link), daemon=True).start()


def _serve_client(agent: Agent, link: socket.socket) -> None:
    with suppress(OSError), link, link.makefile("rb") as incoming:
        link.settimeout(stretched(_CLIENT_SECONDS))
        if line := incoming.readline(MAX_REQUEST + 1):
            link.sendall(json.dumps(answer(agent, line)).encode() + b"\n")


def _check_machine(config: AgentConfig) -> None:
    if sys.platform != "linux" or os.geteuid() != 0:
        raise UnavailableError("the agent needs root on Linux, to create namespaces: use sudo")
    if missing := [tool for tool in _TOOLS if not shutil.which(tool)]:
        raise UnavailableError(f"the agent needs {', '.join(missing)}: scripts/setup installs them")
    for name, program in config.programs.items():
        for command in (
            program.run,
            program.save,
            program.restore,
            program.accept,
            program.connections,
        ):
            if command and not shutil.which(command[0]):
                raise InputError(f"programs.{name}: {command[0]!r} is not an executable")


def _group_id(group: str | None) -> int:
    try:
        return -1 if group is None else grp.getgrnam(group).gr_gid
    except KeyError:
        raise InputError(f"there is no group {group!r}") from None


@contextmanager
def _claimed(path: Path) -> Iterator[Path]:
    """The folder of this socket's records, which one agent holds at a time."""
    _RECORDS.mkdir(0o700, exist_ok=True)
    folder = _RECORDS / digest(os.path.realpath(path))
    folder.mkdir(exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise UnavailableError(f"another agent is running at {path}") from None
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
