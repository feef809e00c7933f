"""An experiment's runs as a table, a summary and a figure."""

from collections.abc import Sequence

import numpy as np

from ppdc_controller.study.experiment.description import Experiment
from ppdc_controller.study.experiment.runner import Runs
from ppdc_controller.study.simulation import Result


def by_policy(experiment: Experiment, runs: Runs) -> dict[str, Result]:
    """Each policy's mean over its seeds, with the single runs in `runs`."""
    results = {}
    for name in experiment.policies:
        own = {seed: runs[name, seed] for seed in experiment.seeds if (name, seed) in runs}
        if len(experiment.seeds) == 1 and own:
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
        unproved=sum(run.unproved for run in each),
        sees=first.sees,
        utilization=mean(peaks) if peaks else None,
        extra={name: mean([run.extra[name] for run in each]) for name in first.extra},
        runs=runs,
    )
