"""`ppdc reproduce`."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from ppdc_controller.model.errors import InputError

MAX_JOBS = 256
MAX_RUNS = 1000
FORMATS = ("png", "pdf", "svg")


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
    figure: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="6b, 7, 8, 9, 10 or 11; repeat for more [default: all]."),
    ] = None,
    runs: Annotated[
        int | None,
        typer.Option(metavar="N", help="Seeded runs to average [default: 20; with --quick, 3]."),
    ] = None,
    algorithm: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE:NAME", help="Yours, beside the paper's; repeat for more."),
    ] = None,
    formats: Annotated[
        list[str] | None,
        typer.Option(
            "--format", metavar="FORMAT", help="png, pdf or svg; repeat for more [default: png]."
        ),
    ] = None,
) -> None:
    """Run the paper's evaluation again: Figures 6(b) to 11, and a table of its claims."""
    if jobs is not None and not 1 <= jobs <= MAX_JOBS:
        raise InputError(f"--jobs must be from 1 to {MAX_JOBS}, not {jobs}")
    if jobs is not None and scheduler is not None:
        raise InputError("give --jobs or --scheduler, not both: a cluster has its own workers")
    if runs is not None and not 1 <= runs <= MAX_RUNS:
        raise InputError(f"--runs must be from 1 to {MAX_RUNS}, not {runs}")
    suffixes = list(dict.fromkeys(each.lower() for each in formats or ["png"]))
    for suffix in suffixes:
        if suffix not in FORMATS:
            raise InputError(f"--format must be one of {', '.join(FORMATS)}, not {suffix!r}")

    from ppdc_controller.study.paper import experiments, figures, runner, summary
    from ppdc_controller.study.paper.contenders import contenders

    scale = experiments.QUICK if quick else experiments.FULL
    scale = replace(
        scale,
        runs=runs or scale.runs,
        figures=_chosen(figure or ["all"], experiments.FIGURES),
        contenders=contenders(algorithm or []),
    )
    for each in scale.contenders:
        if not set(each.figures) & set(scale.figures):
            raise InputError(
                f"the algorithm {each.name} is in none of these figures; "
                f"it can be in {', '.join(each.figures)}"
            )
    try:  # before minutes of work
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(f"cannot write in {out}: {error.strerror}") from None

    points, unproved = runner.measure(scale, jobs or -1, scheduler)
    text = summary.render(points, scale, unproved)
    typer.echo(text, nl=False)
    try:
        (out / "summary.md").write_text(text, encoding="utf-8")
        figures.write(points, scale, out, suffixes)
    except OSError as error:
        raise InputError(f"cannot write {error.filename or out}: {error.strerror}") from None


def _chosen(given: list[str], known: tuple[str, ...]) -> tuple[str, ...]:
    """Takes a name as the paper prints it, too: `Fig. 6(b)`."""
    wanted: set[str] = set()
    for text in given:
        name = re.sub(r"^fig(ure)?|[.() ]", "", text.lower())
        name = "6b" if name == "6" else name
        if name not in (*known, "all"):
            raise InputError(f"--figure must be one of {', '.join(known)} or all, not {text!r}")
        wanted.update(known if name == "all" else [name])
    return tuple(name for name in known if name in wanted)
