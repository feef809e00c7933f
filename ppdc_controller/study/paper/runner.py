"""Runs the experiments in parallel and averages them."""

from collections.abc import Iterable
from typing import NamedTuple

import joblib
import numpy as np
from rich.console import Console
from rich.progress import track
from scipy import stats

from ppdc_controller.study.cluster import on_cluster
from ppdc_controller.study.paper.experiments import Sample, Scale, tasks


class Point(NamedTuple):
    """`ci95` is half the width of Student's 95% interval, and None for a single run."""

    x: float
    mean: float
    ci95: float | None
    runs: int


Panel = dict[str, list[Point]]
Figures = dict[str, dict[str, Panel]]


def measure(scale: Scale, jobs: int = -1, scheduler: str | None = None) -> tuple[Figures, int]:
    """The points by figure, panel and series, and the count of unproved searches."""
    work = tasks(scale)
    with on_cluster(scheduler):
        parallel = joblib.Parallel(jobs, return_as="generator", batch_size=1)
        running = parallel(joblib.delayed(task)() for task in work)
        done = list(track(running, "Runs", total=len(work), console=Console(stderr=True)))
    return average(s for each in done for s in each.samples), sum(each.unproved for each in done)


def average(samples: Iterable[Sample]) -> Figures:
    values: dict[tuple[str, str, str, float], list[float]] = {}
    for figure, panel, series, x, value in samples:
        values.setdefault((figure, panel, series, x), []).append(value)
    figures: Figures = {}
    for (figure, panel, series, x), runs in values.items():
        count, interval = len(runs), None
        if count > 1:
            interval = float(stats.t.ppf(0.975, count - 1) * np.std(runs, ddof=1) / count**0.5)
        points = figures.setdefault(figure, {}).setdefault(panel, {}).setdefault(series, [])
        points.append(Point(x, float(np.mean(runs)), interval, count))
    return figures
