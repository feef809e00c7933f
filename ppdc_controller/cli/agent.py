"""`ppdc agent`."""

from pathlib import Path
from typing import Annotated

import typer

from ppdc_controller.model.errors import InputError


def agent(
    socket: Annotated[
        Path, typer.Option(metavar="PATH", help="The UNIX socket, as in the controller's `agent`.")
    ],
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="YAML with the programs of `command` VNFs.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(metavar="NAME", help="The group that may use the socket.")
    ] = None,
    show: Annotated[
        bool, typer.Option("--show", help="Print a running agent's instances and counts as JSON.")
    ] = False,
) -> None:
    """Run VNF instances beside Open vSwitch, for a controller. Needs root."""
    if show:
        import json

        from ppdc_controller.vnf.client import AgentClient

        if config or group:
            raise InputError("--show asks a running agent, so it takes no --config or --group")
        typer.echo(json.dumps({"instances": AgentClient(socket).describe()}, indent=2))
        return

    import logging

    from ppdc_controller.agent.config import AgentConfig
    from ppdc_controller.agent.server import serve
    from ppdc_controller.formats.config import load_yaml

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    serve(socket, load_yaml(config, AgentConfig) if config else AgentConfig(), group)
