"""A cache's state: the files in which nginx keeps its objects, and which are invalidated.

The workers can write in that folder and are not trusted, so no link there is followed.
"""

import io
import os
import stat
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.agent.transfer.half import TransferHalf
from ppdc_controller.vnf.timeouts import stretched
from ppdc_controller.vnf_types.cache.nginx import Nginx
from ppdc_controller.vnf_types.cache.proxy.generations import export_generations, import_generations

_COPY_SECONDS = 4  # well within `agent_timeout`; what is left waits for `finish`
_NAME_LENGTH = 32  # an MD5 sum
_GENERATIONS = "0" * _NAME_LENGTH  # sent as an object, which an older agent stores to no effect


class ObjectTransfer(TransferHalf):
    @staticmethod
    def measure(vnf: RunningVnf) -> None:
        if (started := time.monotonic()) >= vnf.next_measure:
            _trim(vnf)
            # A large store is read less often, to stay within a fiftieth of a core.
            vnf.next_measure = started + 50 * (time.monotonic() - started)

    def send(self, final: bool) -> None:
        if final:
            _reset_if_leaving(self.vnf)
        if not self.traffic.is_empty:
            present, room = self.peer.hear()
            self.peer.tell([_GENERATIONS, (0, 0)])
            self.peer.send_file(io.BytesIO(export_generations(_home(self.vnf))))
            for name, file, times in _wanted(self.vnf, present, room):
                self.peer.tell([name, times])
                self.peer.send_file(file)
            self.peer.tell(None)

    def receive(self, final: bool) -> int:
        if self.traffic.is_empty:
            return 0
        self.peer.tell(_holdings(self.vnf))
        copied = 0
        while entry := self.peer.hear():
            name, (used, changed) = entry
            if len(name) != _NAME_LENGTH or "/" in name:
                raise ConnectionError(f"the other agent sent an object named {name!r}")
            if name == _GENERATIONS:
                self.peer.receive_file(exported := io.BytesIO())
                import_generations(_home(self.vnf), exported.getvalue())
                continue
            with _new_object(self.vnf, name, (used, changed)) as new:
                copied += self.peer.receive_file(new)
        _trim(self.vnf)
        return copied


def _reset_if_leaving(vnf: RunningVnf) -> None:
    """Without a reset, the peers of an instance that leaves the path would wait for ever."""
    if not vnf.record.accepting:
        _nginx(vnf).reset_connections(vnf.sandbox)


def _holdings(vnf: RunningVnf) -> tuple[dict[str, int], float]:
    """When each of its objects was written, and the size of its store."""
    present = {name: file.st_mtime_ns for name, file in _objects(_store(vnf)).items()}
    return present, _nginx(vnf).cache.storage


def _wanted(
    source: RunningVnf, present: Mapping[str, int], room: float
) -> Iterator[tuple[str, IO[bytes], tuple[int, int]]]:
    """The objects that another store lacks and has room for, opened, while there is time."""
    store, deadline = _store(source), time.monotonic() + stretched(_COPY_SECONDS)
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOATIME
    for name, file in _objects(store).items():
        if (room := room - _space(file)) < 0 or time.monotonic() > deadline:
            break
        if present.get(name, -1) < file.st_mtime_ns:
            # It may have been evicted meanwhile.
            with suppress(FileNotFoundError), open(os.open(store / name, flags), "rb") as opened:
                now = os.fstat(opened.fileno())
                yield name, opened, (now.st_atime_ns, now.st_mtime_ns)


def _nginx(vnf: RunningVnf) -> Nginx:
    assert isinstance(vnf.runner, Nginx)
    return vnf.runner


def _home(vnf: RunningVnf) -> Path:
    return _nginx(vnf).home(vnf.sandbox)


def _store(vnf: RunningVnf) -> Path:
    return _home(vnf) / "objects"


def _space(file: os.stat_result) -> int:
    return file.st_blocks * 512


def _objects(store: Path) -> dict[str, os.stat_result]:
    """The most recently used first."""
    found = {}
    with os.scandir(store) as entries:
        for entry in entries:
            with suppress(FileNotFoundError):
                file = entry.stat(follow_symlinks=False)
                if len(entry.name) == _NAME_LENGTH and stat.S_ISREG(file.st_mode):
                    found[entry.name] = file
    return dict(sorted(found.items(), key=lambda item: -item[1].st_atime_ns))


def _trim(vnf: RunningVnf) -> None:
    """Keeps the store within its size. nginx counts only the objects that it has been asked for."""
    store, room, size = _store(vnf), _nginx(vnf).cache.storage, 0
    for name, file in _objects(store).items():
        if (room := room - _space(file)) < 0:
            (store / name).unlink(missing_ok=True)
        else:
            size += file.st_size
    vnf.state_bytes = size


@contextmanager
def _new_object(vnf: RunningVnf, name: str, times: tuple[int, int]) -> Iterator[IO[bytes]]:
    """The object appears whole or not at all, and belongs to the workers as the store does."""
    store = _store(vnf)
    owner = store.lstat()
    with tempfile.NamedTemporaryFile(dir=store.parent, delete=False) as new:
        try:
            yield new
            new.flush()
            os.chown(new.fileno(), owner.st_uid, owner.st_gid)
            os.utime(new.fileno(), ns=times)
            os.replace(new.name, store / name)
        except BaseException:
            os.unlink(new.name)
            raise
