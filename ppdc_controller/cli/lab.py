"""`ppdc lab`."""

from pathlib import Path
from typing import Annotated

import typer

from ppdc_controller.cli.options import Topology

_CONTROLLER = "127.0.0.1:6653"


def lab(
    topology: Topology = "fattree:4",
    controller: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Where a controller listens for OpenFlow. Repeat it for standbys.",
            show_default=_CONTROLLER,
        ),
    ] = None,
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
    servers: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Spread the switches over N servers, each with its own agent."
        ),
    ] = None,
) -> None:
    """Open a Mininet prompt attached to a controller, or run commands from stdin. Needs root."""
    import networkx as nx

    from ppdc_controller.api.client import Client
    from ppdc_controller.formats.topology.read import read_topology
    from ppdc_controller.lab.agent import AgentProcess
    from ppdc_controller.lab.blueprint import changes, with_hosts
    from ppdc_controller.lab.controller import attach, parse_address
    from ppdc_controller.lab.network import EmulatedNetwork
    from ppdc_controller.lab.prompt import prompt
    from ppdc_controller.lab.servers import ServerLab
    from ppdc_controller.lab.shaping import advice
    from ppdc_controller.lab.system import exit_on_signals
    from ppdc_controller.vnf.timeouts import stretched

    addresses = [parse_address(text) for text in controller or [_CONTROLLER]]
    graph = with_hosts(nx.Graph(read_topology(topology)))  # parallel links become one
    exit_on_signals()
    if servers:
        network: EmulatedNetwork = ServerLab(
            graph, addresses, servers, agent_config, bandwidth=bandwidth, delay=delay
        )
    else:
        agent = AgentProcess(agent_socket, agent_config)
        network = EmulatedNetwork(graph, addresses, agent=agent, bandwidth=bandwidth, delay=delay)
    with network:
        notes = *changes(network.graph), *advice(network.shapings, network.size["links"])
        for line in (*network.describe(), *notes):
            typer.echo(line)
        typer.echo(attach(network, Client(f"http://{addresses[0][0]}:{api_port}", stretched(5))))
        prompt(network)
