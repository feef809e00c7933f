"""`ppdc reproduce`."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from ppdc_controller.model.errors import InputError

MAX_JOBS = 256


def reproduce(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the figures, CSVs and summary.md go.")
    ],
    quick: Annotated[
        bool, typer.Option("--quick", help="Three runs on smaller fat-trees, in under a minute.")
    ] = False,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Worker processes [default: one a core].")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
) -> None:
    """Run the paper's evaluation again: Figures 6(b) to 11, and a table of its claims."""
    if jobs is not None and not 1 <= jobs <= MAX_JOBS:
        raise InputError(f"--jobs must be from 1 to {MAX_JOBS}, not {jobs}")
    if jobs is not None and scheduler is not None:
        raise InputError("give --jobs or --scheduler, not both: a cluster has its own workers")
    try:  # before minutes of work
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(f"cannot write in {out}: {error.strerror}") from None

    from ppdc_controller.study.paper import experiments, figures, runner, summary

    scale = experiments.QUICK if quick else experiments.FULL
    points, unproved = runner.measure(scale, jobs or -1, scheduler)
    text = summary.render(points, scale, unproved)
    typer.echo(text, nl=False)
    try:
        (out / "summary.md").write_text(text, encoding="utf-8")
        figures.write(points, scale, out)
    except OSError as error:
        raise InputError(f"cannot write {error.filename or out}: {error.strerror}") from None
