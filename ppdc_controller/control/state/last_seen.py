"""The network as it last was: before a restart, or before switches disconnected."""

import time
from dataclasses import replace

from ppdc_controller.control.observe.network import Network
from ppdc_controller.control.observe.switch import Switch
from ppdc_controller.control.phase import LifeCycle
from ppdc_controller.control.state.saved import SavedNetwork, SavedWiring
from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.steering.wiring import Host, Port

_JUST_NOW = 1.0


class LastSeen:
    """What it holds is believed again only where a port still has the same MAC address."""

    def __init__(self, network: Network, life_cycle: LifeCycle, saved: SavedNetwork) -> None:
        self._network, self._life_cycle = network, life_cycle
        self._fabric = saved.fabric
        self._macs = dict(saved.ports)
        self._left_at: dict[int, float] = {}  # of the switches that are disconnected
        self._absent: dict[int, list[Host]] = {}
        for host in saved.hosts:
            self._absent.setdefault(host.port.switch, []).append(host)

    def switch_up(self, switch: Switch, deployment: Deployment) -> None:
        network = self._network
        self._left_at.pop(switch.dpid, None)
        for host in self._absent.pop(switch.dpid, ()):
            if (
                self._is_same(host.port)
                and network.is_up(host.port)
                and host.ip not in network.hosts
            ):
                network.add_host(host)
        for instance in deployment.instances.values():
            network.vnf_ports.update(filter(self._is_same, instance.switch_ports))

    def switch_down(self, switch: Switch) -> None:
        self._absent[switch.dpid] = [
            host for host in self._network.hosts.values() if host.port.switch == switch.dpid
        ]
        self._note_ports(switch)
        self._left_at[switch.dpid] = time.monotonic()

    def just_left(self) -> int:
        """How many switches have disconnected in the last moment."""
        since = time.monotonic() - _JUST_NOW
        return sum(at > since for at in self._left_at.values())

    def missing(self) -> int:
        """How many switches and links of the last fabric are not back yet."""
        network = self._network
        links = sum(network.links.peer(a) != b for a, b, _ in self._fabric.links)
        return links + len(set(self._fabric.switches) - network.switches.keys())

    def recognises(self) -> bool:
        """Whether this is the very network of before, rather than a new one, however like it."""
        return any(map(self._is_same, self._macs))

    def confirm(self, deployment: Deployment) -> Deployment:
        """Call once the fabric is known. Gives what of the deployment exists in this network."""
        instances = {}
        if self.recognises() or not self.missing():
            for slot, instance in deployment.instances.items():
                intact = all(map(self._is_same, instance.switch_ports))
                instances[slot] = instance if intact else instance._replace(ports=None)
        if not self.recognises():
            self._absent, self._macs = {}, {}
        return replace(deployment, instances=instances)

    def note_fabric(self) -> None:
        if self._life_cycle.knows_fabric:
            # If every switch is leaving, the next start must wait for all of them.
            if not self.just_left():
                self._fabric = SavedWiring.of(self._network.wiring())
            for switch in self._network.switches.values():
                self._note_ports(switch)

    def saved(self) -> SavedNetwork:
        hosts = *self._network.hosts.values(), *(h for hs in self._absent.values() for h in hs)
        ports = tuple(self._macs.items())
        return SavedNetwork.model_construct(fabric=self._fabric, hosts=hosts, ports=ports)

    def _note_ports(self, switch: Switch) -> None:
        for number, state in switch.ports.items():
            self._macs[Port(switch.dpid, number)] = state.mac

    def forget_port(self, port: Port) -> None:
        self._macs.pop(port, None)

    def _is_same(self, port: Port) -> bool:
        switch = self._network.switches.get(port.switch)
        state = switch.ports.get(port.number) if switch else None
        return state is not None and state.mac == self._macs.get(port)
