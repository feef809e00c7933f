"""`ppdc certificates`."""

from pathlib import Path
from typing import Annotated

import typer


def certificates(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write them.")],
    hosts: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[HOST]...", help="Each name or address that an agent is called by."
        ),
    ] = None,
) -> None:
    """Make the certificates with which agents and controllers on several machines talk."""
    from ppdc_controller.vnf.certificates import issue

    names = issue(folder, hosts or ())
    typer.echo(f"Wrote certificates to {folder}, for agents at {', '.join(names)}.")
    typer.echo("An agent needs ca.pem, agent.pem and agent.key.")
    typer.echo("A controller needs ca.pem, controller.pem and controller.key.")
    typer.echo("ca.key makes more certificates; no machine needs it.")
