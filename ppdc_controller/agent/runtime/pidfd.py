"""Handles to processes, which stay true when a pid is reused.

These are plain system calls, because conda builds Python without `os.pidfd_open` and its like.
"""

import ctypes
import errno
import io
import os
import signal

_SEND_SIGNAL, _OPEN, _GET_FD = 424, 434, 438  # the same on x86, Arm, POWER and RISC-V
_LIBC = ctypes.CDLL(None, use_errno=True)


def _call(*arguments: int) -> int:
    result: int = _LIBC.syscall(*map(ctypes.c_long, arguments))
    if result < 0:
        raise OSError(error := ctypes.get_errno(), os.strerror(error))
    return result


def open_process(pid: int) -> io.FileIO:
    """The handle becomes readable once the process has ended."""
    try:
        return io.FileIO(_call(_OPEN, pid, 0))
    except OSError as error:
        # Linux 6.1 says this of an ended process whose pid still names its children's group.
        if error.errno == errno.EINVAL:
            raise ProcessLookupError(errno.ESRCH, os.strerror(errno.ESRCH)) from error
        raise


def kill_process(process: io.FileIO, number: int = signal.SIGKILL) -> None:
    _call(_SEND_SIGNAL, process.fileno(), number, 0, 0)


def copy_descriptor(process: io.FileIO, number: int) -> int:
    return _call(_GET_FD, process.fileno(), number, 0)
