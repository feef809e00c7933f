"""Options that several commands share."""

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
        "or a file: CSV (step, src, dst, rate), one flattened matrix a line, or a coflow trace; "
        "or a folder of SNDlib demand files.",
    ),
]
Vnfs = Annotated[int, typer.Option(metavar="N", help="The length of the chain.")]
Mu = Annotated[
    float, typer.Option(metavar="X", help="Cost of moving a VNF one unit, in rate x steps.")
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
