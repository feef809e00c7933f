"""`simulate`: the Python API of `ppdc simulate`."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import networkx as nx

from ppdc_controller.formats.names import Names
from ppdc_controller.formats.recording.read import is_recording
from ppdc_controller.model.errors import InputError
from ppdc_controller.study import playback
from ppdc_controller.study.experiment import report, runner
from ppdc_controller.study.experiment.description import Experiment, describe
from ppdc_controller.study.experiment.engine import simulator
from ppdc_controller.study.experiment.traffic import require_seed, workload_on
from ppdc_controller.study.planning import as_number, named_graph
from ppdc_controller.study.simulation import Result
from ppdc_controller.study.traces import COFLOW_STEP
from ppdc_controller.study.workloads import Workload

DEFAULT_POLICIES = ("live", "present", "stay", "fixed")


def simulate(
    graph: nx.Graph | None,
    workload: str | Path,
    policies: Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    vnfs: int | Iterable[str] | None = None,
    mu: float | None = None,
    seed: int | None = None,
    delays: bool = False,
    step_seconds: float | None = None,
    weight: str = "weight",
    bandwidth: float | str | None = None,
    config: str | Path | Mapping[str, Any] | None = None,
    seeds: int | Iterable[int] | None = None,
    events: str | Path | Iterable[Any] | None = None,
    peak: float | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Result]:
    """Each policy's result on one workload, by its name. Bad input raises InputError.

    `workload` is a name such as "hot-spot:flows=500", or a file. A policy is a name such as
    "live:algorithm=mpareto", FILE:NAME or MODULE:NAME, a class or an object with `review`, or a
    function from the previous step's flows and the chain's switches to its next switches.
    A dict names them. One with the attribute `sees_present = True` gets this step's rates.

    A recording brings its own topology and configuration, so `graph` may then be None.

    `config` is the controller's file or its content: rates are then bytes a second, and a step
    lasts `step_seconds`, by default one period. Without it there is one chain of `vnfs` (3), and
    `mu` is 10,000. `events` is a CSV file or (step, event, name[, to]) tuples. `peak` scales the
    rates, so that the busiest step sends that many bytes a second.

    `seeds` is a count, from `seed` (0) on, or a list. A result is then the mean of its `runs`.
    They use `jobs` processes, by default one a core, or the Dask cluster at `scheduler`.
    Whatever a run raises, KeyboardInterrupt too, has the results so far as `finished`.
    """
    experiment = describe(
        graph,
        workload,
        default_policies(workload) if policies is None else policies,
        config=config,
        seed=seed,
        seeds=seeds,
        events=events,
        step_seconds=step_seconds,
        peak=peak,
        vnfs=vnfs,
        mu=mu,
        delays=delays,
        weight=weight,
        bandwidth=bandwidth,
    )
    engine = engine_for(experiment)
    runs: runner.Runs = {}
    try:
        runner.run(experiment, engine, runs, jobs, scheduler)
    except BaseException as error:
        vars(error)["finished"] = report.by_policy(experiment, runs)
        raise
    return report.by_policy(experiment, runs)


def default_policies(workload: str | Path) -> tuple[str, ...]:
    return playback.DEFAULT_POLICIES if is_recording(workload) else DEFAULT_POLICIES


def engine_for(experiment: Experiment) -> runner.Engine:
    return (playback.player if is_recording(experiment.workload) else simulator)(experiment)


def load(
    graph: nx.Graph,
    workload: str | Path,
    seed: int = 0,
    delays: bool = False,
    step_seconds: float = COFLOW_STEP,
    weight: str = "weight",
    bandwidth: float | str | None = None,
) -> tuple[Workload, Names]:
    names = Names(graph)
    if not isinstance(workload, str | Path):
        raise InputError(f"the workload must be a name or a file, not {type(workload).__name__}")
    network = named_graph(graph, names, weight, bandwidth)
    seed, seconds = require_seed(seed), as_number(step_seconds, "step_seconds")
    return workload_on(network, names, workload, seed, delays, seconds, bandwidth)[0], names
