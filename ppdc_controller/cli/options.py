"""Options that several commands share."""

from typing import Annotated

import typer

Topology = Annotated[
    str,
    typer.Option(
        metavar="T",
        help="fattree:K, leafspine:SPINES,LEAVES,HOSTS, linear:N, or a JSON, GraphML or GML file.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]
