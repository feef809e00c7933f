"""`ppdc lab`."""

from pathlib import Path
from typing import Annotated

import typer

from ppdc_controller.cli.options import Topology


def lab(
    topology: Topology = "fattree:4",
    controller: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where the controller listens for OpenFlow.")
    ] = "127.0.0.1:6653",
    api_port: Annotated[
        int, typer.Option(min=1, max=65535, metavar="PORT", help="Its REST port, to see it ready.")
    ] = 8080,
    agent_socket: Annotated[
        Path, typer.Option(metavar="PATH", help="Start a VNF agent here, unless one answers.")
    ] = Path("run/agent.sock"),
    agent_config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="That agent's configuration.")
    ] = None,
    bandwidth: Annotated[
        str | None, typer.Option(metavar="RATE", help="Of each link between switches, as 10Mbit.")
    ] = None,
    delay: Annotated[
        str | None, typer.Option(metavar="TIME", help="Of each such link, one way, as 5ms.")
    ] = None,
) -> None:
    """Open a Mininet prompt attached to a controller, or run commands from stdin. Needs root."""
    import networkx as nx

    from ppdc_controller.api.client import Client
    from ppdc_controller.formats.topology import read_topology
    from ppdc_controller.lab.agent import AgentProcess
    from ppdc_controller.lab.controller import attach, parse_address
    from ppdc_controller.lab.network import Lab
    from ppdc_controller.lab.prompt import prompt
    from ppdc_controller.lab.shaping import advice
    from ppdc_controller.lab.system import exit_on_signals
    from ppdc_controller.vnf.timeouts import stretched

    host, port = parse_address(controller)
    graph = nx.Graph(read_topology(topology))  # parallel links become one
    exit_on_signals()
    agent = AgentProcess(agent_socket, agent_config)
    with Lab(graph, (host, port), agent=agent, bandwidth=bandwidth, delay=delay) as network:
        typer.echo(f"{len(network.switches)} switches, {len(network.hosts)} hosts. {network.ovs}")
        typer.echo(network.agent)
        for line in advice(network.shapings, network.size["links"]):
            typer.echo(line)
        typer.echo(attach(network, Client(f"http://{host}:{api_port}", stretched(5))))
        prompt(network)
