"""`ppdc simulate`."""

import contextlib
import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from ppdc_controller.cli.options import (
    AsJson,
    Bandwidth,
    Mu,
    Seed,
    Topology,
    Vnfs,
    Weight,
    Workload,
)
from ppdc_controller.model.errors import InputError


def simulate(
    topology: Topology,
    workload: Workload = "paper",
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="P",
            help="live, history, latest, never, present, stay, random, fixed, plan, mcf, "
            "FILE:NAME or MODULE:NAME, with options as in "
            "fixed:replicas=8,capacity=3. Repeat to compare [default: live, present, stay, fixed].",
        ),
    ] = None,
    vnfs: Vnfs = 3,
    mu: Mu = 1e4,
    seed: Seed = 0,
    delays: Annotated[
        bool, typer.Option("--delays", help="Weigh each link at random from 1 to 2.")
    ] = False,
    step_seconds: Annotated[
        float, typer.Option(metavar="S", help="The length of a step of a coflow trace.")
    ] = 60,
    weight: Weight = "weight",
    bandwidth: Bandwidth = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write simulation.csv and simulation.png.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Compare policies on traffic that changes over time. Needs no network and no root."""
    from ppdc_controller.cli.tables import columns
    from ppdc_controller.formats.topology.read import read_topology
    from ppdc_controller.study import compare, progress

    # What users' code prints must not spoil the output.
    with progress.shown(), contextlib.redirect_stdout(sys.stderr):
        results = compare.simulate(
            read_topology(topology),
            workload,
            policy or compare.DEFAULT_POLICIES,
            vnfs=vnfs,
            mu=mu,
            seed=seed,
            delays=delays,
            step_seconds=step_seconds,
            weight=weight,
            bandwidth=bandwidth,
        )
    if as_json:
        typer.echo(json.dumps({name: each.to_json() for name, each in results.items()}, indent=2))
    else:
        first = next(iter(results.values())).total
        rows = [["Policy", "Sees", "Communication", "Migration", "Moves", "Total", "Against first"]]
        for name, each in results.items():
            sums = (each.communication.sum(), each.migration.sum(), each.moves.sum(), each.total)
            cells = [f"{x:,.0f}" if x >= 1e4 else f"{x:,.5g}" for x in sums]
            rows.append(
                [name, each.sees, *cells, f"{each.total / first - 1:+.2%}" if first else ""]
            )
        typer.echo(columns(rows))
        for name, each in results.items():
            if each.utilization is not None:
                typer.echo(f"{name}: peak utilisation {each.utilization.max():,.1%}")
            if each.unproved:
                typer.echo(f"{name}: searches not proved optimal: {each.unproved}")
    if out:
        try:
            out.mkdir(parents=True, exist_ok=True)
            compare.save(results, out)
        except OSError as error:
            raise InputError(f"cannot write to {out}: {error.strerror}") from None
