"""Adds to a recording, whatever has happened to the file since the last time."""

import errno
import os
import stat
from collections.abc import Mapping
from pathlib import Path

from ppdc_controller.formats.recording.lines import FORMAT, start_line

_HEAD = 4096


class RecordingFile:
    def __init__(self, path: Path, started: float) -> None:
        self.path, self._start = path, start_line(started)
        self._left: tuple[int, int] | None = None  # the inode and the size, after the last write
        self._written: Mapping[str, str] = {}

    def append(self, context: Mapping[str, str], text: str) -> None:
        """Writes `text` after those lines of `context` that have changed. Raises OSError.

        The file is opened each time, so it may be rotated. If it is not as it was left, the new
        part stands by itself: it begins on a line of its own, with a start line.
        """
        left, self._left = self._left, None
        flags = os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK
        with open(os.open(self.path, flags, 0o600), "r+b", buffering=0) as file:
            found, opening = os.fstat(file.fileno()), ""
            if left != (found.st_ino, found.st_size):
                opening, self._written = self._start, {}
                if stat.S_ISREG(found.st_mode) and found.st_size:
                    self._require_recording(os.pread(file.fileno(), _HEAD, 0))
                    if os.pread(file.fileno(), 1, found.st_size - 1) != b"\n":
                        opening = "\n" + opening
            changed = [each for kind, each in context.items() if self._written.get(kind) != each]
            data = "".join([opening, *changed, text]).encode()
            rest = memoryview(data)
            while rest:
                rest = rest[os.write(file.fileno(), rest) :]
        self._left = found.st_ino, found.st_size + len(data)
        self._written = {**self._written, **context}

    def _require_recording(self, head: bytes) -> None:
        """A crash may have left only the beginning of a start line, or zeros."""
        pieces = head.replace(b"\0", b"").split(b"\n")
        is_stump = all(self._start.encode().startswith(piece) for piece in pieces)
        if not (is_stump or (head.lstrip(b"\0").startswith(b"{") and FORMAT.encode() in head)):
            raise OSError(errno.EEXIST, "the file is not a recording, and is left as it is")
