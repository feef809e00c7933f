"""What two instances have told each other, so that an overrun need not repeat the table."""

import mmap

from ppdc_controller.vnf_types.conntrack.entries import summary

_SLOTS = 2**21  # 16 MB at most, as a page takes memory only once it is written


class Ledger:
    """A hash of the last news of each connection, in a table of fixed size.

    Connections that share a slot displace each other, and are then merely sent again.
    """

    def __init__(self) -> None:
        self._slots = memoryview(mmap.mmap(-1, 8 * _SLOTS, mmap.MAP_PRIVATE)).cast("q")

    def note(self, made: bytes) -> bool:
        """Takes a request that either instance sends, and says whether it is news."""
        if not (found := summary(made)):
            return True
        slot, digest = hash(found[0]) % _SLOTS, hash(found)
        is_news, self._slots[slot] = self._slots[slot] != digest, digest
        return is_news

    def may_know(self, connection: bytes) -> bool:
        return bool(self._slots[hash(connection) % _SLOTS])
