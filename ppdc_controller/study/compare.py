"""`simulate`: the Python API, which `ppdc simulate` also calls."""

import csv
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx

from ppdc_controller.formats.names import Names
from ppdc_controller.model.algorithms import POLICIES
from ppdc_controller.model.demand import Flow
from ppdc_controller.model.errors import InputError, PluginError
from ppdc_controller.model.fabric import non_negative
from ppdc_controller.planner.plugins import failures, loading
from ppdc_controller.planner.plugins.policy import takes_flows
from ppdc_controller.study import progress
from ppdc_controller.study.experiment.options import options_of
from ppdc_controller.study.experiment.traffic import require_seed, workload_on
from ppdc_controller.study.planning import as_list, as_number, named_graph, one_chain
from ppdc_controller.study.policies import Live, Present, Stay
from ppdc_controller.study.simulation import Result, Simulated
from ppdc_controller.study.traces import COFLOW_STEP
from ppdc_controller.study.vm_migration import McfBaseline, PlanBaseline
from ppdc_controller.study.workloads import Workload

DEFAULT_POLICIES = ("live", "present", "stay", "fixed")
MU = 1e4

_POLICIES: dict[str, Callable[..., Simulated]] = {
    "live": Live,
    **{name: partial(Live, policy=name) for name in POLICIES},
    "present": Present,
    "stay": Stay,
    "random": partial(Stay, start="random"),
    "fixed": partial(Stay, start="all"),
    "plan": PlanBaseline,
    "mcf": McfBaseline,
}
_WITH_OPTIONS = re.compile(r"(.+?:[\w.]+):(\s*\w+\s*=.*)")  # FILE:NAME:key=value


def simulate(
    graph: nx.Graph,
    workload: str | Path,
    policies: Iterable[Any] | Mapping[str, Any] = DEFAULT_POLICIES,
    *,
    vnfs: int | Iterable[str] = 3,
    mu: float = MU,
    seed: int = 0,
    delays: bool = False,
    step_seconds: float = COFLOW_STEP,
    weight: str = "weight",
    bandwidth: float | str | None = None,
) -> dict[str, Result]:
    """Each policy's result on one workload, by its name. Bad input raises InputError.

    `workload` is a name such as "hot-spot:flows=500", or a file. A policy is a name such as
    "live:algorithm=mpareto", FILE:NAME or MODULE:NAME, a class or an object with `review`, or a
    function from the previous step's flows and the chain's switches to its next switches.
    A dict names them. One with the attribute `sees_present = True` gets this step's rates.
    """
    traffic, names = load(graph, workload, seed, delays, step_seconds, weight, bandwidth)
    (chain,) = one_chain(vnfs).chains
    mu = non_negative(as_number(mu, "mu"), "mu")
    chosen: dict[str, Simulated] = {}
    loading.forget()
    for name, given in _listed(policies):
        policy = _simulated(given, names, seed)
        if chosen.setdefault(name, policy) is not policy:
            raise InputError(f"two policies are named {name}; a dict gives each a name of its own")
    results = {}
    for number, (name, policy) in enumerate(chosen.items(), 1):
        progress.doing(f"{name}, policy {number} of {len(chosen)}")
        try:
            result = policy.run(traffic, chain, mu)
        except PluginError:
            raise
        except InputError as error:
            raise InputError(f"policy {name}: {error}") from None
        own = tuple({s: names.nodes[at] for s, at in each.items()} for each in result.placements)
        results[name] = replace(result, placements=own)
    return results


def load(
    graph: nx.Graph,
    workload: str | Path,
    seed: int = 0,
    delays: bool = False,
    step_seconds: float = COFLOW_STEP,
    weight: str = "weight",
    bandwidth: float | str | None = None,
) -> tuple[Workload, Names]:
    names = Names(graph)
    if not isinstance(workload, str | Path):
        raise InputError(f"the workload must be a name or a file, not {type(workload).__name__}")
    network = named_graph(graph, names, weight, bandwidth)
    seed, seconds = require_seed(seed), as_number(step_seconds, "step_seconds")
    return workload_on(network, names, workload, seed, delays, seconds, bandwidth)[0], names


def save(results: Mapping[str, Result], directory: Path) -> None:
    """Write simulation.csv, with a row for each policy and step, and simulation.png."""
    from ppdc_controller.study.plots import over_time  # Matplotlib is slow to load

    with (directory / "simulation.csv").open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["policy", "sees", "step", "communication", "migration", "moves"])
        for name, result in results.items():
            steps = zip(result.communication, result.migration, result.moves, strict=True)
            table.writerows([name, result.sees, step, *row] for step, row in enumerate(steps))
    labelled = {f"{name} (sees {result.sees})": result for name, result in results.items()}
    over_time(labelled, directory / "simulation.png")


def _listed(policies: Any) -> list[tuple[str, Any]]:
    if isinstance(policies, Mapping):
        return [(str(name), given) for name, given in policies.items()]
    listed = as_list(policies, "policies")
    return [
        (given if isinstance(given, str) else failures.name_of(given), given) for given in listed
    ]


def _simulated(given: Any, names: Names, seed: int) -> Simulated:
    if not isinstance(given, str):
        return _own(given, names)
    if make := _POLICIES.get(given.partition(":")[0]):
        policy = make(**options_of(given, make))
        return replace(policy, seed=seed) if isinstance(policy, Stay) else policy
    if ":" not in given:
        raise InputError(
            f"unknown policy {given!r}; use one of {', '.join(_POLICIES)}, FILE:NAME or MODULE:NAME"
        )
    spec, options = found.groups() if (found := _WITH_OPTIONS.fullmatch(given)) else (given, "")
    code = loading.load(spec, "policy", POLICIES)
    return _own(code, names, **options_of(given, Live, options))


def _own(code: Any, names: Names, **options: Any) -> Simulated:
    lag = 0 if getattr(code, "sees_present", False) else 1
    return Live(policy=_with_nodes(code, names) if takes_flows(code) else code, lag=lag, **options)


def _with_nodes(function: Callable[..., Any], names: Names) -> Callable[..., Any]:
    """A function of (flows, switches) knows the graph's own nodes, and not their names."""
    origin, node = failures.Origin.of("policy", function), names.nodes

    def choose(flows: list[Flow], switches: list[str]) -> list[str]:
        own = [Flow(node[flow.src], node[flow.dst], flow.rate) for flow in flows]
        answer = function(own, [node[switch] for switch in switches])
        try:
            return [names.find(switch, "its answer") for switch in as_list(answer, "its answer")]
        except InputError as error:
            raise origin.error(f"gave a bad placement: {error}") from None

    choose.__name__ = failures.name_of(function)
    vars(choose)["origin"] = origin
    return choose
