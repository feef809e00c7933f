"""Two real agents on the rig's one switch, which take turns to start instances."""

import itertools
import socket

from ppdc_controller.vnf.agents import Agents
from ppdc_controller.vnf.client import AgentClient
from ppdc_controller.vnf.lease import Lease
from ppdc_controller.vnf.timeouts import stretched
from tests.support.agent_rig import AgentProcess


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        return f"127.0.0.1:{holder.getsockname()[1]}"


class Pair(Agents):
    """Stands in for an `AgentProcess`. `process` is the agent of the first instance."""

    run, entry, inside = AgentProcess.run, AgentProcess.entry, AgentProcess.inside

    def __init__(self, processes, addresses, tls):
        lease = Lease(1, lambda: True)
        super().__init__([AgentClient(each, stretched(10), lease, tls) for each in addresses])
        self._processes, self._turns = processes, itertools.cycle(self.agents)
        self.process, self.launch = processes[0].process, processes[0].launch
        for agent in self.agents:
            self.instances(agent)

    def _serving(self, dpid):
        return next(self._turns)

    def describe(self):
        return [entry for each in self._processes for entry in each.describe()]

    def stats(self, instance):
        return self.entry(instance)["flows"]
