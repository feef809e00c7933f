"""An experiment's runs as means over the seeds, with intervals."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from ppdc_controller.model.fabric import Floats
from ppdc_controller.study.experiment.description import Experiment
from ppdc_controller.study.experiment.runner import Runs
from ppdc_controller.study.simulation import Result

_AMOUNTS = {"bytes", "packets", "sent", "lost", "unserved", "communication", "migration", "moves"}


class Summary(NamedTuple):
    """One measure of a policy's runs. Each `ci95` is half of Student's 95% interval.

    `difference` is from the first policy, seed by seed, over the `pairs` of runs that both have.
    `relative` is the same as a share of the first policy's mean over those.
    """

    policy: str
    measure: str
    seeds: int
    mean: float
    ci95: float | None
    pairs: int
    difference: float | None
    difference_ci95: float | None
    relative: float | None
    relative_ci95: float | None


def summarise(experiment: Experiment, runs: Runs) -> Iterator[Summary]:
    values: dict[str, dict[str, dict[int, float]]] = {name: {} for name in experiment.policies}
    for (name, seed), run in sorted(runs.items(), key=lambda item: item[0]):
        for measure, value in _measures(run).items():
            if np.isfinite(value):
                values[name].setdefault(measure, {})[seed] = value
    first = next(iter(values.values()), {})
    for name, measures in values.items():
        for measure, own in measures.items():
            base = {seed: x for seed, x in first.get(measure, {}).items() if seed in own}
            mean, ci95 = interval(np.array(list(own.values())))
            difference = spread = relative = relative_spread = None
            if base:
                difference, spread = interval(np.array([own[s] - x for s, x in base.items()]))
                if size := float(np.mean(list(base.values()))):
                    relative, relative_spread = difference / size, spread and spread / size
            paired = difference, spread, relative, relative_spread
            yield Summary(name, measure, len(own), mean, ci95, len(base), *paired)


def interval(values: Floats) -> tuple[float, float | None]:
    return float(values.mean()), float(half_width(values)) if len(values) > 1 else None


def half_width(values: Floats) -> Floats:
    """Of the 95% interval of the mean of each column."""
    count = len(values)
    return np.asarray(stdtrit(count - 1, 0.975) * values.std(axis=0, ddof=1) / count**0.5)


def known_mean(values: Floats) -> Floats:
    """Of each column, without NaN, which stands for what was not measured."""
    return np.asarray(np.ma.filled(np.ma.masked_invalid(values).mean(axis=0), np.nan))


def columns_of(run: Result) -> dict[str, Any]:
    found = {"communication": run.communication, "migration": run.migration, "moves": run.moves}
    return (
        found
        | ({} if run.utilization is None else {"utilization": run.utilization})
        | {**run.extra}
    )


def _measures(run: Result) -> dict[str, float]:
    """Amounts add up over the steps. Utilisation is its peak, and any other column its mean."""
    found = {"total": run.total}
    for name, column in columns_of(run).items():
        if name == "utilization":
            found[name] = float(column.max())
        elif _AMOUNTS & set(name.split("_")):
            found[name] = float(np.nansum(column))
        else:
            found[name] = float(known_mean(column))
    return found


def by_policy(experiment: Experiment, runs: Runs) -> dict[str, Result]:
    """Each policy's mean over its seeds, with the single runs in `runs`."""
    results = {}
    for name in experiment.policies:
        own = {seed: runs[name, seed] for seed in experiment.seeds if (name, seed) in runs}
        if own and not experiment.is_repeated:
            (results[name],) = own.values()
        elif own:
            results[name] = _mean(own)
    return results


def _mean(runs: dict[int, Result]) -> Result:
    each = list(runs.values())
    first = each[0]

    def mean(columns: Sequence[np.ndarray]) -> np.ndarray:
        return np.asarray(np.mean(columns, axis=0))

    peaks = [run.utilization for run in each if run.utilization is not None]
    return Result(
        mean([run.communication for run in each]),
        mean([run.migration for run in each]),
        mean([run.moves for run in each]),
        first.placements if len(each) == 1 else (),
        unproved=sum(run.unproved for run in each),
        sees=first.sees,
        utilization=mean(peaks) if peaks else None,
        extra={
            name: known_mean(np.array([run.extra[name] for run in each if name in run.extra]))
            for name in dict.fromkeys(name for run in each for name in run.extra)
        },
        runs=runs,
        refused=first.refused if len(each) == 1 else (),
    )
