"""`ppdc replay`."""

import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ppdc_controller.cli import options
from ppdc_controller.model.errors import InputError

if TYPE_CHECKING:
    from ppdc_controller.lab.replay.stepwise import ReplayStep

_SECONDS, _PEAK = 6.0, 400_000.0  # where no configuration gives a clock, and rates a unit


def replay(
    topology: options.Topology = "fattree:4",
    workload: options.Workload = "hot-spot:flows=40,steps=6,dwell=3",
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="P",
            help="live, history, latest, never, stay, random, fixed, FILE:NAME or MODULE:NAME, "
            "with options as in history:min_gain=0.1. Repeat to compare [default: live].",
        ),
    ] = None,
    config: options.ConfigFile = None,
    events: options.Events = None,
    vnfs: options.Vnfs = None,
    mu: options.Mu = None,
    seed: options.FirstSeed = None,
    seeds: options.Seeds = None,
    seconds: Annotated[
        float | None,
        typer.Option(
            "--step-seconds",
            "--seconds",
            metavar="S",
            help="How long each step is played [default: the configuration's period, or else 6].",
        ),
    ] = None,
    peak: Annotated[
        float | None,
        typer.Option(
            metavar="B",
            help="Bytes a second that the busiest step is scaled to "
            "[default: unscaled with --config, or else 400,000].",
        ),
    ] = None,
    delays: Annotated[
        bool, typer.Option("--delays", help="Weigh each link at random from 1 to 2.")
    ] = False,
    weight: options.Weight = "weight",
    bandwidth: options.Bandwidth = None,
    agent_config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The agent's configuration.")
    ] = None,
    out: options.Out = None,
    as_json: options.AsJson = False,
) -> None:
    """Compare policies on real packets and real VNFs, in Mininet. Needs root.

    With none of the options of an experiment, such as --policy or --config, it plans between
    steps, and sets each step's bytes on links beside the model's.
    """
    from ppdc_controller.cli.experiment import conduct
    from ppdc_controller.formats.recording.read import is_recording
    from ppdc_controller.formats.topology.read import read_topology
    from ppdc_controller.lab.replay import engine, stepwise
    from ppdc_controller.lab.system import exit_on_signals
    from ppdc_controller.study.experiment.description import MU, VNFS, describe

    exit_on_signals()
    graph = None if is_recording(workload) else read_topology(topology)
    if graph is None and seconds is not None:
        raise InputError("each of a recording's steps lasts one period; leave out --seconds")
    if graph is not None and not config:
        seconds = _SECONDS if seconds is None else seconds
        peak = _PEAK if peak is None else peak
        asked = policy, events, seeds, delays, weight != "weight", bandwidth, agent_config, out
        if not any(asked):
            chain = VNFS if vnfs is None else vnfs, MU if mu is None else mu
            _show(stepwise.replay(graph, workload, *chain, seed or 0, seconds, peak), as_json)
            return
    if seconds is not None and not 0.1 <= seconds <= 3600:
        raise InputError(f"a step of a replay must last from 0.1 to 3600 seconds, not {seconds}")
    experiment = describe(
        graph,
        workload,
        policy or ["live"],
        config=config,
        seed=seed,
        seeds=seeds,
        events=events,
        step_seconds=seconds,
        peak=peak,
        vnfs=vnfs,
        mu=mu,
        delays=delays,
        weight=weight,
        bandwidth=bandwidth,
    )
    engine.check(experiment)
    conduct(experiment, partial(engine.replayed, agent_config=agent_config), "replay", out, as_json)


def _show(steps: "list[ReplayStep]", as_json: bool) -> None:
    from ppdc_controller.cli.tables import columns

    if as_json:
        typer.echo(json.dumps({"steps": [step._asdict() for step in steps]}, indent=2))
        return

    def cells(sent: int, lost: int, predicted: float, counted: int) -> list[str]:
        difference = f"{counted / predicted - 1:+.1%}" if predicted else ""
        return [*(f"{x:,.0f}" for x in (sent, lost, predicted, counted)), difference]

    rows = [["Step", "Chain on", "Packets", "Lost", "Model (bytes)", "Links (bytes)", "Difference"]]
    rows += [[str(i), ", ".join(step.switches), *cells(*step[1:])] for i, step in enumerate(steps)]
    rows.append(["Total", "", *cells(*map(sum, zip(*(step[1:] for step in steps), strict=True)))])
    typer.echo(columns(rows))
