"""`ppdc plan`."""

import contextlib
import csv
import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from ppdc_controller.cli.options import AsJson, Bandwidth, Mu, Topology, Vnfs, Weight
from ppdc_controller.model.algorithms import ALGORITHMS


def plan(
    topology: Topology,
    flows: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="CSV (src, dst, rate), a matrix, SNDlib demands, a pcap or pcapng, or the JSON "
            "of GET /flows [default: the topology's demands].",
        ),
    ] = None,
    vnfs: Vnfs = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Place what this configuration describes.")
    ] = None,
    current: Annotated[
        str | None,
        typer.Option("--from", metavar="S1,S2,...", help="Migrate from these, in chain order."),
    ] = None,
    mu: Mu = None,
    algorithm: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help=f"{', '.join(ALGORITHMS)}, FILE:NAME or MODULE:NAME [default: exact].",
        ),
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="S", help="Seconds until exact gives its best so far [default: 30]."),
    ] = None,
    weight: Weight = "weight",
    bandwidth: Bandwidth = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the plan in this PNG, SVG or PDF.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Place or migrate a chain, given a topology and flows. Needs no network and no root."""
    from ppdc_controller.cli.plan_table import render
    from ppdc_controller.formats.topology.read import read_topology
    from ppdc_controller.study import planning, progress

    graph = read_topology(topology)
    switches = None
    if current is not None:
        switches = next(csv.reader([" ".join(current.splitlines())], skipinitialspace=True))
    # What users' code prints must not spoil the output.
    with progress.shown(), contextlib.redirect_stdout(sys.stderr):
        answer = planning.plan(
            graph,
            flows,
            vnfs=vnfs,
            config=config,
            current=switches,
            mu=mu,
            algorithm=algorithm,
            time_limit=... if time_limit is None else time_limit,
            weight=weight,
            bandwidth=bandwidth,
            plot=plot,
        )
    typer.echo(json.dumps(answer.to_json(), indent=2) if as_json else render(answer, graph))
