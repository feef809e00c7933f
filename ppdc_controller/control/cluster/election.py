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
from operator import index
from pathlib import Path
from typing import NamedTuple

from ppdc_controller.control.alarms import AlarmKind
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
# Of the time between two reads by a standby, at most this counts as the leader's silence.
_LONGEST_GAP = 0.3
_TROUBLE_AFTER = 5.0
_COMPACT_EVERY = 60.0

_NOT_COMPACTED = AlarmKind(
    "etcd_compaction", "set cluster.compact to false, and give etcd --auto-compaction-retention"
)


class Leader(NamedTuple):
    url: str
    generation: int


class Election:
    """Call `step` about every 0.1 s. With no `url`, as for a command, others see no leader."""

    def __init__(self, config: ClusterConfig, folder: Path, url: str) -> None:
        self.etcd = Etcd(config, folder)
        self.generation: int | None = None
        self.deposed = False
        self.rollbacks = 0  # the times that it found etcd emptied or restored, as the leader
        # As a standby it saw etcd lose state, and it has seen no leader's heartbeat since.
        self.state_is_lost = False
        self.index_key = self.etcd.prefix + "state/index"
        self.index_revision = 0  # as the store last wrote it, or a standby last saw it
        self.leader: Leader | None = None
        self.leader_is_alive = False  # whether its heartbeat was ever seen to change
        # Set once etcd's failure has lasted, or is permanent.
        self.failure: UnavailableError | None = None
        self._url, self._id, self._compacts = url, secrets.token_hex(8), config.compact
        self._leader_key = self.etcd.prefix + "leader"
        self._heartbeat_key = self.etcd.prefix + "heartbeat"
        self._claim = b""  # the value of `leader` that names this process
        self._renewed_at = self._idle_until = self._aside_until = -math.inf
        self._failing_since: float | None = None
        self._highest = 0  # generation
        self._seen, self._seen_at, self._silence = (-1, -1, -1), 0.0, 0.0
        self._compact_at, self._compact_to, self._compact_failures = 0.0, 0, 0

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
            elif started < self._aside_until:
                self.generation, self._renewed_at = None, -math.inf
                self._vacate()
            elif started >= self._renewed_at + _RENEW_EVERY:
                self._renew()
            self.failure = self._failing_since = None
        except UnavailableError as error:
            if self._failing_since is None:
                self._failing_since = started
            if isinstance(error, RefusedError) or _now() > self._failing_since + _TROUBLE_AFTER:
                self.failure = error
        except Exception as error:
            if self.failure is None:
                log.exception("the election failed")
            self.failure = UnavailableError(f"the election failed: {error!r}")

    def stand_aside(self, seconds: float) -> None:
        """Leaves the lead to others for this long. Only for one that has not begun to act."""
        self._idle_until = self._aside_until = _now() + seconds

    def resign(self) -> None:
        """Lets a standby take over at once. This process will not lead again."""
        self.deposed = True
        if self._claim:
            self._vacate()

    def _vacate(self) -> None:
        self.leader = None
        vacancy = json.dumps({"url": "", "generation": self._highest, "id": ""}).encode()
        ours = equals(self._leader_key, self._claim)
        try:
            self.etcd.transact([put(self._leader_key, vacancy)], _TIMEOUT, [ours])
        except UnavailableError as error:
            log.warning("cannot resign, so a standby must wait for the silence: %s", error)

    def _renew(self) -> None:
        sent, stored = _now(), self.index_revision
        beat = put(self._heartbeat_key, b""), get(self.index_key, keys_only=True)
        ours = equals(self._leader_key, self._claim)
        reply = self.etcd.transact(beat, _TIMEOUT, [ours], [get(self._leader_key)])
        found = reply.entry(0)
        if reply.succeeded:
            self._renewed_at = sent
            # etcd's own revision would not show it: a restore may raise that, as may other users.
            if found.revision < stored:
                self.index_revision, self.rollbacks = 0, self.rollbacks + 1
            self._compact(reply.revision)
        elif not found.revision or self._is_earlier(found.value):
            self._reclaim(found.revision)
        else:
            self.deposed = True
            self._note(found.value)

    def _is_earlier(self, value: bytes) -> bool:
        record = _parse(value)
        return record is not None and record[0].generation < self._highest

    def _reclaim(self, named: int) -> None:
        """Claims the lead again after etcd lost data, since only this process has the state.

        The next renewal shows whether the claim won.
        """
        # Another leader may have been elected meanwhile, and may act until its lease runs out.
        self._idle_until = _now() + TAKEOVER
        self.index_revision, self.rollbacks = 0, self.rollbacks + 1
        writes = put(self._leader_key, self._claim), put(self._heartbeat_key, b"")
        self.etcd.transact(writes, _TIMEOUT, [unchanged(self._leader_key, named)])

    def _follow(self) -> None:
        keys = get(self._leader_key), get(self._heartbeat_key), get(self.index_key, keys_only=True)
        reply = self.etcd.transact(keys, _TIMEOUT)
        named, beat, now = reply.entry(0), reply.entry(1), _now()
        # No heartbeat can be written while etcd is unreachable or holds its own election, so that
        # time does not count as silence.
        seen = named.revision, beat.revision, reply.term
        gap = min(now - self._seen_at, _LONGEST_GAP)
        self._silence = self._silence + gap if seen == self._seen else 0.0
        has_beaten = named.revision == self._seen[0] and beat.revision > self._seen[1]
        self.leader_is_alive |= has_beaten
        went_back = reply.entry(2).revision < self.index_revision
        self.state_is_lost = went_back or (self.state_is_lost and not has_beaten)
        self.index_revision = reply.entry(2).revision
        self._seen, self._seen_at = seen, now
        if has_beaten:  # it leads, even if a rebuilt etcd and a slow clock made its generation low
            self._highest = 0
        holder = self._note(named.value)
        if self.deposed or now < self._aside_until:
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
        """Gives the id of the process named: empty if it resigned, None if that is unknown.

        A record from before the last one seen comes from a snapshot, and says nothing of today.
        """
        if (record := _parse(value)) is None or self._is_earlier(value):
            self.leader = None
            return None
        leader, holder = record
        self.leader, self._highest = leader if leader.url else None, leader.generation
        return holder

    def _compact(self, revision: int) -> None:
        """etcd keeps every old value until it is told otherwise, and stops when it is full."""
        if self._compacts and _now() >= self._compact_at:
            old, self._compact_to = self._compact_to, revision
            self._compact_at = _now() + _COMPACT_EVERY
            if old:
                self._compact_up_to(old)

    def _compact_up_to(self, revision: int) -> None:
        try:
            self.etcd.compact(revision, _TIMEOUT)
        except UnavailableError as error:
            # etcd may have compacted further by itself, or been restored from a snapshot.
            if "required revision" not in str(error):
                self._compact_failures += 1
                if self._compact_failures == 1:
                    log.warning("compacting etcd's history failed once: %s", error)
                else:
                    _NOT_COMPACTED.set("etcd", f"etcd's history is not compacted: {error}")
                return
        self._compact_failures = 0
        _NOT_COMPACTED.clear("etcd")


def _parse(value: bytes) -> tuple[Leader, str] | None:
    """The leader and the id of its process."""
    try:
        record = json.loads(value)
        return Leader(str(record["url"]), index(record["generation"])), str(record["id"])
    except (ValueError, LookupError, TypeError):
        return None


def _now() -> float:
    """Unlike `time.monotonic`, this clock also runs while the machine is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)
