"""Running programs, entering network namespaces and writing files."""

import ctypes
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ppdc_controller.model.errors import UnavailableError

CLONE_NEWNET = 0x40000000
_LONGEST_CAUSE = 200
_LIBC = ctypes.CDLL(None, use_errno=True)


def run(*command: str, stdin: str = "", check: bool = True) -> str:
    """Run a program, out of reach of the terminal's Ctrl-C, and return its output."""
    done = subprocess.run(
        command, input=stdin, capture_output=True, text=True, start_new_session=True, check=False
    )
    if check and done.returncode:
        cause = first_cause(done.stderr or done.stdout) or f"exit status {done.returncode}"
        raise UnavailableError(f"{command[0]} failed: {cause}")
    return done.stdout


def first_cause(output: str) -> str:
    """A tool's complaint in one line. Its later errors mostly follow from the first."""
    lines = [" ".join(line.split()) for line in output.splitlines() if line.strip()]
    cause = next((line for line in lines if not line.lower().startswith("warning")), "")
    # nft gives a position, then quotes the rule and underlines the part that it refused.
    if found := re.search(r"^\S+ Error: (.*)\n(.*)\n[ \t~]*\^", output, re.MULTILINE):
        cause = f"{found[1]}, in `{' '.join(found[2].split())}`"
    return cause if len(cause) <= _LONGEST_CAUSE else f"{cause[:_LONGEST_CAUSE]}..."


@contextmanager
def namespace_of(pid: int) -> Iterator[None]:
    """Put this thread in a process's network namespace. Sockets opened there stay there."""

    def enter(descriptor: int) -> None:
        if _LIBC.setns(descriptor, CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), f"cannot change network namespace (process {pid})")

    with open("/proc/thread-self/ns/net") as home, open(f"/proc/{pid}/ns/net") as away:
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
