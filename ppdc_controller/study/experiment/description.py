"""One experiment, for either engine."""

import math
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from ppdc_controller.formats.names import Names
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.config import Config, PlannerConfig
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import non_negative
from ppdc_controller.planner.plugins import failures
from ppdc_controller.study import planning
from ppdc_controller.study.experiment.events import Event, read_events
from ppdc_controller.study.experiment.scenario import Scenario
from ppdc_controller.study.experiment.traffic import is_drawn, require_seed, workload_on
from ppdc_controller.study.planning import as_list, as_number
from ppdc_controller.study.traces import COFLOW_STEP
from ppdc_controller.study.workloads import Workload

MU, VNFS = 1e4, 3
MAX_SEEDS = 100_000


@dataclass(frozen=True)
class Experiment:
    """Made by `describe`. `policies` has each one as it was given, by its name.

    With a `config`, rates are bytes a second and the clock is the controller's. Without, there is
    one chain of `vnfs`, and a step is the period, the horizon, the window and the unit of time.
    """

    graph: nx.Graph | None
    workload: str | Path
    policies: dict[str, Any]
    config: Config | None
    seeds: tuple[int, ...]
    events: tuple[Event, ...]
    step_seconds: float
    peak: float | None
    vnfs: tuple[Vnf, ...]
    mu: float | None
    delays: bool
    weight: str
    bandwidth: float | str | None
    is_repeated: bool  # `seeds` was given
    _latest: dict[int | None, Scenario] = field(default_factory=dict, repr=False, compare=False)

    def scenario(self, seed: int) -> Scenario:
        """The policies share it, and a file is read only once."""
        key = seed if self.delays or is_drawn(self.workload) else None
        if key not in self._latest:
            self._latest.clear()
            self._latest[key] = self._made(seed)
        return self._latest[key]

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets what was read, since it may not have the file, but draws for itself."""
        return vars(self) | {"_latest": {k: v for k, v in self._latest.items() if k is None}}

    def _made(self, seed: int) -> Scenario:
        if self.graph is None:
            raise InputError("the workload needs a topology (--topology)")
        names = Names(self.graph)
        config = planning.resolved(self.config or planning.one_chain(self.vnfs), names)
        network = planning.configured_graph(self.graph, names, config, self.weight, self.bandwidth)
        traffic, network = workload_on(
            network,
            names,
            self.workload,
            seed,
            self.delays,
            self.step_seconds,
            self.bandwidth,
            not self.config,
        )
        if self.config or self.peak:
            traffic = _on_the_wire(traffic)
        scale = self.peak / traffic.rates.sum(axis=1).max() if self.peak else 1.0
        if self.config and not self.peak:
            scale = traffic.unit
        if scale != 1:
            traffic = replace(traffic, rates=traffic.rates * scale)
        if self.config:
            planner = config.planner
            if self.mu is not None:
                planner = planner.model_copy(update={"mu": self.mu})
        else:
            planner = by_steps((MU if self.mu is None else self.mu) * float(scale))
            traffic = replace(traffic, chain=None)
        config = config.model_copy(update={"planner": planner})
        seconds = self.step_seconds if self.config else None
        return Scenario(traffic, config, seconds, network, names, self.events)


def by_steps(mu: float) -> PlannerConfig:
    """The defaults, where a step is both the period and the horizon."""
    usual = PlannerConfig()
    changes = {"period": 1.0, "horizon": 1.0, "memory": usual.memory / usual.period, "mu": mu}
    return usual.model_copy(update=changes)


def describe(
    graph: nx.Graph | None,
    workload: str | Path,
    policies: Iterable[Any] | Mapping[str, Any],
    *,
    config: str | Path | Mapping[str, Any] | None = None,
    seed: int | None = None,
    seeds: int | str | Iterable[int] | None = None,
    events: str | Path | Iterable[Any] | None = None,
    step_seconds: float | None = None,
    peak: float | None = None,
    vnfs: int | Iterable[str] | None = None,
    mu: float | None = None,
    delays: bool = False,
    weight: str = "weight",
    bandwidth: float | str | None = None,
) -> Experiment:
    """Checks the arguments that `simulate` and `replay` share."""
    if not isinstance(workload, str | Path):
        raise InputError(f"the workload must be a name or a file, not {type(workload).__name__}")
    if vnfs is not None and config is not None:
        raise InputError("give either the number of VNFs (--vnfs) or a configuration (--config)")
    settings = None if config is None else planning.read_settings(config)
    if step_seconds is None:
        step_seconds = settings.planner.period if settings else COFLOW_STEP
    step_seconds = as_number(step_seconds, "step_seconds")
    if settings and not 1e-3 <= step_seconds < math.inf:
        raise InputError(f"a step must last at least 0.001 seconds, not {step_seconds}")
    if peak is not None and not 0 < (peak := as_number(peak, "peak")) < math.inf:
        raise InputError(f"the peak must be a finite rate above 0, not {peak}")
    (chain,) = planning.one_chain(VNFS if vnfs is None else vnfs).chains
    return Experiment(
        graph,
        workload,
        _named(policies),
        settings,
        _seeds(seed, seeds),
        read_events(events),
        step_seconds,
        peak,
        chain.vnfs,
        None if mu is None else non_negative(as_number(mu, "mu"), "mu"),
        delays,
        weight,
        bandwidth,
        seeds is not None,
    )


def _on_the_wire(traffic: Workload) -> Workload:
    """What a host sends to itself reaches no link, so a controller never sees it."""
    kept = (traffic.src != traffic.dst) | (traffic.src < len(traffic.fabric.switches))
    if not traffic.rates[:, kept].any():
        raise InputError("the workload has no traffic between two different hosts")
    chain = traffic.chain and tuple(np.array(traffic.chain)[kept].tolist())
    reply = None if traffic.reply is None else traffic.reply[kept]
    columns = traffic.src[kept], traffic.dst[kept], traffic.rates[:, kept]
    return Workload(traffic.fabric, *columns, chain, reply, traffic.unit)


def _named(policies: Any) -> dict[str, Any]:
    if isinstance(policies, Mapping):
        pairs = [(str(name), given) for name, given in policies.items()]
    else:
        listed = as_list(policies, "policies")
        pairs = [
            (each if isinstance(each, str) else failures.name_of(each), each) for each in listed
        ]
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            raise InputError(f"two policies are named {name}; a dict gives each a name of its own")
    return dict(pairs)


def _seeds(seed: Any, seeds: Any) -> tuple[int, ...]:
    """A count of them, from `seed` on, or a list."""
    first = require_seed(0 if seed is None else seed)
    if isinstance(seeds, str):
        if not re.fullmatch(r"[0-9]{1,18}(,[0-9]{1,18})*,?", text := seeds.replace(" ", "")):
            raise InputError(f"the seeds must be a count, or a list such as 3,7,9; not {seeds!r}")
        seeds = [int(each) for each in text.split(",") if each] if "," in text else int(text)
    if seeds is None or isinstance(seeds, numbers.Integral):
        count = 1 if seeds is None else int(seeds)
        if not 1 <= count <= MAX_SEEDS:
            raise InputError(f"there must be from 1 to {MAX_SEEDS:,} seeds, not {count}")
        return tuple(range(first, first + count))
    if seed is not None:
        raise InputError("give a first seed and a count, or a list of seeds")
    listed = tuple(map(require_seed, as_list(seeds, "seeds")))
    if not listed or len(set(listed)) < len(listed):  # a repeat would narrow the intervals
        raise InputError("the list of seeds must have at least one, and none twice")
    return listed
