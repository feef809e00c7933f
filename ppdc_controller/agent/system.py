"""Runs programs, sets up interfaces and enters namespaces."""

import ctypes
import fcntl
import os
import re
import socket
import struct
import subprocess
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.text import one_line

CLONE_NEWNET = 0x40000000
_LONGEST_CAUSE = 200
_LIBC = ctypes.CDLL(None, use_errno=True)
_SIOCETHTOOL, _SET_TX_CHECKSUM = 0x8946, 0x17

exists = os.path.exists


def run(*command: str, stdin: str = "", check: bool = True) -> str:
    """Run a program, out of reach of the terminal's Ctrl-C, and return its output."""
    done = subprocess.run(
        command, input=stdin, capture_output=True, text=True, start_new_session=True, check=False
    )
    if check and done.returncode:
        cause = first_cause(done.stderr or done.stdout) or f"exit status {done.returncode}"
        raise UnavailableError(f"{command[0]} failed: {cause}")
    return done.stdout


def how_to_install(packages: Iterable[str]) -> str:
    return f"on Debian or Ubuntu, run `sudo apt-get install {' '.join(sorted(set(packages)))}`"


def batch(tool: str, lines: Sequence[str], *, check: bool = True) -> None:
    """Runs many `ip` or `tc` commands in one process."""
    run(tool, "-force", "-batch", "-", stdin="\n".join(lines) + "\n", check=check)


def sysctl(name: str, value: int) -> None:
    Path("/proc/sys/net", name).write_text(str(value))


def disable_offloads(interface: str) -> None:
    """Makes Linux segment what it sends there, and finish the checksums.

    This is `ethtool -K INTERFACE tx off` without the time that starting a program adds to a move.
    """
    setting = ctypes.create_string_buffer(struct.pack("II", _SET_TX_CHECKSUM, 0))
    request = struct.pack("16sP16x", interface.encode(), ctypes.addressof(setting))
    with socket.socket(type=socket.SOCK_DGRAM) as handle:
        fcntl.ioctl(handle, _SIOCETHTOOL, request)


def last_words(output: IO[bytes]) -> str:
    output.seek(max(0, output.seek(0, os.SEEK_END) - 300))
    return one_line(output.read(300).decode(errors="replace"))


def first_cause(output: str) -> str:
    """A tool's complaint in one line. Its later errors mostly follow from the first."""
    lines = [" ".join(line.split()) for line in output.splitlines() if line.strip()]
    cause = next((line for line in lines if not line.lower().startswith("warning")), "")
    # nft gives a position, then quotes the rule and underlines the part that it refused.
    if found := re.search(r"^\S+ Error: (.*)\n(.*)\n[ \t~]*\^", output, re.MULTILINE):
        cause = f"{found[1]}, in `{' '.join(found[2].split())}`"
    return cause if len(cause) <= _LONGEST_CAUSE else f"{cause[:_LONGEST_CAUSE]}..."


@contextmanager
def namespace_of(pid: int, entry: str = "ns/net") -> Iterator[None]:
    """Put this thread in a process's network namespace. Sockets opened there stay there."""

    def enter(descriptor: int) -> None:
        if _LIBC.setns(descriptor, CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), f"cannot change network namespace (process {pid})")

    with open("/proc/thread-self/ns/net") as home, open(f"/proc/{pid}/{entry}") as away:
        try:
            enter(away.fileno())
            yield
        finally:
            enter(home.fileno())


def replace_file(path: Path, text: str) -> None:
    """A crash leaves the old text or the new."""
    draft = path.with_suffix(".new")
    draft.write_text(text)
    draft.replace(path)
