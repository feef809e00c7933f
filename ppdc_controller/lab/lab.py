"""`ppdc.Lab`: a whole deployment on one machine, for users' scripts."""

import os
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import networkx as nx

from ppdc_controller.formats.topology.read import read_topology
from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.blueprint import with_hosts
from ppdc_controller.lab.controller import ControllerProcess, free_ports, introduce
from ppdc_controller.lab.machine import check_machine
from ppdc_controller.lab.names import LabNames
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import Resource, stoppable, wait_until
from ppdc_controller.model.algorithms import beside
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.study.planning import read_settings, resolved

# These lead to a real deployment's servers and files, which a lab must leave alone.
_DEPLOYMENT_KEYS = {"agent", "agents", "agent_tls", "state", "cluster", "api"}
_NOT_RUNNING = "the lab is not running; use it inside `with ppdc.Lab(...)`"


class Lab(Resource):
    """Open vSwitch, a topology, an agent and a controller, for the length of a `with` block.

    The block begins once the chains are live and every host is known. Needs root.
    """

    def __init__(
        self,
        topology: nx.Graph | str | Path = "fattree:4",
        config: str | Path | Mapping[str, Any] | Config | None = None,
        *,
        agent_config: str | Path | None = None,
        bandwidth: float | str | None = None,
        delay: float | str | None = None,
    ) -> None:
        super().__init__()
        graph = read_topology(topology) if isinstance(topology, str | Path) else topology
        if not isinstance(graph, nx.Graph):
            raise InputError(f"the topology must be a graph, a spec or a file, not {graph!r}")
        graph = with_hosts(nx.Graph(graph))  # parallel links become one
        self._network = EmulatedNetwork(graph, bandwidth=bandwidth, delay=delay)
        self._names = LabNames(graph, self._network.graph)
        self._network.addresses = self._names.addresses
        self.hosts = [self._names.own[host] for host in self._network.hosts]
        self.switches = [self._names.own[switch] for switch in self._network.switches]
        self._folder = (
            Path(config).parent if isinstance(config, str | Path) else Path()
        ).absolute()
        if not isinstance(config, Config):
            config = read_settings({} if config is None else config)
        self._keys = self._keys_of(config)
        self._agent_config = Path(agent_config) if agent_config else None
        self._commands: list[subprocess.Popen[Any]] = []
        self._running: ControllerProcess | None = None

    @property
    def url(self) -> str:
        """Of the controller's dashboard and REST API."""
        return self._controller.api.url

    @property
    def log(self) -> str:
        """The controller's log so far."""
        return self._controller.log

    def name(self, node: Any) -> str:
        """What Linux and the controller call a node: its own name, unless they would refuse it."""
        return self._names.of(node)

    def ip(self, host: Any) -> str:
        return self._names.addresses[self._names.of(host, "host")]

    def request(self, method: str, route: str, body: Any = None) -> Any:
        """Call a REST route, such as "/placement", and return the decoded answer."""
        return self._controller.api.request(method, route, body)

    def start(self, host: Any, command: str | Sequence[str], **options: Any) -> Any:
        """Start a command on a host, and return its `subprocess.Popen`, which takes `options`.

        A string goes to the shell. Whatever still runs ends with the lab.
        """
        pid = self._live.net[self._names.of(host, "host")].pid
        words = ["sh", "-c", command] if isinstance(command, str) else list(command)
        options = {"stdin": subprocess.DEVNULL, "text": True, **options, "start_new_session": True}
        process = subprocess.Popen(["mnexec", "-a", str(pid), *words], **options)
        self._commands = [each for each in self._commands if each.returncode is None] + [process]
        return process

    def run(
        self, host: Any, command: str | Sequence[str], timeout: float | None = 60
    ) -> "subprocess.CompletedProcess[str]":
        """Run a command on a host to its end. Several threads may use one host at once."""
        # A child left in the background would hold a pipe open, so the output goes to files.
        with (
            tempfile.TemporaryFile("w+", errors="replace") as out,
            tempfile.TemporaryFile("w+", errors="replace") as err,
        ):
            process = self.start(host, command, stdout=out, stderr=err)
            try:
                process.wait(timeout)
            except subprocess.TimeoutExpired:
                raise subprocess.TimeoutExpired(command, timeout or 0) from None
            finally:
                _kill(process)
            out.seek(0)
            err.seek(0)
            return subprocess.CompletedProcess(command, process.returncode, out.read(), err.read())

    def move_host(self, host: Any, switch: Any) -> None:
        """Plug a host into another switch, and return once the controller has found it there."""
        host, switch = self._names.of(host, "host"), self._names.of(switch, "switch")
        self._live.move_host(host, switch)
        ends = {self._names.addresses[host], switch}

        def found() -> bool:
            self._live.announce([host])
            links = self.request("GET", "/topology")["links"]
            return any({link["source"], link["target"]} == ends for link in links)

        wait_until(found, f"the controller to find {host} on {switch}")

    def set_link(self, one: Any, other: Any, *, up: bool) -> None:
        """Cut a link, or restore it."""
        self._live.set_link(self._names.of(one), self._names.of(other), up)

    def set_switch(self, switch: Any, *, up: bool) -> None:
        """Cut a switch off from its links and from the controller, or bring it back."""
        self._live.set_switch(self._names.of(switch, "switch"), up)

    @property
    def _controller(self) -> ControllerProcess:
        if self._running is None:
            raise UnavailableError(_NOT_RUNNING)
        return self._running

    @property
    def _live(self) -> EmulatedNetwork:
        if self._running is None:
            raise UnavailableError(_NOT_RUNNING)
        return self._network

    def __enter__(self) -> "Lab":
        if self._running:  # or the failure would clean up the lab that runs
            raise UnavailableError("this lab is running already")
        return super().__enter__()

    def _build(self) -> None:
        check_machine()
        undo, network = self._undo, self._network
        undo.enter_context(stoppable())
        folder = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="ppdc-lab-")))
        controller = ControllerProcess(folder, self._keys, free_ports(2))
        undo.enter_context(controller)
        network.controllers = [controller.address]
        network.agent = AgentProcess(folder / "agent.sock", self._agent_config)
        undo.enter_context(network)
        undo.callback(controller.stop)  # first, or it would replace the instances as they go
        undo.callback(self._end_commands)
        introduce(network, controller.api)
        self._running = controller

    def _keys_of(self, config: Config) -> dict[str, Any]:
        """For a controller that runs in a folder of its own, and knows the lab's names."""
        config = resolved(config, self._names)
        keys = config.model_dump(mode="json", exclude_unset=True, exclude=_DEPLOYMENT_KEYS)
        planner = keys.get("planner", {})
        for key in planner.keys() & {"algorithm", "policy"}:
            planner[key] = beside(planner[key], self._folder)
        if keys.get("record"):
            keys["record"] = str(self._folder / keys["record"])
        return {**keys, "agent": "agent.sock"}

    def _end_commands(self) -> None:
        self._running = None
        for process in self._commands:
            _kill(process)


def _kill(process: "subprocess.Popen[Any]") -> None:
    """With its children, unless it has ended by itself."""
    if process.poll() is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
