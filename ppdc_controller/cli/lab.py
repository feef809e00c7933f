"""`ppdc lab`."""

from typing import Annotated

import typer


def lab(
    topology: Annotated[
        str, typer.Option(metavar="T", help="fattree:K, leafspine:SPINES,LEAVES,HOSTS or linear:N.")
    ] = "fattree:4",
    controller: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where the controller listens for OpenFlow.")
    ] = "127.0.0.1:6653",
    api_port: Annotated[
        int, typer.Option(min=1, max=65535, metavar="PORT", help="Its REST port, to see it ready.")
    ] = 8080,
) -> None:
    """Open a Mininet prompt attached to a controller, or run commands from stdin. Needs root."""
    from ppdc_controller.api.client import Client
    from ppdc_controller.lab.controller import attach, parse_address
    from ppdc_controller.lab.network import Lab
    from ppdc_controller.lab.prompt import prompt
    from ppdc_controller.lab.system import exit_on_signals
    from ppdc_controller.model.topologies import from_spec

    host, port = parse_address(controller)
    exit_on_signals()
    with Lab(from_spec(topology), (host, port)) as network:
        typer.echo(f"{len(network.switches)} switches, {len(network.hosts)} hosts. {network.ovs}")
        typer.echo(attach(network, Client(f"http://{host}:{api_port}", timeout=5)))
        prompt(network)
