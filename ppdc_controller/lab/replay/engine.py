"""The lab as an experiment's engine: real switches, real VNFs and the live controller."""

import bisect
import math
import resource
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np

from ppdc_controller.formats.recording.read import is_recording
from ppdc_controller.lab.machine import check_machine
from ppdc_controller.lab.replay.policies import STAYING, planner_for
from ppdc_controller.lab.replay.recorded import recorded_scenario
from ppdc_controller.lab.replay.run import Change, ReplayLab
from ppdc_controller.lab.replay.script import Script
from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.model.errors import InputError
from ppdc_controller.planner.evaluate import evaluate
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.study.experiment.description import Experiment
from ppdc_controller.study.experiment.engine import simulated
from ppdc_controller.study.simulation import Result


def check(experiment: Experiment) -> None:
    """Runs take real time, so a mistake in the last policy must not wait for its turn."""
    script = _script(experiment, experiment.seeds[0])
    for name in experiment.policies:
        ReplayLab(script, _planner(experiment, name, script))
    check_machine()


def replayed(
    experiment: Experiment, name: str, seed: int, agent_config: Path | None = None
) -> Result:
    """Builds a lab for this run alone, so that no run inherits another's state."""
    script = _script(experiment, seed)
    lab = ReplayLab(script, _planner(experiment, name, script), agent_config=agent_config)
    first, sees = script.first, "the past"
    if first is None:  # the simulator's, so that ties are broken alike
        given = experiment.policies[name]
        stays = given.partition(":")[0] in STAYING
        alone = replace(experiment, policies={name: given if stays else "never"})
        start = simulated(alone, name, seed)
        first, sees = start.placements[0], start.sees if stays else sees
    _allow_many_sockets()
    with lab:
        lab.play(first)
    return replace(_priced(script, lab.changes), sees=sees, extra=_measured(lab))


def _script(experiment: Experiment, seed: int) -> Script:
    if is_recording(experiment.workload):
        if {"fixed", "random"} & {each.partition(":")[0] for each in experiment.policies.values()}:
            raise InputError("a recording brings its first placement; leave out fixed and random")
        scenario, first = recorded_scenario(experiment)
        return Script(scenario, scenario.seconds, first)
    return Script(experiment.scenario(seed), experiment.step_seconds)


def _planner(experiment: Experiment, name: str, script: Script) -> PlannerConfig:
    planner = script.config.planner
    unit = script.seconds / script.scenario.seconds  # without a configuration, time is in steps
    times = {key: getattr(planner, key) * unit for key in ("period", "horizon", "memory")}
    return planner_for(experiment.policies[name], planner.model_copy(update=times), unit)


def _measured(lab: ReplayLab) -> dict[str, np.ndarray]:
    player, steps = lab.player, range(len(lab.counted))
    columns = {
        "link_bytes": lab.counted,
        "rtt_ms": [1e3 * median(player.round_trips[step] or [math.nan]) for step in steps],
        "tcp_ms": [1e3 * player.transfers.get(step, math.nan) for step in steps],
        "sent": [player.sent[step] for step in steps],
        "lost": [max(0, player.sent[step] - player.arrived[step]) for step in steps],
    }
    return {name: np.array(column, float) for name, column in columns.items()}


def _priced(script: Script, changes: Sequence[Change]) -> Result:
    """The model's costs, in the simulator's units, for what the live controller did."""
    timeline, count, seconds = script.scenario, len(script.scenario), script.seconds
    communication, migration, moves = np.zeros(count), np.zeros(count), np.zeros(count, np.intp)
    placements, times, start = [], [max(0.0, change.at) for change in changes], 0.0
    for number in range(count):
        step, end = timeline.step(number), start + seconds
        first, last = max(1, bisect.bisect_left(times, start)), bisect.bisect_left(times, end)
        shares = np.diff([start, *times[first:last], end]) / seconds
        for change, share in zip(changes[first - 1 : last], shares, strict=True):
            communication[number] += _cost(step.problem, change) * share * step.seconds
        for change in changes[first:last]:
            migration[number] += change.migration_cost * script.config.planner.horizon
            moves[number] += change.moves
        own = timeline.names.nodes if timeline.names else {}
        placements.append({s: own.get(at, at) for s, at in changes[last - 1].placement.items()})
        start = end
    return Result(communication, migration, moves, tuple(placements))


def _cost(problem: PlacementProblem, change: Change) -> float:
    chains = {chain.name for chain in problem.chains}
    placement = {slot: at for slot, at in change.placement.items() if slot.chain in chains}
    with suppress(InputError):  # Between a fault and its repair, the chain carries nothing.
        return evaluate(problem, placement).communication_cost
    return 0.0


def _allow_many_sockets() -> None:
    """Each pair of hosts may need a connection."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 1 << 16)), hard))
