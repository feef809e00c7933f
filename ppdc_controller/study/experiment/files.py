"""An experiment's table, summary and figure on disk."""

import contextlib
import csv
import math
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ppdc_controller.model.errors import InputError
from ppdc_controller.study.experiment import report
from ppdc_controller.study.experiment.description import Experiment
from ppdc_controller.study.experiment.runner import Runs
from ppdc_controller.study.simulation import Result

_FIRST = ("policy", "sees", "step", "communication", "migration", "moves")


class Files:
    """STEM.csv, STEM-summary.csv, STEM.png and STEM.pdf. Older ones last until a run has ended."""

    def __init__(self, experiment: Experiment, folder: Path, stem: str) -> None:
        self._experiment, self._folder = experiment, folder
        self._table, self._summary = folder / f"{stem}.csv", folder / f"{stem}-summary.csv"
        self._figures = folder / f"{stem}.png", folder / f"{stem}.pdf"
        self._columns: list[str] = []
        with self._writing():  # before hours of work
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()

    def add(self, name: str, seed: int, run: Result) -> None:
        """At once, so that even a process that is killed leaves its finished runs."""
        with contextlib.suppress(OSError):  # the other runs go on, and `finish` reports it
            if not self._columns:
                for stale in (self._summary, *self._figures):
                    stale.unlink(missing_ok=True)
                _write(self._table, [columns := self._header([run])])
                self._columns = columns
            _write(self._table, self._rows(name, seed, run, self._columns), "a")

    def finish(self, runs: Runs) -> None:
        experiment, columns = self._experiment, self._header(runs.values())
        order = [(n, s) for n in experiment.policies for s in experiment.seeds if (n, s) in runs]
        with self._writing():
            draft = self._table.with_suffix(".tmp")
            try:
                _write(draft, [columns])
                _write(draft, (r for k in order for r in self._rows(*k, runs[k], columns)), "a")
                draft.replace(self._table)
            finally:
                draft.unlink(missing_ok=True)
            _write(self._summary, [report.Summary._fields, *report.summarise(experiment, runs)])
            for path in self._figures:
                _draw(report.by_policy(experiment, runs), experiment, path)

    def _header(self, runs: Iterable[Result]) -> list[str]:
        experiment = self._experiment
        more = ["seed"] * bool(experiment.is_repeated or experiment.config or experiment.events)
        more += ["time"] * bool(experiment.config)
        measured = (name for run in runs for name in report.columns_of(run))
        return list(dict.fromkeys([*_FIRST, *more, *measured]))

    def _rows(self, name: str, seed: int, run: Result, columns: list[str]) -> Iterator[list[Any]]:
        measured = {key: column.tolist() for key, column in report.columns_of(run).items()}
        for step in range(len(run.moves)):
            time = round(step * self._experiment.step_seconds, 9)
            cells = {"policy": name, "sees": run.sees, "step": step, "seed": seed, "time": time}
            cells |= {key: x[step] for key, x in measured.items() if not math.isnan(x[step])}
            yield [cells.get(column) for column in columns]

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot write to {self._folder}: {error.strerror}") from None


def _write(path: Path, rows: Iterable[Iterable[Any]], mode: str = "w") -> None:
    with path.open(mode, newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)


def _draw(results: dict[str, Result], experiment: Experiment, path: Path) -> None:
    """Means over the seeds, in bands of their 95% intervals."""
    from ppdc_controller.study import plots  # Matplotlib is slow to load

    cost = "Bytes on links, with moves" if experiment.config else "Communication + migration"
    panels: dict[str, Any] = {
        cost: lambda run: run.communication + run.migration,
        "Migrations so far": lambda run: run.moves.cumsum(),
    }
    if all("link_bytes" in result.extra for result in results.values()):
        panels["Bytes counted on links"] = lambda run: run.extra["link_bytes"]
    with plots.figure(path, rows=len(panels), sharex=True) as rows:
        for axes, (label, series) in zip(rows, panels.items(), strict=True):
            for index, (name, look) in enumerate(plots.styles(results).items()):
                result = results[name]
                line, steps = series(result), np.arange(len(result.moves))
                markers = plots.spaced(len(line), index, len(results))
                axes.plot(steps, line, label=f"{name} (sees {result.sees})", **look, **markers)
                if len(result.runs) > 1:
                    half = report.half_width(np.array([series(r) for r in result.runs.values()]))
                    band = {"color": look["color"], "alpha": 0.12, "linewidth": 0}
                    axes.fill_between(steps, np.maximum(0, line - half), line + half, **band)
            axes.set(ylabel=label, ylim=(0, axes.get_ylim()[1] * 1.04))
        plots.count_axis(rows[1], rows[1].dataLim.ymax)
        length = f" of {experiment.step_seconds:g} s" * bool(experiment.config)
        if (seeds := min(len(result.runs) for result in results.values())) > 1:
            length += f"\nMeans of {seeds} seeds, with 95% intervals"
        rows[-1].set_xlabel(f"Step{length}")
        rows[-1].xaxis.set_major_locator(plots.whole_numbers())
