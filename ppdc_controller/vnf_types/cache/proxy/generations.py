"""Invalidation. A resource's generation is in the key of its objects, so a new one hides them all.

That covers every variant, and a download that began earlier. The file holds two tables of a fixed
size: the proxy writes the first, and the agent adds to the second what other instances knew.
Resources that share a slot are invalidated together, which costs only a miss.
"""

import mmap
import time
import zlib
from array import array
from contextlib import suppress
from pathlib import Path

_FILE = "generations"
_SLOTS = 2**16
_TABLE_BYTES = 8 * _SLOTS


class Generations:
    def __init__(self, home: Path) -> None:
        with (home / _FILE).open("w+b") as file:
            file.write(bytes(2 * _TABLE_BYTES))  # now, as the file system may be full later
            file.flush()
            self._numbers = memoryview(mmap.mmap(file.fileno(), 0)).cast("Q")

    def of(self, resource: str) -> int:
        slot = _slot(resource)
        return max(self._numbers[slot], self._numbers[_SLOTS + slot])

    def advance(self, resource: str) -> None:
        """It goes by the clock, so that the later of two instances' invalidations wins."""
        self._numbers[_slot(resource)] = max(self.of(resource) + 1, time.time_ns())


def export_generations(home: Path) -> bytes:
    tables = bytes(2 * _TABLE_BYTES)
    with suppress(FileNotFoundError):  # an earlier release started the instance
        tables = (home / _FILE).read_bytes()
    return zlib.compress(_later(tables[:_TABLE_BYTES], tables[_TABLE_BYTES:]), 1)


def import_generations(home: Path, exported: bytes) -> None:
    with suppress(FileNotFoundError), (home / _FILE).open("r+b") as file:
        merged = _later(file.read()[_TABLE_BYTES:], zlib.decompress(exported))
        file.seek(_TABLE_BYTES)
        file.write(merged)


def _later(one: bytes, other: bytes) -> bytes:
    return array("Q", map(max, array("Q", one), array("Q", other))).tobytes()


def _slot(resource: str) -> int:
    return zlib.crc32(resource.encode()) % _SLOTS
