"""What `ppdc simulate` and `ppdc replay` do with an experiment."""

import contextlib
import json
import sys
from collections import Counter
from pathlib import Path

import typer

from ppdc_controller.cli.tables import columns
from ppdc_controller.model.errors import warn
from ppdc_controller.study import progress
from ppdc_controller.study.experiment import report, runner
from ppdc_controller.study.experiment.description import Experiment
from ppdc_controller.study.experiment.files import Files

_COSTS = ("communication", "migration", "moves", "total")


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
    files = Files(experiment, out, stem) if out else None
    try:
        # What users' code prints must not spoil the output.
        with progress.shown(), contextlib.redirect_stdout(sys.stderr):
            runner.run(experiment, engine, runs, jobs, scheduler, files.add if files else None)
    finally:
        if runs:
            try:
                _show(experiment, runs, as_json)
            finally:  # even if the output was a pipe that has closed
                if files:
                    files.finish(runs)


def _show(experiment: Experiment, runs: runner.Runs, as_json: bool) -> None:
    results = report.by_policy(experiment, runs)
    summary = {(row.policy, row.measure): row for row in report.summarise(experiment, runs)}
    if len(runs) < (wanted := len(experiment.policies) * len(experiment.seeds)):
        warn(f"only {len(runs):,} of {wanted:,} runs finished, and the results are of those")
    elif len(experiment.seeds) > 1 and all(_is_constant(row) for row in summary.values()):
        warn("every seed gave the same results, so the intervals say nothing of other traffic")
    if as_json:
        typer.echo(json.dumps({name: each.to_json() for name, each in results.items()}, indent=2))
        return
    seeds = ["Seeds"] * experiment.is_repeated
    rows = [["Policy", "Sees", *seeds, *map(str.capitalize, _COSTS), "Against first"]]
    for name, each in results.items():
        total = summary[name, "total"]
        means = [_number(summary[name, measure].mean) for measure in _COSTS[:-1]]
        counts = [str(total.seeds)] * len(seeds)
        rows.append([name, each.sees, *counts, *means, _with_interval(total), _against(total)])
    typer.echo(columns(rows))
    if extra := list(dict.fromkeys(column for each in results.values() for column in each.extra)):
        rows = [["Measure", *results]]
        rows += [[m, *(_with_interval(summary.get((n, m))) for n in results)] for m in extra]
        typer.echo("\n" + columns(rows))
    if len(experiment.seeds) > 1:
        typer.echo("Means with 95% intervals; those against the first policy are paired by seed.")
    for name, each in results.items():
        if peak := summary.get((name, "utilization")):
            typer.echo(f"{name}: peak utilisation {peak.mean:,.1%}")
        steps = Counter(refusal.chain for step in each.refused for refusal in step)
        for chain, why in dict(refusal for step in each.refused for refusal in step).items():
            typer.echo(
                f"{name}: {chain} refused in {steps[chain]} of {len(each.refused)} steps: {why}"
            )
        if each.unproved:
            typer.echo(f"{name}: searches not proved optimal: {each.unproved}")


def _is_constant(row: report.Summary) -> bool:
    return (row.ci95 or 0) <= 1e-12 * abs(row.mean)


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 1e4 else f"{value:,.5g}"


def _with_interval(row: report.Summary | None) -> str:
    if row is None:
        return ""
    return _number(row.mean) + ("" if row.ci95 is None else f" ± {_number(row.ci95)}")


def _against(row: report.Summary) -> str:
    if row.relative is None:
        return ""
    return f"{row.relative:+.2%}" + (f" ± {row.relative_ci95:.2%}" if row.relative_ci95 else "")
