"""Which controller leads.

The key `leader` names it, and it rewrites the key `heartbeat` on condition that it is still named.
It trusts a heartbeat for HOLD seconds from before it sent it. A standby replaces it on condition
that the heartbeat is the one that it first saw over TAKEOVER seconds ago. So the two never overlap,
and no clocks need agree. etcd's leases are not used: they last 2 s at least and expire late.
"""

import json
import logging
import math
import secrets
import time
from contextlib import suppress
from operator import index
from pathlib import Path
from typing import NamedTuple

from ppdc_controller.control.cluster.etcd import (
    Etcd,
    Json,
    RefusedError,
    equals,
    get,
    put,
    unchanged,
)
from ppdc_controller.model.config import ClusterConfig
from ppdc_controller.model.errors import UnavailableError

log = logging.getLogger("ppdc")

HOLD = 1.6
TAKEOVER = 1.7
_RENEW_EVERY = 0.2
_TIMEOUT = 0.5  # short enough to get past two silent members within HOLD
_LONGEST_GAP = 0.3  # between a standby's reads, that counts in full as the leader's silence
_TROUBLE_AFTER = 5.0
_COMPACT_EVERY = 60.0


class Leader(NamedTuple):
    url: str
    generation: int


class Election:
    """Call `step` about every 0.1 s. With no `url`, as for a command, others see no leader."""

    def __init__(self, config: ClusterConfig, folder: Path, url: str) -> None:
        self.etcd = Etcd(config, folder)
        self.generation: int | None = None
        self.deposed = False
        self.reclaims = 0  # the times that it found etcd emptied, and named itself again
        self.leader: Leader | None = None
        self.leader_is_alive = False  # whether its heartbeat was ever seen to change
        self.trouble: str | None = None
        self._url, self._id, self._compacts = url, secrets.token_hex(8), config.compact
        self._leader_key = self.etcd.prefix + "leader"
        self._heartbeat_key = self.etcd.prefix + "heartbeat"
        self._claim = b""  # the value of `leader` that names this process
        self._renewed_at = self._idle_until = -math.inf
        self._failing_since: float | None = None
        self._highest = 0  # generation
        self._seen, self._seen_at, self._silence = (-1, -1, -1), 0.0, 0.0
        self._compact_at, self._compact_to = 0.0, 0

    def holds(self) -> bool:
        """Whether it is certain that no other process leads at this moment."""
        return not self.deposed and self._idle_until < _now() < self._renewed_at + HOLD

    def fence(self) -> Json:
        """The condition under which a write belongs to this leadership."""
        if self.generation is None or self.deposed:
            raise UnavailableError("this controller is not the leader")
        return equals(self._leader_key, self._claim)

    def step(self) -> None:
        started = _now()
        try:
            if self.generation is None or self.deposed:
                self._follow()
            elif started >= self._renewed_at + _RENEW_EVERY:
                self._renew()
            self.trouble = self._failing_since = None
        except UnavailableError as error:
            if self._failing_since is None:
                self._failing_since = started
            if isinstance(error, RefusedError) or _now() > self._failing_since + _TROUBLE_AFTER:
                self.trouble = str(error)
        except Exception as error:
            if self.trouble is None:
                log.exception("the election failed")
            self.trouble = f"the election failed: {error!r}"

    def resign(self) -> None:
        """Lets a standby take over at once. This process will not lead again."""
        self.deposed = True
        if self._claim:
            self.leader = None
            vacancy = json.dumps({"url": "", "generation": self._highest, "id": ""}).encode()
            ours = equals(self._leader_key, self._claim)
            with suppress(UnavailableError):  # then a standby waits for the silence
                self.etcd.transact([put(self._leader_key, vacancy)], _TIMEOUT, [ours])

    def _renew(self) -> None:
        sent = _now()
        beat, look = put(self._heartbeat_key, b""), get(self._leader_key)
        ours = equals(self._leader_key, self._claim)
        reply = self.etcd.transact([beat], _TIMEOUT, [ours], [look])
        if reply.succeeded:
            self._renewed_at = sent
            self._compact(reply.revision)
        elif reply.entry(0).revision:
            self.deposed = True
            self._note(reply.entry(0).value)
        else:
            self._reclaim()

    def _reclaim(self) -> None:
        """Only this process still has the state. The next renewal shows whether it has won."""
        # It may have been replaced unawares, by one that still trusts its last heartbeat.
        self._idle_until, self.reclaims = _now() + TAKEOVER, self.reclaims + 1
        writes = put(self._leader_key, self._claim), put(self._heartbeat_key, b"")
        self.etcd.transact(writes, _TIMEOUT, [unchanged(self._leader_key, 0)])

    def _follow(self) -> None:
        reply = self.etcd.transact([get(self._leader_key), get(self._heartbeat_key)], _TIMEOUT)
        named, beat, now = reply.entry(0), reply.entry(1), _now()
        # While etcd is out of reach or elects its own leader, ours cannot be heard either.
        seen = named.revision, beat.revision, reply.term
        gap = min(now - self._seen_at, _LONGEST_GAP)
        self._silence = self._silence + gap if seen == self._seen else 0.0
        self.leader_is_alive |= named.revision == self._seen[0] and beat.revision != self._seen[1]
        self._seen, self._seen_at = seen, now
        holder = self._note(named.value)
        if self.deposed:
            return
        if holder == self._id:  # the answer to a campaign was lost
            self._claim = named.value
            self.generation = json.loads(named.value)["generation"]
            self._renew()
        elif holder == "" or not (beat.revision or self._highest) or self._silence >= TAKEOVER:
            self._campaign(named.revision, beat.revision)

    def _campaign(self, named: int, beat: int) -> None:
        # Switches and agents remember generations, so these must also rise past a rebuilt etcd.
        generation = max(self._highest + 1, time.time_ns() // 10**6)
        claim = json.dumps({"url": self._url, "generation": generation, "id": self._id}).encode()
        self._claim, sent = claim, _now()
        reply = self.etcd.transact(
            [put(self._leader_key, claim), put(self._heartbeat_key, b"")],
            _TIMEOUT,
            [unchanged(self._leader_key, named), unchanged(self._heartbeat_key, beat)],
        )
        if reply.succeeded:
            self._note(claim)
            self.generation, self._renewed_at = generation, sent

    def _note(self, value: bytes) -> str | None:
        """Gives the id of the process named: empty if it resigned, None if that is unknown."""
        try:
            record = json.loads(value)
            url, generation, holder = str(record["url"]), index(record["generation"]), record["id"]
        except (ValueError, LookupError, TypeError):
            self.leader = None
            return None
        self.leader = Leader(url, generation) if url else None
        self._highest = max(self._highest, generation)
        return str(holder)

    def _compact(self, revision: int) -> None:
        """etcd keeps every old value until it is told otherwise, and stops when it is full."""
        if self._compacts and _now() >= self._compact_at:
            old, self._compact_to = self._compact_to, revision
            self._compact_at = _now() + _COMPACT_EVERY
            if old:
                with suppress(UnavailableError):  # as when etcd has compacted further by itself
                    self.etcd.compact(old, _TIMEOUT)


def _now() -> float:
    """Unlike `time.monotonic`, this clock also runs while the machine is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)
