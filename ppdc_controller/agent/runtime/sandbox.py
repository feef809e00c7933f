"""An instance's namespaces: the process that holds them, and the two veth pairs that lead in."""

import os
import select
import signal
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
_OWN_PIDS = ("--pid", "--fork", "--kill-child")
_OWN_MOUNTS = ("--mount", "--propagation=slave")
# Waits for the wiring, and gives up if the agent dies first.
_GATE = 'echo; read -r go && (exec "$@" 9<&- >&2); exit'
# An outer network namespace has no process in it. It lasts as long as `unshare` holds it open.
_OUTER = ("unshare", "--net", "sh", "-c", 'exec "$@" 9</proc/self/ns/net', "ppdc-outer")
TOWARD_PROGRAM = {port: f"to_{port}" for port in INSIDE}  # the outer namespace's other interfaces
_LARGEST_MTU = 65535
# Linux reports carrier up to a second late on a veth whose two ends have the same index.
FIRST_INDEX = 2**30


def start_time(pid: int) -> str:
    """A process's start time, which tells it from a later one with the same pid."""
    try:
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[19].decode()
    except OSError:
        return ""


def _oldest_child(parent: int) -> int | None:
    children = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            fields = stat.read_bytes().rpartition(b")")[2].split()
            if int(fields[1]) == parent:
                children.append((int(fields[19]), int(stat.parent.name)))
    return min(children)[1] if children else None


def _disable_ipv6(interface: str) -> None:
    with suppress(FileNotFoundError):  # a kernel without IPv6
        sysctl(f"ipv6/conf/{interface}/disable_ipv6", 1)


def _veth(port: str, namespace: int | str, peer: str, peer_namespace: int | str) -> str:
    return (
        f"link add name {port} index {FIRST_INDEX + INSIDE.index(port)} netns {namespace} up "
        f"type veth peer name {peer} netns {peer_namespace}"
    )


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
        own_proc: bool = False,
        own_pids: bool = True,
        outer: bool = False,
    ) -> "Sandbox":
        """The program's parent is a shell. Without `own_pids` that is the sandbox's process."""
        unshare = ["unshare", "--net", *_OWN_PIDS * own_pids]
        unshare += [*_OWN_MOUNTS * (own_mounts or own_proc), *["--mount-proc"] * own_proc]
        gate = f"exec 9<&-; {_GATE}" if own_pids else _GATE
        with log.open("ab") as output:
            child = subprocess.Popen(
                [*_OUTER * outer, *unshare, "sh", "-c", gate, "ppdc-vnf", *program],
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

    def wire(self, outside: Sequence[str], *, outer: bool = False) -> None:
        """Creates the veth pairs. Nothing passes until the VNF joins their inner ends.

        With an outer namespace they end there, and two more pairs lead on.
        """
        with self.entered():
            _disable_ipv6("default")
        if outer:
            self._wire_through_outer(outside)
        else:
            ends = zip(INSIDE, outside, strict=True)
            batch("ip", [_veth(port, self.pid, name, os.getpid()) for port, name in ends])
        for name in outside:
            _disable_ipv6(name)
            # The kernel datapath passes on 64 kB packets with unfinished checksums. A monitor
            # would count each as one, and a copy that is sent again would be refused as corrupt.
            disable_offloads(name)
        batch("ip", [f"link set {name} arp off up" for name in outside])

    def _wire_through_outer(self, outside: Sequence[str]) -> None:
        """Its interfaces take any frame, so they need not follow the fabric's MTU."""
        lines, here = [], "/proc/self/ns/net"
        for port, name in zip(INSIDE, outside, strict=True):
            lines += [
                _veth(port, here, name, os.getpid()),
                _veth(port, self.pid, TOWARD_PROGRAM[port], here),
                *(f"link set {end} mtu {_LARGEST_MTU} up" for end in (port, TOWARD_PROGRAM[port])),
            ]
        with self.entered(outer=True):
            _disable_ipv6("default")
            batch("ip", lines)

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
    def entered(self, *, outer: bool = False) -> Iterator[None]:
        """Programs, sockets and sysctls within the block are the instance's."""
        if self.ended():
            raise UnavailableError("the instance is dead")
        with namespace_of(self.pid, "fd/9" if outer else "ns/net"):
            yield

    def waiting(self) -> list[int]:
        """Its processes before `release`."""
        return list(filter(None, (self.pid, _oldest_child(self.pid))))

    def terminate(self, grace: float, *, own_pids: bool = True) -> None:
        """Sends SIGTERM to the program, and gives it that long to end."""
        shell = _oldest_child(self.pid) if own_pids else self.pid
        if not shell or not (program := _oldest_child(shell)) or self.ended():
            return
        with suppress(ProcessLookupError), open_process(program) as process:
            kill_process(process, signal.SIGTERM)
        self.ended(grace)

    def kill(self) -> None:
        with suppress(ProcessLookupError):
            kill_process(self.handle)
        self.ended(stretched(5))
