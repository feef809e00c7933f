"""Runs each policy on each seed, and keeps the runs that finish."""

import contextlib
from collections.abc import Callable, Generator

from ppdc_controller.model.errors import InputError, PluginError, UnavailableError
from ppdc_controller.study import progress
from ppdc_controller.study.experiment.description import Experiment
from ppdc_controller.study.simulation import Result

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
    on_finished: Callable[[str, int, Result], None] = lambda *_: None,
) -> None:
    """Adds each run to `finished` as it ends, so the caller has them whatever is raised.

    A run that fails does not stop the others, and its error is raised once they have ended.
    `jobs` is the number of processes, or None for one a core.
    """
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
                on_finished(name, seed, outcome)
            else:
                failures[name, seed] = outcome
    if failures:
        raise failures[min(failures, key=work.index)]


_Ended = tuple[str, int, Result | Exception]


def _one(experiment: Experiment, engine: Engine, name: str, seed: int) -> _Ended:
    try:
        return name, seed, engine(experiment, name, seed)
    except (InputError, PluginError, UnavailableError) as error:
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

    from ppdc_controller.study.paper.runner import _cluster

    with _cluster(scheduler) if scheduler is not None else contextlib.nullcontext():
        parallel = joblib.Parallel(jobs or -1, return_as="generator_unordered", batch_size=1)
        yield from parallel(joblib.delayed(_one)(experiment, engine, *each) for each in work)
