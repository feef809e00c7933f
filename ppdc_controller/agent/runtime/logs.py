"""An instance's log: the file that its program writes to, of which only the end is kept."""

import ctypes
import os
from pathlib import Path

from ppdc_controller.vnf.protocol import LOG_BYTES

_LIBC = ctypes.CDLL(None, use_errno=True)
_PUNCH_HOLE = 3  # and keep the size


def tail(path: Path) -> str:
    try:
        with path.open("rb") as log:
            start = log.seek(max(0, log.seek(0, os.SEEK_END) - LOG_BYTES))
            data = log.read(LOG_BYTES)
    except FileNotFoundError:  # the instance is half made
        return ""
    if start:
        data = data.partition(b"\n")[2] or data
    return data.decode(errors="backslashreplace")


def trim(path: Path) -> None:
    """Frees all but the end. A hole, unlike a rotation, loses no line that is being written."""
    try:
        status = path.stat()
    except FileNotFoundError:  # somebody has deleted it
        return
    if status.st_blocks * 512 <= 4 * LOG_BYTES or status.st_size <= 2 * LOG_BYTES:
        return
    with path.open("r+b") as log:
        span = ctypes.c_int64(0), ctypes.c_int64(status.st_size - 2 * LOG_BYTES)
        fallocate = getattr(_LIBC, "fallocate64", None) or _LIBC.fallocate
        if fallocate(log.fileno(), _PUNCH_HOLE, *span):  # this file system has no holes
            log.truncate(0)
