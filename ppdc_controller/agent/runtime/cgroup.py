"""Limits the CPU time of an instance's processes, with either version of cgroups."""

import errno
import time
from contextlib import suppress
from pathlib import Path

from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.timeouts import stretched

# Microseconds. Packets wait while a program is throttled, so a period is a fifth of the usual.
_PERIOD, _LONGEST_PERIOD, _LEAST_QUOTA = 20_000, 1_000_000, 1_000


def cpu_hierarchy() -> Path | None:
    """The top of the hierarchy that has the CPU controller."""
    for mount in Path("/proc/self/mounts").read_text(errors="replace").splitlines():
        _, place, kind, *_ = mount.split(" ")
        top = Path(place)
        with suppress(OSError):  # another mount hides this one
            if kind == "cgroup" and (top / "cpu.cfs_quota_us").exists():
                return top
            if kind == "cgroup2" and "cpu" in (top / "cgroup.controllers").read_text().split():
                return top
    return None


class Cgroup:
    def __init__(self, name: str) -> None:
        top = cpu_hierarchy()
        self._path = top / name if top else None
        self._is_v2 = bool(top and (top / "cgroup.controllers").exists())

    def create(self) -> None:
        if not self._path:
            raise UnavailableError("no cgroup with the CPU controller is mounted")
        if self._is_v2:
            self._path.with_name("cgroup.subtree_control").write_text("+cpu")
        self._path.mkdir(exist_ok=True)

    def add(self, pid: int) -> None:
        """The children that it has from now on are members too."""
        assert self._path
        (self._path / "cgroup.procs").write_text(str(pid))

    def limit(self, cores: float) -> None:
        assert self._path
        period = round(min(_LONGEST_PERIOD, max(_PERIOD, _LEAST_QUOTA / cores)))
        quota = max(_LEAST_QUOTA, round(cores * period))
        if self._is_v2:
            (self._path / "cpu.max").write_text(f"{quota} {period}")
        else:
            (self._path / "cpu.cfs_period_us").write_text(str(period))
            (self._path / "cpu.cfs_quota_us").write_text(str(quota))

    def remove(self) -> None:
        """Waits for the processes, which have been killed, to leave."""
        deadline = time.monotonic() + stretched(3)
        while self._path and self._path.exists():
            try:
                self._path.rmdir()
            except OSError as error:
                if error.errno != errno.EBUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)
