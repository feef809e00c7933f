"""Runs each policy on each seed, and keeps the runs that finish."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Generator
from concurrent.futures import BrokenExecutor

from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.study import progress
from ppdc_controller.study.experiment.description import Experiment
from ppdc_controller.study.simulation import Result

MAX_JOBS = 256

Engine = Callable[[Experiment, str, int], Result]
"""Runs the policy of this name on this seed. With several jobs it must be picklable."""

Runs = dict[tuple[str, int], Result]
"""By policy and seed."""


def run(
    experiment: Experiment,
    engine: Engine,
    finished: Runs,
    jobs: int | None = 1,
    scheduler: str | None = None,
    on_finished: Callable[[str, int, Result], None] | None = None,
) -> None:
    """Adds each run to `finished` as it ends, so the caller has them whatever is raised.

    A run that fails does not stop the others, and its error is raised once they have ended.
    `jobs` is the number of processes, or None for one a core.
    """
    if jobs is not None and not (isinstance(jobs, int) and 1 <= jobs <= MAX_JOBS):
        raise InputError(f"--jobs must be from 1 to {MAX_JOBS}, not {jobs}")
    if jobs is not None and scheduler is not None:
        raise InputError("give --jobs or --scheduler, not both: a cluster has its own workers")
    work = [(name, seed) for seed in experiment.seeds for name in experiment.policies]
    failures: dict[tuple[str, int], Exception] = {}
    is_serial = scheduler is None and (jobs == 1 or len(experiment.seeds) == 1)
    ending = (
        _in_turn(experiment, engine, work)
        if is_serial
        else _in_parallel(experiment, engine, work, jobs, scheduler)
    )
    with contextlib.closing(ending):
        for name, seed, outcome in ending:
            if isinstance(outcome, Result):
                finished[name, seed] = outcome
                if on_finished:
                    on_finished(name, seed, outcome)
            else:
                failures[name, seed] = outcome
    if failures:
        raise failures[next(each for each in work if each in failures)]


_Ended = tuple[str, int, Result | Exception]


def _one(experiment: Experiment, engine: Engine, name: str, seed: int) -> _Ended:
    try:
        return name, seed, engine(experiment, name, seed)
    except (InputError, UnavailableError) as error:
        if len(experiment.seeds) > 1 and error.args:
            error.args = (f"seed {seed}: {error.args[0]}", *error.args[1:])
        return name, seed, error


def _in_turn(
    experiment: Experiment, engine: Engine, work: list[tuple[str, int]]
) -> Generator[_Ended, None, None]:
    what = "policy" if len(experiment.seeds) == 1 else "run"
    for number, (name, seed) in enumerate(work, 1):
        progress.doing(f"{name}, {what} {number} of {len(work)}")
        yield _one(experiment, engine, name, seed)


def _in_parallel(
    experiment: Experiment,
    engine: Engine,
    work: list[tuple[str, int]],
    jobs: int | None,
    scheduler: str | None,
) -> Generator[_Ended, None, None]:
    import joblib

    from ppdc_controller.study.cluster import on_cluster

    progress.doing(f"{len(work):,} runs")
    with on_cluster(scheduler), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="joblib")  # of the tasks that Ctrl-C cancels
        parallel = joblib.Parallel(jobs or -1, return_as="generator_unordered", batch_size=1)
        ending = parallel(joblib.delayed(_in_worker)(experiment, engine, *each) for each in work)
        try:
            with contextlib.closing(ending):
                for _ in progress.steps(work, "run"):
                    yield next(ending)
                next(ending, None)  # or closing it would end the workers
        except BrokenExecutor:
            raise UnavailableError(
                "a worker process died, perhaps for want of memory; try fewer --jobs"
            ) from None


def _in_worker(experiment: Experiment, engine: Engine, name: str, seed: int) -> _Ended:
    """What users' code prints must not spoil the output."""
    with contextlib.redirect_stdout(sys.stderr):
        return _one(experiment, engine, name, seed)
