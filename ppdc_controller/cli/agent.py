"""`ppdc agent`."""

from pathlib import Path
from typing import Annotated

import typer

from ppdc_controller.model.errors import InputError


def agent(
    socket: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="The UNIX socket, as in the controller's `agent`."),
    ] = None,
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Answer other machines there. Needs --tls."),
    ] = None,
    tls: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder from `ppdc certificates`.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="YAML with the programs of `command` VNFs.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(metavar="NAME", help="The group that may use the socket.")
    ] = None,
    show: Annotated[
        bool, typer.Option("--show", help="Print a running agent's instances and counts as JSON.")
    ] = False,
    keep_instances: Annotated[
        bool,
        typer.Option(
            "--keep-instances", help="A stop leaves them forwarding, for the next agent to adopt."
        ),
    ] = False,
    remove_instances: Annotated[
        bool,
        typer.Option("--remove-instances", help="Remove those that a stopped agent left, and end."),
    ] = False,
) -> None:
    """Run VNF instances beside Open vSwitch, for a controller. Needs root."""
    if not (socket or listen):
        raise InputError("give --socket PATH, or --listen HOST:PORT with --tls DIR")
    if show + keep_instances + remove_instances > 1:
        raise InputError("give only one of --show, --keep-instances and --remove-instances")
    if remove_instances:
        from ppdc_controller.agent import server

        typer.echo(f"Instances removed: {server.remove_instances(socket, listen)}")
        return
    if listen and not tls:
        raise InputError("--listen needs --tls DIR; `ppdc certificates DIR HOST` writes it")
    if show:
        import json

        from ppdc_controller.vnf.client import AgentClient
        from ppdc_controller.vnf.transport import TLS, tls_context

        if config or group:
            raise InputError("--show asks a running agent, so it takes no --config or --group")
        context = tls_context(tls, "agent") if tls and not socket else None
        client = AgentClient(socket or f"{TLS}{listen}", tls=context)
        typer.echo(json.dumps({"instances": client.describe()}, indent=2))
        return

    import logging

    from ppdc_controller.agent.programs import Programs
    from ppdc_controller.agent.server import serve

    if group and not socket:
        raise InputError("--group is for --socket")
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    serve(socket, Programs(config), group, listen, tls, keep_instances)
