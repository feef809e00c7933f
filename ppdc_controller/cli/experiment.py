"""What `ppdc simulate` and `ppdc replay` do with an experiment."""

import contextlib
import json
import sys
from pathlib import Path

import typer

from ppdc_controller.study import progress
from ppdc_controller.study.experiment import report, runner
from ppdc_controller.study.experiment.description import Experiment


def conduct(
    experiment: Experiment,
    engine: runner.Engine,
    stem: str,
    out: Path | None,
    as_json: bool,
    jobs: int | None = 1,
    scheduler: str | None = None,
) -> None:
    """Runs it, and reports the runs that finish, even if others fail. `stem` names the files."""
    runs: runner.Runs = {}
    try:
        # What users' code prints must not spoil the output.
        with progress.shown(), contextlib.redirect_stdout(sys.stderr):
            runner.run(experiment, engine, runs, jobs, scheduler)
    finally:
        results = report.by_policy(experiment, runs)
        typer.echo(json.dumps({name: each.to_json() for name, each in results.items()}, indent=2))
