"""Keeps a planner that fails from harming the network.

The built-in planner has one worker process, and users' code another. So whatever that code is
doing, there is a planner for repairs and for an operator's moves.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, Literal, TypeVar

from ppdc_controller.control import green
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.decide.choice import (
    Choice,
    Chooser,
    Replan,
    choose,
    let_in,
    make_room,
    salvage,
)
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.decide.vetting import require_allowed
from ppdc_controller.control.decide.worker import jobs
from ppdc_controller.control.decide.worker.runner import PlannerError, Runner
from ppdc_controller.control.traffic.rates import Active
from ppdc_controller.model.algorithms import DEFAULT_ALGORITHM, is_built_in
from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.model.errors import InputError, UnavailableError

T = TypeVar("T")
Culprit = Literal["built-in", "algorithm", "policy"]

_SLACK = 5.0
_GRACE = 1.0  # seconds beyond its time limit that users' code may keep others waiting
_POLL = 0.2  # and how long it may keep a repair waiting

_FAILING = AlarmKind("planner", "it tries again at the next review")


class BusyError(UnavailableError):
    """Users' code is still at work, and is no longer waited for."""


def load(config: PlannerConfig) -> Runner | None:
    """A worker with the users' code that `config` names, if it names any."""
    if is_built_in(config.algorithm) and is_built_in(config.policy):
        return None
    runner = Runner(config)
    try:
        runner.start()
    except PlannerError as error:
        raise InputError(str(error)) from None
    return runner


def require_loadable(config: PlannerConfig) -> None:
    if runner := load(config):
        runner.end()


class Planning:
    """One call at a time, apart from `reloading`."""

    def __init__(self, config: PlannerConfig, needs_repair: Callable[[], bool]) -> None:
        self._built_in, self._users = Runner(), load(config)
        self._needs_repair = needs_repair
        self._at_work: dict[Runner, green.Thread] = {}
        self._failures: dict[Culprit, str] = {}  # the latest last

    def start(self) -> None:
        with contextlib.suppress(PlannerError):  # the first job tries again, and says why
            self._built_in.start()

    @contextlib.contextmanager
    def reloading(self, config: PlannerConfig) -> Iterator[None]:
        """Reads the users' files again. The old code stays if that or the block fails."""
        new = load(config)
        old, self._users = self._users, new
        failures = dict(self._failures)
        try:
            yield
        except BaseException:
            old, self._users = new, old
            raise
        else:
            for culprit, why in failures.items():
                if self._failures.get(culprit) is why:
                    self._recovered(culprit)
        finally:
            if old:
                if thread := self._at_work.pop(old, None):
                    thread.kill()
                old.end()

    def review(
        self, snapshot: Snapshot, pinned: frozenset[str], others_wait: Callable[[], bool]
    ) -> Choice:
        if not self._users:
            return self._run_built_in(jobs.review, snapshot, pinned)
        config = snapshot.config.planner
        overdue = time.monotonic() + config.time_limit + _GRACE

        def must_yield() -> bool:
            return self._needs_repair() or (others_wait() and time.monotonic() > overdue)

        culprit: Culprit = "algorithm" if is_built_in(config.policy) else "policy"
        choice = self._run_users(culprit, must_yield, jobs.review, snapshot, pinned)
        # A policy is not asked about pinned chains, and a built-in one searches only for traffic.
        if choice.plan.policy and (culprit == "policy" or choice.cost_before):
            self._recovered(culprit)
        return choice

    def request(self, chooser: Chooser, snapshot: Snapshot, pinned: frozenset[str]) -> Choice:
        algorithm = snapshot.config.planner.algorithm
        if not isinstance(chooser, Replan) or chooser.algorithm or is_built_in(algorithm):
            return self._run_built_in(chooser, snapshot, pinned)
        choice = self._run_users("algorithm", self._needs_repair, chooser, snapshot, pinned)
        if choice.plan.policy and choice.cost_before:
            self._recovered("algorithm")
        return choice

    def place(self, snapshot: Snapshot, pinned: frozenset[str], binding: frozenset[str]) -> Choice:
        """For a changed configuration."""
        args = pinned, None, None, binding
        choice = self._try_users(snapshot, *args)
        return choice or self._run_built_in(choose, _without_users_code(snapshot), *args)

    def salvage(
        self, snapshot: Snapshot, pinned: frozenset[str]
    ) -> tuple[Choice | None, dict[str, str]]:
        if choice := self._try_users(snapshot, pinned):
            return choice, {}
        return self._run_built_in(salvage, _without_users_code(snapshot), pinned)

    def let_in(self, snapshot: Snapshot, pinned: frozenset[str], expected: Active) -> Choice:
        return self._run_built_in(let_in, _without_users_code(snapshot), pinned, expected)

    def make_room(self, snapshot: Snapshot, servers: list[str]) -> Choice:
        return self._run_built_in(make_room, snapshot, servers)

    def _try_users(self, snapshot: Snapshot, *args: Any) -> Choice | None:
        """Traffic may be dropped meanwhile, so their algorithm gets one short try at most."""
        if (
            not self._users
            or is_built_in(snapshot.config.planner.algorithm)
            or "algorithm" in self._failures
            or self._users in self._at_work
            or not self._users.is_ready()
        ):
            return None
        overdue = time.monotonic() + snapshot.time_limit() + _GRACE
        with contextlib.suppress(InputError, UnavailableError):
            return self._run_users(
                "algorithm", lambda: time.monotonic() > overdue, choose, snapshot, *args
            )
        return None

    def _run_built_in(self, work: Callable[..., T], snapshot: Snapshot, *args: Any) -> T:
        try:
            result = self._built_in.run(_patience(snapshot), work, snapshot, *args)
        except PlannerError as error:
            self._failed("built-in", error)
            raise
        self._recovered("built-in")
        return result

    def _run_users(
        self,
        culprit: Culprit,
        must_yield: Callable[[], bool],
        work: Callable[..., Choice],
        snapshot: Snapshot,
        pinned: frozenset[str],
        *args: Any,
    ) -> Choice:
        """A job that yields goes on, so a hang is reported and a slow policy keeps its state."""
        runner, done = self._users, green.Event()
        answers: list[Choice | Exception] = []
        if not runner or runner in self._at_work:
            raise BusyError("the plug-in is still busy with an earlier problem")

        def job() -> None:
            try:
                choice = runner.run(_patience(snapshot), work, snapshot, pinned, *args)
                green.off_loop(require_allowed, snapshot, choice)
                answers.append(choice)
            except Exception as error:
                if isinstance(error, PlannerError):
                    self._failed(culprit, error)
                answers.append(error)
            finally:
                self._at_work.pop(runner, None)
                done.set()

        self._at_work[runner] = green.spawn(job)
        while not done.wait(_POLL) and runner is self._users and not must_yield():
            pass
        if not answers:
            raise BusyError("the plug-in has not answered, and other work cannot wait for it")
        if isinstance(answers[0], Exception):
            raise answers[0]
        return answers[0]

    def _failed(self, culprit: Culprit, error: PlannerError) -> None:
        self._failures.pop(culprit, None)
        self._failures[culprit] = f"the VNFs stay where they are: {error}"
        self._show()

    def _recovered(self, culprit: Culprit) -> None:
        self._failures.pop(culprit, None)
        self._show()

    def _show(self) -> None:
        if self._failures:
            _FAILING.set("", next(reversed(self._failures.values())))
        else:
            _FAILING.clear("", "the planner works again")


def _patience(snapshot: Snapshot) -> float:
    return 2 * snapshot.config.planner.time_limit + _SLACK


def _without_users_code(snapshot: Snapshot) -> Snapshot:
    if is_built_in(snapshot.config.planner.algorithm):
        return snapshot
    return snapshot.with_planner(algorithm=DEFAULT_ALGORITHM)
