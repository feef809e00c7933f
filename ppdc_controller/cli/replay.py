"""`ppdc replay`."""

import json
from typing import Annotated

import typer

from ppdc_controller.cli.options import AsJson, Mu, Seed, Topology, Vnfs, Workload


def replay(
    topology: Topology = "fattree:4",
    workload: Workload = "hot-spot:flows=40,steps=6,dwell=3",
    vnfs: Vnfs = 3,
    mu: Mu = 1e4,
    seed: Seed = 0,
    seconds: Annotated[float, typer.Option(metavar="S", help="How long each step is played.")] = 6,
    peak: Annotated[
        float, typer.Option(metavar="B", help="Bytes a second that the busiest step is scaled to.")
    ] = 400_000,
    as_json: AsJson = False,
) -> None:
    """Play a workload through Mininet, and compare the links' bytes with the model. Needs root."""
    from ppdc_controller.cli.tables import columns
    from ppdc_controller.formats.topology.read import read_topology
    from ppdc_controller.lab.replay import replay as play
    from ppdc_controller.lab.system import exit_on_signals

    exit_on_signals()
    steps = play(read_topology(topology), workload, vnfs, mu, seed, seconds, peak)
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
