"""A cache's state: the files in which nginx keeps its objects.

The workers can write in that folder and are not trusted, so no link there is followed.
"""

import os
import shutil
import stat
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from ppdc_controller.agent.programs.nginx import Nginx
from ppdc_controller.agent.running import RunningVnf
from ppdc_controller.agent.state.transfer import StateTransfer
from ppdc_controller.vnf.timeouts import stretched

_COPY_SECONDS = 4  # well within `agent_timeout`; what is left waits for `finish`
_NAME_LENGTH = 32  # an MD5 sum


class ObjectCopy(StateTransfer):
    @staticmethod
    def measure(vnf: RunningVnf) -> None:
        if (started := time.monotonic()) >= vnf.next_measure:
            _trim(vnf)
            # A large store is read less often, to stay within a fiftieth of a core.
            vnf.next_measure = started + 50 * (time.monotonic() - started)

    def begin(self) -> int:
        if self.traffic.is_empty:  # objects belong to no pair, so any other selection takes all
            return 0
        source, target = _store(self.source), _store(self.target)
        present, room, copied = _objects(target), _nginx(self.target).cache.storage, 0
        deadline = time.monotonic() + stretched(_COPY_SECONDS)
        for name, file in _objects(source).items():
            if (room := room - _space(file)) < 0 or time.monotonic() > deadline:
                break
            if name not in present or present[name].st_mtime_ns < file.st_mtime_ns:
                with suppress(FileNotFoundError):  # evicted meanwhile
                    copied += _copy(source / name, target / name)
        _trim(self.target)
        return copied

    def hand_over(self) -> int:
        if not self.source.record.accepting:
            # It is about to leave the path. Without a reset its peers would wait for ever.
            _nginx(self.source).reset_connections(self.source.sandbox)
        return self.begin()


def _nginx(vnf: RunningVnf) -> Nginx:
    assert isinstance(vnf.runner, Nginx)
    return vnf.runner


def _store(vnf: RunningVnf) -> Path:
    return _nginx(vnf).home(vnf.sandbox) / "objects"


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


def _copy(source: Path, target: Path) -> int:
    """The object appears whole or not at all, and keeps its times."""
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOATIME
    with (
        open(os.open(source, flags), "rb") as old,
        tempfile.NamedTemporaryFile(dir=target.parent.parent, delete=False) as new,
    ):
        try:
            file = os.fstat(old.fileno())
            shutil.copyfileobj(old, new, 2**20)
            new.flush()
            os.chown(new.fileno(), file.st_uid, file.st_gid)
            os.utime(new.fileno(), ns=(file.st_atime_ns, file.st_mtime_ns))
            os.replace(new.name, target)
        except OSError:
            os.unlink(new.name)
            raise
    return file.st_size
