"""Runs the planner's jobs in a worker, and replaces a worker that has ended."""

import logging
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.decide.worker import jobs
from ppdc_controller.control.decide.worker.client import Worker, WorkerLostError
from ppdc_controller.control.fabric.network_map import NetworkMap
from ppdc_controller.model.algorithms import is_built_in
from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.model.errors import PluginError, UnavailableError

log = logging.getLogger("ppdc")

T = TypeVar("T")

_LOADING = 30.0  # seconds; users' code may import a large library


class PlannerError(UnavailableError):
    """The planner threw, overran, ended its process or gave an answer that is not allowed."""


class Runner:
    def __init__(self, config: PlannerConfig | None = None) -> None:
        """Each of its workers loads the users' code that `config` names."""
        self._config = config
        self._worker: Worker | None = None
        self._map: NetworkMap | None = None  # the one that the worker has

    def is_ready(self) -> bool:
        return self._worker is not None and self._worker.is_alive()

    def start(self) -> None:
        if self.is_ready():
            return
        self.end()
        try:
            self._worker = Worker()
        except OSError as error:
            raise PlannerError(f"cannot start the planner's process: {error.strerror}") from None
        if self._config:
            try:
                self._call(_LOADING, jobs.load, self._config)
            except BaseException:
                self.end()
                raise

    def run(self, patience: float, work: Callable[..., T], snapshot: Snapshot, *args: Any) -> T:
        self.start()
        new, self._map = None if snapshot.map is self._map else snapshot.map, snapshot.map
        return cast(T, self._call(patience, jobs.on_map, new, work, snapshot.packed(), *args))

    def end(self) -> None:
        if self._worker:
            self._worker.end()
        self._worker = self._map = None

    def _call(self, patience: float, *job: Any) -> Any:
        assert self._worker
        try:
            answer = self._worker.call(patience, jobs.attempt, *job)
        except WorkerLostError as error:
            raise PlannerError(f"{self._culprit(error.stack)} {error}") from None
        except BaseException:  # the answer may still come, and be taken for the next job's
            self.end()
            raise
        if isinstance(answer, jobs.Bug):
            log.debug("the planner's failure:\n%s", answer.traceback)
            self.end()
            raise PlannerError(f"the planner failed: {answer.what}")
        if isinstance(answer, PluginError):
            if "MemoryError" in str(answer):  # what it has taken would fail the next job too
                self.end()
            raise PlannerError(str(answer))
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _culprit(self, stack: list[tuple[str, int]]) -> str:
        """The innermost line in a file that the configuration names."""
        if not self._config:
            return "the planner"
        names = {"policy": self._config.policy, "algorithm": self._config.algorithm}
        users = {kind: name for kind, name in names.items() if not is_built_in(name)}
        for file, line in stack:
            if any(_is_in(file, name.rpartition(":")[0]) for name in users.values()):
                return f"{file}:{line}: the plug-in"
        return " or ".join(f"the {kind} {name}" for kind, name in users.items())


def _is_in(file: str, source: str) -> bool:
    """`source` is a file or a module; all of a module's package counts."""
    if source.endswith(".py"):
        return os.path.realpath(file) == os.path.realpath(source)
    return source.partition(".")[0] in file.removesuffix(".py").split(os.sep)
