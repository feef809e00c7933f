"""The agents of a configuration, as one driver: each request goes to the agent that it concerns."""

from collections.abc import Sequence
from pathlib import Path

from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.config import Config
from ppdc_controller.vnf.allotment import ALLOTTED, Allotment, allot, series
from ppdc_controller.vnf.client import AgentClient
from ppdc_controller.vnf.driver import (
    Driver,
    DriverError,
    DriverTimeoutError,
    DriverUnreachableError,
    Pairs,
    Ports,
)
from ppdc_controller.vnf.lease import Lease
from ppdc_controller.vnf.protocol import InstanceCounters, InstanceStatus
from ppdc_controller.vnf.timeouts import stretched
from ppdc_controller.vnf.transport import TLS, tls_context


def connect(config: Config, folder: Path, lease: Lease | None = None) -> Driver | None:
    """Calls no agent yet. Paths are relative to `folder`; `lease` is a cluster's leader's."""
    if not config.all_agents:
        return None
    tls = tls_context(folder / config.agent_tls, "controller") if config.agent_tls else None
    addresses = (each if each.startswith(TLS) else folder / each for each in config.all_agents)
    is_given = "agent_timeout" in config.model_fields_set
    timeout = config.agent_timeout if is_given else stretched(config.agent_timeout)
    return Agents([AgentClient(each, timeout, lease, tls) for each in addresses])


class Agents:
    def __init__(self, clients: Sequence[AgentClient]) -> None:
        self._clients = {client.address: client for client in clients}
        self.agents = tuple(self._clients)
        self._only = self.agents[0] if len(self.agents) == 1 else None
        self._serves: dict[str, frozenset[int] | None] = {}  # as each last said; None is all
        self.lost: dict[str, DriverError] = {}
        self._homes: dict[str, str] = {}  # each instance's agent
        self._allotments: dict[str, Allotment] = {}  # of the instances that have one

    def instances(self, agent: str) -> list[InstanceStatus]:
        try:
            listed = self._clients[agent].listing()
        except DriverError as error:
            self.lost[agent] = error
            raise
        self.lost.pop(agent, None)
        dpids = listed.switches
        self._serves[agent] = None if dpids is None else frozenset(int(d, 16) for d in dpids)
        for each in listed.instances:
            self._homes[each.id] = agent
            if (numbers := each.model_extra or {}).keys() & ALLOTTED:
                self._allotments[each.id] = series(each.name, numbers.get("address")), numbers
        return listed.instances

    def counters(self, agent: str) -> dict[str, InstanceCounters]:
        return self._client(agent).counters()

    def log(self, instance: str) -> str:
        return self._client(self._home(instance)).log(instance)

    def agent_of(self, instance: str) -> str | None:
        return self._only or self._homes.get(instance)

    def agent_for(self, dpid: int) -> str | None:
        try:
            return self._only or self._serving(dpid)
        except DriverUnreachableError:
            return None

    def switches_by_agent(self) -> dict[str, frozenset[int]]:
        return {agent: dpids for agent, dpids in self._serves.items() if dpids}

    def switches(self) -> frozenset[int] | None:
        answers = [dpids for agent, dpids in self._serves.items() if agent not in self.lost]
        if not answers or None in answers:
            return None
        return frozenset().union(*filter(None, answers))

    def start(self, instance: str, dpid: int, vnf: Vnf) -> Ports:
        agent, more = self._only or self._serving(dpid), {}
        client = self._client(agent)
        self._homes[instance] = agent
        if vnf.behaviour.allotments() and not self._only and self._serves[agent] is not None:
            # An agent knows only its own instances, and those in series may be on others.
            more = allot(vnf, self._allotments.values())
            self._allotments[instance] = series(vnf.name, vnf.behaviour.listen_address()), more
        return client.start(instance, dpid, vnf, **more)

    def probe(self, instance: str) -> None:
        self._client(self._home(instance)).probe(instance)

    def copy_state(self, source: str, target: str, pairs: Pairs | None = None) -> int:
        client, peer = self._caller(source, target)
        return client.copy_state(source, target, pairs, **peer)

    def finish(self, source: str, target: str, pairs: Pairs | None = None) -> int:
        client, peer = self._caller(source, target)
        return client.finish(source, target, pairs, **peer)

    def mirror(self, active: str, standby: str) -> None:
        client, peer = self._caller(active, standby)
        client.mirror(active, standby, **peer)

    def accept(self, instance: str, accept: bool) -> None:
        self._client(self._home(instance)).accept(instance, accept)

    def reconfigure(self, instance: str, vnf: Vnf) -> None:
        self._client(self._home(instance)).reconfigure(instance, vnf)

    def stop(self, instance: str) -> None:
        try:
            if agent := self.agent_of(instance):
                self._client(agent).stop(instance)
        finally:  # if it is still there, its agent lists it again
            self._homes.pop(instance, None)
            self._allotments.pop(instance, None)

    def _client(self, agent: str) -> AgentClient:
        """Waiting for an agent that is known to be silent would hold up the others' repairs."""
        if not self._only and isinstance(self.lost.get(agent), DriverTimeoutError):
            raise DriverUnreachableError(f"the agent at {agent} does not answer")
        return self._clients[agent]

    def _home(self, instance: str) -> str:
        if agent := self.agent_of(instance):
            return agent
        raise DriverUnreachableError(f"no agent that answers has the instance {instance}")

    def _serving(self, dpid: int) -> str:
        """One that answers comes first, then one that names the switch."""
        known = [(agent, self._serves[agent]) for agent in self.agents if agent in self._serves]
        if able := [agent for agent, dpids in known if dpids is None or dpid in dpids]:
            return min(able, key=lambda agent: (agent in self.lost, self._serves[agent] is None))
        raise DriverUnreachableError(f"no agent that answers serves the switch {dpid:016x}")

    def _caller(self, source: str, target: str) -> tuple[AgentClient, dict[str, str]]:
        """The agent to ask for a transfer, and the other one that it is to call, if any."""
        # Another machine cannot reach a UNIX socket, so the agent behind one makes the call.
        # Otherwise the target's does: it has just answered, and soon gives up on a dead source.
        near, far = sorted(map(self._home, (target, source)), key=lambda a: a.startswith(TLS))
        if near == far:
            return self._client(near), {}
        for agent in (near, far):
            self._client(agent)
            if self._serves[agent] is None:
                raise DriverError(
                    f"the agent at {agent} exchanges no state with other agents; "
                    "upgrade it, or set `transfer_state: false`"
                )
        return self._client(near), {
            "peer": far if far.startswith(TLS) else str(Path(far).resolve())
        }
