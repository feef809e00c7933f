"""An instance's namespaces: the process that holds them, and the two veth pairs that lead in."""

import os
import select
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ppdc_controller.agent.runtime.pidfd import kill_process, open_process
from ppdc_controller.agent.system import batch, disable_offloads, first_cause, namespace_of, sysctl
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.vnf_type import INSIDE
from ppdc_controller.vnf.timeouts import stretched

# With a PID namespace, every process in it is killed when `unshare` or the program ends.
_UNSHARE = ("unshare", "--net", "--pid", "--fork", "--kill-child")
# Waits for the wiring, and gives up if the agent dies first.
_GATE = 'echo; read -r go && "$@" >&2; exit'
# Linux reports carrier up to a second late on a veth whose two ends have the same index.
FIRST_INDEX = 2**30


def start_time(pid: int) -> str:
    """A process's start time, which tells it from a later one with the same pid."""
    try:
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[19].decode()
    except OSError:
        return ""


def _disable_ipv6(interface: str) -> None:
    with suppress(FileNotFoundError):  # a kernel without IPv6
        sysctl(f"ipv6/conf/{interface}/disable_ipv6", 1)


class Sandbox:
    def __init__(self, pid: int, child: "subprocess.Popen[bytes] | None" = None) -> None:
        self.pid, self._child = pid, child
        self.handle = open_process(pid)

    @classmethod
    def create(
        cls,
        program: Sequence[str],
        variables: Mapping[str, str],
        log: Path,
        *,
        own_mounts: bool = False,
    ) -> "Sandbox":
        mounts = ("--mount", "--propagation=slave") if own_mounts else ()
        with log.open("ab") as output:
            child = subprocess.Popen(
                [*_UNSHARE, *mounts, "sh", "-c", _GATE, "ppdc-vnf", *program],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=output,
                bufsize=0,
                env={**os.environ, **variables},
                start_new_session=True,
            )
        assert child.stdout
        with child.stdout:
            if not child.stdout.readline():
                child.wait()
                raise UnavailableError(f"cannot create a namespace: {first_cause(log.read_text())}")
        return cls(child.pid, child)

    def wire(self, outside: Sequence[str]) -> None:
        """Creates the veth pairs. Nothing passes until the VNF joins their inner ends."""
        with self.entered():
            _disable_ipv6("default")
        lines = [
            f"link add name {inner} index {FIRST_INDEX + n} netns {self.pid} up "
            f"type veth peer name {outer} netns {os.getpid()}"
            for n, (inner, outer) in enumerate(zip(INSIDE, outside, strict=True))
        ]
        batch("ip", lines)
        for name in outside:
            _disable_ipv6(name)
            # The kernel datapath passes on 64 kB packets with unfinished checksums. A monitor
            # would count each as one, and a copy that is sent again would be refused as corrupt.
            disable_offloads(name)
        batch("ip", [f"link set {name} arp off up" for name in outside])

    def release(self) -> None:
        """Lets the program run."""
        assert self._child and self._child.stdin
        with self._child.stdin as gate:
            gate.write(b"\n")

    def ended(self, timeout: float = 0) -> bool:
        poll = select.poll()
        poll.register(self.handle, select.POLLIN)
        if not poll.poll(timeout * 1000):
            return False
        if self._child:
            self._child.wait()
        return True

    @property
    def exit_status(self) -> int | None:
        """Once it has ended, and only for the agent that started it."""
        return self._child.returncode if self._child else None

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Programs, sockets and sysctls within the block are the instance's."""
        if self.ended():
            raise UnavailableError("the instance is dead")
        with namespace_of(self.pid):
            yield

    def kill(self) -> None:
        with suppress(ProcessLookupError):
            kill_process(self.handle)
        self.ended(stretched(5))
