"""A workload from its name or its file."""

import numbers
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from ppdc_controller.formats.names import Names
from ppdc_controller.model.errors import InputError
from ppdc_controller.study import workloads
from ppdc_controller.study.experiment.options import options_of
from ppdc_controller.study.traces import read_workload
from ppdc_controller.study.workloads import Workload

_WORKLOADS: dict[str, Callable[..., Workload]] = {
    "paper": workloads.paper,
    "zones": workloads.zones,
    "hot-pod": workloads.hot_pod,
    "hot-spot": workloads.hot_spot,
}


def require_seed(seed: Any) -> int:
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"the seed must be a whole number >= 0, not {seed!r}")
    return int(seed)


def is_drawn(workload: str | Path) -> bool:
    """Whether the seed changes it."""
    return isinstance(workload, str) and workload.partition(":")[0] in _WORKLOADS


def workload_on(
    network: nx.MultiGraph,
    names: Names,
    workload: str | Path,
    seed: int,
    delays: bool,
    step_seconds: float,
    bandwidth: float | str | None,
    one_chain: bool = True,
) -> tuple[Workload, nx.MultiGraph]:
    """The workload, and the network that its fabric was made from."""
    if delays:  # a stream of their own, so that the flows are the same with and without
        network = workloads.with_delays(network, np.random.default_rng([seed, 1]))
    if is_drawn(workload):
        make = _WORKLOADS[str(workload).partition(":")[0]]
        network, rng = workloads.connected_part(network), np.random.default_rng(seed)
        return make(network, rng, **options_of(str(workload), make)), network
    with suppress(OSError):
        if not Path(workload).exists():
            raise InputError(
                f"the workload {workload} is no file, nor one of {', '.join(_WORKLOADS)}"
            )
    return read_workload(workload, network, names, step_seconds, bandwidth, one_chain), network
