"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Topology = Annotated[
    str,
    typer.Option(
        metavar="T",
        help="fattree:K, leafspine:SPINES,LEAVES,HOSTS, linear:N, or a file: node-link JSON, "
        "GraphML, GML, SNDlib or an edge list.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]
Workload = Annotated[
    str,
    typer.Option(
        metavar="W",
        help="paper, zones, hot-pod or hot-spot, with options as in hot-spot:flows=200,dwell=4; "
        "or a file: CSV (step, src, dst, rate), one flattened matrix a line, a coflow trace or "
        "a capture (pcap, pcapng); or a folder of SNDlib demand files.",
    ),
]
Vnfs = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="The length of the one chain, instead of --config [default: 3, for a workload or "
        "a topology's own demands].",
    ),
]
Mu = Annotated[
    float | None,
    typer.Option(
        metavar="X",
        help="Cost of moving a VNF one unit; it overrides planner.mu [default: size / horizon, "
        "or 10000 for a workload without --config].",
    ),
]
Seed = Annotated[int, typer.Option(metavar="N", help="Seeds all that is random.")]
Weight = Annotated[
    str,
    typer.Option(
        metavar="ATTR", help="The link attribute that holds the weight, or km from coordinates."
    ),
]
Bandwidth = Annotated[
    str | None,
    typer.Option(
        metavar="RATE_OR_ATTRIBUTE",
        help="Of each link between switches, such as 10Mbit, or the link attribute that holds it. "
        "Plain numbers, and the flows' rates, are then bytes a second.",
    ),
]
ConfigFile = Annotated[
    Path | None,
    typer.Option(
        "--config",
        metavar="FILE",
        help="The controller's configuration: its chains and its clock. Rates are then bytes a "
        "second.",
    ),
]
FirstSeed = Annotated[
    int | None, typer.Option("--seed", metavar="N", help="Seeds all that is random [default: 0].")
]
Seeds = Annotated[
    str | None,
    typer.Option(
        metavar="N", help="Repeat with this many seeds, from --seed on, or with a list: 3,7,9."
    ),
]
Events = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="CSV (step, event, name, to) of chain-arrives, chain-leaves, link-fails, "
        "link-returns, switch-fails, switch-returns and host-moves.",
    ),
]
StepSeconds = Annotated[
    float | None,
    typer.Option(
        metavar="S",
        help="The length of a step, also in a coflow trace or a capture "
        "[default: the configuration's period, or else 60].",
    ),
]
Peak = Annotated[
    float | None,
    typer.Option(metavar="B", help="Bytes a second that the busiest step is scaled to."),
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Write a CSV of the steps, a summary and a figure here."),
]
