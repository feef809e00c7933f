"""`ppdc simulate`."""

import contextlib
import signal
import sys
from typing import Annotated

import typer

from ppdc_controller.cli.options import (
    AsJson,
    Bandwidth,
    ConfigFile,
    Events,
    FirstSeed,
    Mu,
    Out,
    Peak,
    Seeds,
    StepSeconds,
    Vnfs,
    Weight,
    Workload,
)


def simulate(
    topology: Annotated[
        str | None,
        typer.Option(
            metavar="T", help="As for `ppdc plan`. Not needed where the workload is a recording."
        ),
    ] = None,
    workload: Workload = "paper",
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="P",
            help="live, history, latest, never, present, stay, random, fixed, plan, mcf, "
            "FILE:NAME or MODULE:NAME, with options as in "
            "fixed:replicas=8,capacity=3. Repeat to compare [default: live, present, stay, fixed; "
            "for a recording: recorded, live, never].",
        ),
    ] = None,
    config: ConfigFile = None,
    events: Events = None,
    step_seconds: StepSeconds = None,
    peak: Peak = None,
    vnfs: Vnfs = None,
    mu: Mu = None,
    seed: FirstSeed = None,
    seeds: Seeds = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Processes for the seeds [default: one a core].")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
    delays: Annotated[
        bool, typer.Option("--delays", help="Weigh each link at random from 1 to 2.")
    ] = False,
    weight: Weight = "weight",
    bandwidth: Bandwidth = None,
    out: Out = None,
    as_json: AsJson = False,
) -> None:
    """Compare policies on traffic that changes over time. Needs no network and no root."""
    from ppdc_controller.cli.experiment import conduct
    from ppdc_controller.formats.topology.read import read_topology
    from ppdc_controller.study import compare, progress
    from ppdc_controller.study.experiment.description import describe

    with progress.shown(), contextlib.redirect_stdout(sys.stderr):
        experiment = describe(
            None if topology is None else read_topology(topology),
            workload,
            policy or compare.default_policies(workload),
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
        engine = compare.engine_for(experiment)
    # A batch system stops a job with SIGTERM, and the finished runs are then reported too.
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        conduct(experiment, engine, "simulation", out, as_json, jobs, scheduler)
    finally:
        signal.signal(signal.SIGTERM, before)
