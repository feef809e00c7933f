"""The simulator as an engine: a policy from its name or its code, and one run of it."""

# ruff: noqa: NPY002 - users' policies may draw from NumPy's global generator

import contextlib
import os
import pickle
import random
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ppdc_controller.formats.names import Names
from ppdc_controller.model.algorithms import POLICIES
from ppdc_controller.model.demand import Flow
from ppdc_controller.model.errors import InputError, PluginError
from ppdc_controller.planner.plugins import failures, loading
from ppdc_controller.planner.plugins.policy import takes_flows
from ppdc_controller.study.experiment.description import Experiment
from ppdc_controller.study.experiment.options import options_of
from ppdc_controller.study.experiment.runner import Engine
from ppdc_controller.study.planning import as_list
from ppdc_controller.study.policies import Live, Present, Stay
from ppdc_controller.study.simulation import Result
from ppdc_controller.study.vm_migration import McfBaseline, PlanBaseline, VmMigration

Simulated = Stay | VmMigration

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


def simulator(experiment: Experiment) -> Engine:
    """Reads the workload and loads every policy first, so that bad input wastes no run."""
    names = experiment.scenario(experiment.seeds[0]).names
    assert names
    loading.forget()
    policies = {name: _simulated(given, names) for name, given in experiment.policies.items()}
    for name, policy in policies.items():
        if isinstance(policy, VmMigration) and (experiment.config or experiment.events):
            raise InputError(f"policy {name} moves VMs, and takes no configuration or events")
    if len(experiment.seeds) > 1:
        objects = (
            name for name, given in experiment.policies.items() if not isinstance(given, str)
        )
        return partial(
            _run_a_copy, {name: _packed(name, policies[name]) for name in objects}, Path.cwd()
        )
    return lambda experiment, name, seed: _run(policies[name], experiment, name, seed)


def simulated(experiment: Experiment, name: str, seed: int) -> Result:
    """One run by itself."""
    alone = replace(experiment, policies={name: experiment.policies[name]}, seeds=(seed,))
    return simulator(alone)(alone, name, seed)


def _packed(name: str, policy: Simulated) -> bytes:
    import joblib

    try:
        return pickle.dumps(joblib.wrap_non_picklable_objects(policy, keep_wrapper=False))
    except Exception as error:  # users' objects raise what they like
        raise InputError(
            f"policy {name} cannot be copied for each seed ({error}); give its class instead"
        ) from None


def _run_a_copy(
    objects: dict[str, bytes], folder: Path, experiment: Experiment, name: str, seed: int
) -> Result:
    """So that nothing that a policy learns on one seed is known on the next."""
    loading.forget()
    if folder.is_dir():  # joblib keeps its workers, which may have started elsewhere
        os.chdir(folder)
    names = experiment.scenario(seed).names
    assert names
    # A file is loaded again, since pickled code loses the file's name that errors give.
    policy = (
        pickle.loads(objects[name])
        if name in objects
        else _simulated(experiment.policies[name], names)
    )
    return _run(policy, experiment, name, seed)


def _run(policy: Simulated, experiment: Experiment, name: str, seed: int) -> Result:
    scenario = experiment.scenario(seed)
    assert scenario.names
    try:
        with _seeded(seed) if experiment.is_repeated else contextlib.nullcontext():
            if isinstance(policy, Stay):
                result = replace(policy, seed=seed).play(scenario)
            else:
                (chain,), planner = scenario.config.chains, scenario.config.planner
                result = policy.run(scenario.workload, chain, planner.mu or 0.0)
    except PluginError:
        raise
    except InputError as error:
        raise InputError(f"policy {name}: {error}") from None
    nodes = scenario.names.nodes
    own = tuple({slot: nodes[at] for slot, at in each.items()} for each in result.placements)
    return replace(result, placements=own)


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """For policies that draw from the global generators. The caller's streams are put back."""
    before = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed % 2**32)
    try:
        yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])


def _simulated(given: Any, names: Names) -> Simulated:
    if not isinstance(given, str):
        return _own(given, names)
    if make := _POLICIES.get(given.partition(":")[0]):
        return make(**options_of(given, make))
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
