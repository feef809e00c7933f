"""Limits on how often something may happen."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Hashable

log = logging.getLogger("ppdc")

_REPEAT_SECONDS = 30.0
_MOST_WARNINGS = 100  # in that time, since hosts can make up addresses to be warned about


class Bucket:
    """A token bucket: `rate` a second, after a first `burst`."""

    def __init__(self, rate: float, burst: float) -> None:
        self._rate, self._burst = rate, burst
        self._tokens, self._at = burst, 0.0
        self.refused_at = -math.inf

    def take(self, now: float, count: float = 1) -> bool:
        self._tokens = min(self._burst, self._tokens + (now - self._at) * self._rate)
        self._at = now
        if self._tokens < count:
            self.refused_at = now
            return False
        self._tokens -= count
        return True


class PacketInLimiter:
    """A token bucket for each switch."""

    def __init__(self, rate: int) -> None:
        self.rate = rate
        self.buckets: dict[int, Bucket] = defaultdict(lambda: Bucket(rate, 2 * rate))

    def refused_since(self, dpid: int, since: float) -> bool:
        return self.buckets[dpid].refused_at >= since


class Warnings:
    """Says each thing once in a while, however often it happens."""

    def __init__(self) -> None:
        self._said: set[Hashable] = set()
        self._since = 0.0

    def __call__(self, message: str, *args: object) -> None:
        now, key = time.monotonic(), (message, *map(str, args))
        if now - self._since > _REPEAT_SECONDS:
            self._said, self._since = set(), now
        if key not in self._said and len(self._said) < _MOST_WARNINGS:
            self._said.add(key)
            log.warning(message, *args)
