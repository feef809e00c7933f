"""A lab whose switches are spread over servers, each with its own Open vSwitch and agent."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import networkx as nx

from ppdc_controller.agent.queues import OWN_VSWITCHD
from ppdc_controller.agent.system import namespace_of, run
from ppdc_controller.lab.agent import has_crashed
from ppdc_controller.lab.management import (
    OWN_ADDRESS,
    Management,
    Namespace,
    seen_from_servers,
)
from ppdc_controller.lab.network import Address, EmulatedNetwork
from ppdc_controller.lab.openvswitch import OpenVSwitch, datapath, folders, start_daemons
from ppdc_controller.lab.system import environment, spawn, wait_until
from ppdc_controller.model.errors import InputError, UnavailableError

AGENT_PORT = 7653
MAX_SERVERS = 200  # the subnet's other addresses are for controllers and etcd
_PPDC = (sys.executable, "-m", "ppdc_controller.cli")


class Server:
    """A network namespace with an Open vSwitch, until `undo` closes."""

    agent: "subprocess.Popen[bytes]"

    def __init__(self, undo: ExitStack, management: Management, number: int, folder: Path) -> None:
        self.number, self.folder, self._undo = number, folder, undo
        folder.mkdir()
        self.namespace = Namespace(undo)
        self.address = management.join(self.namespace.pid, number)
        self.url = f"tls://{self.address}:{AGENT_PORT}"
        self.namespace.ip(f"route add default via {OWN_ADDRESS}")
        self._variables = folders(folder)
        with self.entered():
            vswitchd = start_daemons(undo, folder)
        self._variables[OWN_VSWITCHD] = str(vswitchd.pid)

    @property
    def prefix(self) -> list[str]:
        """Runs the command after it on this server."""
        return [*self.namespace.prefix, "env", *map("=".join, self._variables.items())]

    @contextmanager
    def entered(self) -> Iterator[None]:
        with namespace_of(self.namespace.pid), environment(self._variables):
            yield

    def start_agent(self, options: Sequence[str], undo: ExitStack | None = None) -> None:
        command = [*self.prefix, *_PPDC, "agent", f"--listen={self.address}:{AGENT_PORT}", *options]
        with (self.folder / "agent.log").open("ab") as log:
            self.agent = spawn(undo or self._undo, command, log)

    def clear_up_after_crash(self, options: Sequence[str]) -> None:
        if has_crashed(getattr(self, "agent", None)):
            with suppress(UnavailableError), ExitStack() as undo:
                self.start_agent(options, undo)
                wait_until(self.agent_listens, "the agent to start")

    def agent_listens(self) -> bool:
        if self.agent.poll() is not None:
            why = (self.folder / "agent.log").read_text(errors="replace").strip()
            raise UnavailableError(f"the agent at {self.url} did not start: {why[-2000:]}")
        return bool(run(*self.prefix, "ss", "-Hlnt", f"sport = {AGENT_PORT}"))


class ServerLab(EmulatedNetwork):
    """The switches are dealt out to `count` servers in turn. `options` go to the base class."""

    CONTROLLER = "the controller as above"

    def __init__(
        self,
        graph: nx.Graph,
        controllers: Sequence[Address],
        count: int,
        agent_config: Path | None = None,
        **options: Any,
    ) -> None:
        reachable = [(seen_from_servers(host), port) for host, port in controllers]
        super().__init__(graph, reachable, **options)
        if not 1 <= count <= (most := min(len(self.switches), MAX_SERVERS)):
            raise InputError(
                f"{len(self.switches)} switches can have from 1 to {most} servers, not {count}"
            )
        self._groups = [self.switches[first::count] for first in range(count)]
        self._agent_config = agent_config
        self.servers: list[Server] = []

    def server_of(self, switch: str) -> Server:
        return self.servers[self.switches.index(switch) % len(self._groups)]

    def beside(self, switch: str) -> AbstractContextManager[None]:
        return self.server_of(switch).entered()

    @property
    def config(self) -> dict[str, Any]:
        """The controller's keys for these agents."""
        return {"agents": [server.url for server in self.servers], "agent_tls": str(self.tls)}

    def describe(self) -> Iterator[str]:
        yield f"{len(self.switches)} switches, {len(self.hosts)} hosts. This machine: {OWN_ADDRESS}"
        for server, group in zip(self.servers, self._groups, strict=True):
            yield f"Server {server.address}: {' '.join(group)} (OVS_RUNDIR={server.folder})"
        yield "Put this in the controller's configuration, which it reads only as it starts:"
        yield "agents:"
        yield from (f"  - {server.url}" for server in self.servers)
        yield f"agent_tls: {self.tls}"
        for number, (host, port) in enumerate(self.controllers):
            yield (
                f"Start it with: ryu-manager ppdc_controller --ppdc-config FILE "
                f"--ofp-listen-host {host} --ofp-tcp-listen-port {port}"
                + f" --wsapi-port {8080 + number}"
                * bool(number)
            )

    def _start_daemons(self) -> None:
        self.ovs = OpenVSwitch(datapath())
        self.management = self._undo.enter_context(Management())
        folder = Path(self._undo.enter_context(tempfile.TemporaryDirectory(prefix="ppdc-lab-")))
        folder.chmod(0o711)  # the controller's user reads its certificate in here
        for number in range(1, len(self._groups) + 1):
            server = Server(self._undo, self.management, number, folder / f"server{number}")
            self.servers.append(server)
        self.tls = folder / "tls"
        run(*_PPDC, "certificates", str(self.tls), *(server.address for server in self.servers))
        _give_to_sudo_user(self.tls)
        self.agent_options = [f"--tls={self.tls}"]
        if self._agent_config:
            self.agent_options.append(f"--config={self._agent_config}")
        for server in self.servers:
            self._undo.callback(server.clear_up_after_crash, self.agent_options)
            server.start_agent(self.agent_options)
        for server in self.servers:
            wait_until(server.agent_listens, "the agents to start", 30 + 2 * len(self.servers))

    def _remove_links(self) -> None:
        """They go with the namespaces."""


def _give_to_sudo_user(folder: Path) -> None:
    """The controller of whoever ran sudo then needs no root."""
    if (user := os.environ.get("SUDO_UID", "")).isdecimal():
        for path in (*folder.rglob("*"), folder):
            os.chown(path, int(user), -1, follow_symlinks=False)
