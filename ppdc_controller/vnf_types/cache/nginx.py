"""A cache's proxy and nginx, in a file system of their own that ends with the instance."""

import grp
import json
import os
import pwd
import re
import shutil
import signal
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from ppdc_controller.agent.runtime.process import Runtime
from ppdc_controller.agent.runtime.sandbox import Sandbox
from ppdc_controller.agent.system import exists, how_to_install, last_words, replace_file, run
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.timeouts import stretched
from ppdc_controller.vnf_types import stack
from ppdc_controller.vnf_types.cache.keys import Cache
from ppdc_controller.vnf_types.cache.nginx_config import configuration, file_system_size
from ppdc_controller.vnf_types.cache.proxy.server import ACCEPT, FINISH, SETTINGS

IPV6 = "/proc/sys/net/ipv6"  # absent if the kernel was built or booted without it
_MOUNT_OPTIONS = "mode=711,nodev,nosuid,noexec,strictatime"  # eviction goes by access time
_START_SECONDS = 6
# Without site-packages and the environment, it starts in a fraction of the time and memory.
_START_PROXY = (
    "import sys; sys.path.append(sys.argv[1]); "
    "from ppdc_controller.vnf_types.cache.proxy.server import main; main()"
)
_PROXY = re.compile(b"[^\0]*\0-ISc\0")
_LOADER = re.compile(b"nginx: cache loader")


def find_nginx() -> str:
    """scripts/setup puts it beside Python, which is not on the PATH that sudo sets."""
    folders = (os.path.dirname(sys.executable), os.environ.get("PATH", ""), "/usr/sbin")
    if not (path := shutil.which("nginx", path=":".join(filter(None, folders)))):
        raise UnavailableError(f"a cache needs nginx: {how_to_install(['nginx-light'])}")
    return os.path.abspath(path)


class Nginx(Runtime):
    own_mounts = True

    @property
    def cache(self) -> Cache:
        cache = self.record.vnf.behaviour
        assert isinstance(cache, Cache)
        return cache

    def home(self, sandbox: Sandbox) -> Path:
        """The instance's file system, as the agent reaches it. Only root writes at its top."""
        return Path(f"/proc/{sandbox.pid}/root{self.folder.resolve()}/own")

    def command(self) -> Sequence[str]:
        find_nginx()  # so that nothing is built without it
        # With relative paths the workers need no access to the agent's folders.
        home = str(self.folder.resolve() / "own")
        packages = str(Path(__file__).parents[3])
        return ("env", "-C", home, sys.executable, "-ISc", _START_PROXY, packages)

    def launch(self, sandbox: Sandbox) -> None:
        (own := self.folder.resolve() / "own").mkdir()
        options = f"size={file_system_size(self.cache)},{_MOUNT_OPTIONS}"
        mount = ("mount", "-n", "-t", "tmpfs", "-o", options, "ppdc-cache", str(own))
        run("nsenter", "--mount", f"--target={sandbox.pid}", *mount)
        self._configure(sandbox)
        sandbox.release()
        self._end_loader(sandbox)

    def accept(self, sandbox: Sandbox, accept: bool) -> None:
        if accept:
            _signal(_processes(sandbox, _PROXY), ACCEPT)
        with sandbox.entered():
            stack.set_group(stack.ACCEPTING_GROUP if accept else stack.FINISHING_GROUP)
        if not accept:
            _signal(_processes(sandbox, _PROXY), FINISH)

    def reset_connections(self, sandbox: Sandbox) -> None:
        clients = " or ".join(f"sport = :{port}" for port in self.cache.http_ports)
        stack.reset_connections(sandbox, clients)

    def connections(self, sandbox: Sandbox) -> int:
        return sum(row.is_connection for row in stack.sockets(sandbox, "tcp"))

    def _configure(self, sandbox: Sandbox) -> None:
        home, account = self.home(sandbox), _worker_account()
        user = f"{account.pw_name} {grp.getgrgid(account.pw_gid).gr_name}"
        replace_file(home / "nginx.conf", configuration(self.cache, user))
        settings = {
            "nginx": [find_nginx(), "-p", "./", "-c", "nginx.conf"],
            "addresses": ["0.0.0.0", "::"][: 1 + exists(IPV6)],
            "ports": sorted(set(self.cache.http_ports)),
            "storage": int(self.cache.storage),
            "uid": account.pw_uid,
            "gid": account.pw_gid,
        }
        replace_file(home / SETTINGS, json.dumps(settings))

    def _end_loader(self, sandbox: Sandbox) -> None:
        """Waits for nginx's cache loader, which starts after the workers, and ends it.

        Until the loader has indexed the store, nginx looks there for every object that it does
        not know. Afterwards it would overlook those that a move brings.
        """
        self._wait(sandbox, lambda: _signal(_processes(sandbox, _LOADER), signal.SIGTERM))
        self._wait(sandbox, lambda: not _signal(_processes(sandbox, _LOADER), signal.SIGTERM))

    def _wait(self, sandbox: Sandbox, done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + stretched(_START_SECONDS)
        while not done():
            if sandbox.ended(stretched(0.005)) or time.monotonic() > deadline:
                with (self.folder / "log").open("rb") as output:
                    raise UnavailableError(f"nginx did not start: {last_words(output)}")


def _worker_account() -> pwd.struct_passwd:
    """nobody, except in a user namespace that has no such user."""
    with suppress(KeyError, FileNotFoundError):
        nobody = pwd.getpwnam("nobody")
        for line in Path("/proc/self/uid_map").read_text().splitlines():
            first, _, count = map(int, line.split())
            if first <= nobody.pw_uid < first + count:
                return nobody
    return pwd.getpwuid(0)


def _processes(sandbox: Sandbox, title: re.Pattern[bytes]) -> set[int]:
    """Those in the instance's own PID namespace that have the title."""
    found = set()
    with suppress(FileNotFoundError):  # the instance is dead
        namespace = os.readlink(f"/proc/{sandbox.pid}/ns/pid_for_children")
        for pid in filter(str.isdigit, os.listdir("/proc")):
            with suppress(OSError):  # this one has ended
                inside = os.readlink(f"/proc/{pid}/ns/pid") == namespace
                if inside and title.match(Path(f"/proc/{pid}/cmdline").read_bytes()):
                    found.add(int(pid))
    return found


def _signal(processes: set[int], number: int) -> bool:
    """Says whether there were any."""
    for pid in processes:
        with suppress(ProcessLookupError):
            os.kill(pid, number)
    return bool(processes)
