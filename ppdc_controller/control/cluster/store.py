"""The saved state in etcd.

A request to etcd is limited in size, so the JSON of each section and decision is cut into parts,
each stored under its digest. The key `state/index` lists them, and one write of it commits a save.
Every write is on condition that the index is as last seen, so one that arrives late does no harm.
"""

import hashlib
import json
import math
import time
import zlib
from collections.abc import Callable, Iterator

from pydantic import ValidationError

from ppdc_controller.control.cluster.election import Election
from ppdc_controller.control.cluster.etcd import (
    Json,
    RefusedError,
    delete,
    get,
    get_under,
    put,
    unchanged,
)
from ppdc_controller.control.state import encoding
from ppdc_controller.control.state.saved import Saved
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.schema import Strict

# By default etcd takes 1.5 MiB and 128 operations in a request, and gRPC 4 MiB in an answer.
_PART_BYTES = 256 * 1024
_BATCH_BYTES = 512 * 1024
_BATCH_PARTS = 60
_PAGE_PARTS = 15
_TIMEOUT = 1.0
_PATIENCE = 3.0  # from the first failure; enough for etcd to elect a leader of its own


class _Index(Strict):
    format: int = encoding.FORMAT
    generation: int | None = None  # of its writer
    sections: dict[str, list[str]]
    decisions: list[list[str]]  # newest first


class EtcdStore:
    """Make it after winning the election. With `read=False` the first save replaces anything."""

    def __init__(self, election: Election, read: bool = True) -> None:
        self._election, self._etcd = election, election.etcd
        self._index_key = election.index_key
        self._parts_key = self._etcd.prefix + "state/parts/"
        self.saved = Saved()
        self._index = _Index(sections={}, decisions=[])  # the parts of `saved`
        self._revision = 0  # of the index in etcd
        self._stored: set[str] = set()  # the parts in etcd
        self._in_doubt = True  # of the last two
        self._replaces, self._rollbacks = not read, election.rollbacks
        self._read_in = election.generation or 0
        if read:
            self._retry(self._read)

    @property
    def empty(self) -> bool:
        return not self._revision

    def save(self, saved: Saved) -> None:
        """After UnavailableError etcd holds either all of this state or all of the one before."""
        self._election.fence()
        self._in_doubt |= self._rollbacks != self._election.rollbacks
        self._rollbacks = self._election.rollbacks
        if not self._in_doubt and self._election.holds() and dict(saved) == dict(self.saved):
            return
        if failure := self._election.failure:
            raise UnavailableError(f"cannot save the state: {failure}")
        self._retry(lambda: self._write(saved))

    def _retry(self, attempt: Callable[[], None]) -> None:
        deadline = math.inf
        while True:
            try:
                return attempt()
            except UnavailableError as error:
                self._in_doubt = True
                deadline = min(deadline, time.monotonic() + _PATIENCE)
                if isinstance(error, RefusedError) or time.monotonic() >= deadline:
                    raise
                time.sleep(0.05)

    def _read(self) -> None:
        reply = self._etcd.transact([get(self._index_key)], _TIMEOUT)
        entry = reply.entry(0)
        if not entry.revision:
            return
        parts: dict[str, bytes] = {}
        last = ""
        while True:  # all at one revision, since a leader may be writing
            request = get_under(self._parts_key, last, limit=_PAGE_PARTS, revision=reply.revision)
            page = self._etcd.transact([request], _TIMEOUT).found[0]
            parts.update((each.key.removeprefix(self._parts_key), each.value) for each in page)
            if len(page) < _PAGE_PARTS:
                break
            last = page[-1].key
        where = f"the state in etcd under {self._etcd.prefix}"
        try:
            fields = json.loads(entry.value)
            encoding.require_known(fields["format"], where)
            index = _Index.model_validate(fields)
            self.saved = encoding.load(
                ((name, _join(digests, parts)) for name, digests in index.sections.items()),
                (_join(digests, parts) for digests in index.decisions),
            )
        except ValidationError:
            raise _corrupt(where, "its index is malformed") from None
        except InputError:
            raise
        except (*encoding.ERRORS, zlib.error) as error:
            raise _corrupt(where, str(error)) from None
        self._revision, self._stored = entry.revision, set(parts)
        if index.format == encoding.FORMAT:  # or else all of it is written anew
            self._index, self._in_doubt = index, False

    def _write(self, saved: Saved) -> None:
        if self._in_doubt:
            self._look_again()
        index, new = self._encode(saved)
        batch: list[Json] = []
        size = 0
        for digest, value in new.items():
            if len(batch) == _BATCH_PARTS or size + len(value) > _BATCH_BYTES:
                self._transact(batch)
                batch, size = [], 0
            batch.append(put(self._parts_key + digest, value))
            size += len(value)
        used = {d for digests in (*index.sections.values(), *index.decisions) for d in digests}
        # Parts go only with a change of the index. Any beyond this many go with the next saves.
        unused = sorted(self._stored - used)[:_BATCH_PARTS]
        batch += [delete(self._parts_key + digest) for digest in unused]
        batch.append(put(self._index_key, index.model_dump_json().encode()))
        self._revision = self._election.index_revision = self._transact(batch)
        self._stored = self._stored.difference(unused) | used
        self.saved, self._index, self._in_doubt, self._replaces = saved, index, False, False

    def _transact(self, writes: list[Json]) -> int:
        conditions = self._election.fence(), unchanged(self._index_key, self._revision)
        reply = self._etcd.transact(writes, _TIMEOUT, conditions)
        if not reply.succeeded:
            raise UnavailableError("cannot save the state: it changed in etcd meanwhile")
        return reply.revision

    def _look_again(self) -> None:
        """Finds out what became of writes that seemed to fail."""
        requests = get(self._index_key), get_under(self._parts_key, keys_only=True)
        reply = self._etcd.transact(requests, _TIMEOUT, [self._election.fence()])
        if not reply.succeeded:
            raise RefusedError("cannot save the state: this controller is no longer the leader")
        entry = reply.entry(0)
        if entry.revision not in (0, self._revision) and not self._replaces:
            try:
                writer = _Index.model_validate_json(entry.value).generation
            except ValidationError:
                writer = None
            # An index that was written before this store read the state is no conflict: it has come
            # back from a snapshot.
            if writer is None or (writer != self._election.generation and writer > self._read_in):
                raise RefusedError("cannot save the state: another has changed it in etcd")
        self._revision = entry.revision
        self._stored = {each.key.removeprefix(self._parts_key) for each in reply.found[1]}

    def _encode(self, saved: Saved) -> tuple[_Index, dict[str, bytes]]:
        """The index of this state, and those of its parts that etcd lacks."""
        new: dict[str, bytes] = {}

        def add(parts: Iterator[bytes]) -> list[str]:
            digests = []
            for part in parts:
                digests.append(digest := _digest(part))
                if self._replaces or digest not in self._stored:  # those may be damaged
                    new[digest] = zlib.compress(part, 1)
                    time.sleep(0)  # lets the election renew
            return digests

        def intact(digests: list[str] | None) -> list[str] | None:
            return digests if digests and self._stored.issuperset(digests) else None

        sections = {}
        for name, value in saved:
            if name != "decisions" and encoding.is_stored(saved, name):
                old = self._index.sections.get(name) if value == getattr(self.saved, name) else None
                sections[name] = intact(old) or add(_cut_rows(encoding.dump(saved, name).encode()))
        # A decision never changes once it has its id.
        ids = (each["id"] for each in self.saved.decisions)
        known = dict(zip(ids, self._index.decisions, strict=False))
        decisions = [
            intact(known.get(each["id"])) or add(_cut(json.dumps(each).encode()))
            for each in saved.decisions
        ]
        generation = self._election.generation
        return _Index(generation=generation, sections=sections, decisions=decisions), new


def _digest(part: bytes) -> str:
    return hashlib.sha256(part).hexdigest()[:24]


def _cut(text: bytes) -> Iterator[bytes]:
    return (text[at : at + _PART_BYTES] for at in range(0, len(text), _PART_BYTES))


def _cut_rows(text: bytes) -> Iterator[bytes]:
    """Cuts after rows chosen by their content, so that adding or removing one changes one part."""
    start = end = 0
    for row in text.split(b"], [")[:-1]:
        end += len(row) + 4
        if zlib.crc32(row) % 256 == 0 and end - start > 4096:
            yield from _cut(text[start:end])
            start = end
    yield from _cut(text[start:])


def _join(digests: list[str], parts: dict[str, bytes]) -> bytes:
    time.sleep(0)  # lets the election renew
    if missing := [digest for digest in digests if digest not in parts]:
        raise ValueError(f"part {missing[0]} is missing")
    texts = [zlib.decompress(parts[digest]) for digest in digests]
    if list(map(_digest, texts)) != digests:
        raise ValueError("a part does not match its digest")
    return b"".join(texts)


def _corrupt(where: str, why: str) -> InputError:
    why = " ".join(why.split())[:200]
    return InputError(f"{where} is corrupt ({why}); replace it with `ppdc state import --force`")
