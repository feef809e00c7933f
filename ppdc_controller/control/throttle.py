"""Limits on how often something may happen."""

import math
from collections import defaultdict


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
