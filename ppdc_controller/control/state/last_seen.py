"""The network as it last was: before a restart, or before switches disconnected."""

import math
import time
from dataclasses import replace

from ppdc_controller.control.fabric.network import Cable, Network
from ppdc_controller.control.fabric.switch import PortState, Switch
from ppdc_controller.control.phase import LifeCycle
from ppdc_controller.control.state.saved import SavedHosts, SavedNetwork, SavedWiring
from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.steering.rules import is_mac
from ppdc_controller.steering.wiring import Host, Interface, Port

_JUST_NOW = 1.0


class LastSeen:
    """The last known fabric and hosts, trusted only on ports whose MAC address is unchanged."""

    def __init__(self, network: Network, life_cycle: LifeCycle, saved: SavedNetwork) -> None:
        self._network, self._life_cycle = network, life_cycle
        self._fabric = saved.fabric
        self._macs = dict(saved.ports)
        # Every write of the state needs the ports, and they seldom change.
        self._noted: dict[int, dict[int, PortState]] = {}  # by switch, as `_macs` has them
        self._ports: tuple[tuple[Port, str], ...] | None = None  # the items of `_macs`
        self._left_at: dict[int, float] = {}  # of the switches that are disconnected
        self._absent: SavedHosts = saved  # what is on switches that are not connected

    def switch_up(self, switch: Switch, deployment: Deployment) -> None:
        self._left_at.pop(switch.dpid, None)
        self._absent, back = self._absent.split(lambda dpid: dpid not in self._network.switches)
        self._restore(back)
        for instance in deployment.all_instances():
            self._network.vnf_ports.update(filter(self._is_same, instance.switch_ports))

    def switch_down(self, switch: Switch) -> None:
        self._absent += self._present().split(switch.dpid.__eq__)[0]
        self._note_ports(switch)
        self._left_at[switch.dpid] = time.monotonic()

    def just_left(self) -> int:
        """How many switches have disconnected in the last moment."""
        since = time.monotonic() - _JUST_NOW
        return sum(at > since for at in self._left_at.values())

    def wiring(self) -> tuple[tuple[int, ...], list[Cable]]:
        """The switches and links of the last fabric."""
        return self._fabric.switches, [(a, b) for a, b, _ in self._fabric.links]

    def missing(self) -> int:
        """How many switches and links of the last fabric are not back yet."""
        network = self._network
        awaited = set(self._fabric.switches) - network.maintenance.keys()  # those may be off
        cables = ((a, b) for a, b, _ in self._fabric.links if {a.switch, b.switch} <= awaited)
        links = sum(network.links.peer(a) != b for a, b in cables)
        return links + len(awaited - network.switches.keys())

    def recognises(self) -> bool:
        """Whether this is the very network of before, rather than a new one, however like it."""
        return any(map(self._is_same, self._macs))

    def confirm(self, deployment: Deployment) -> Deployment:
        """Call once the fabric is known. Gives the part of the deployment that still exists."""
        instances = {}
        if self.recognises() or not self.missing():
            for slot, instance in deployment.instances.items():
                intact = all(map(self._is_same, instance.switch_ports))
                instances[slot] = instance if intact else instance._replace(ports=None)
        if not self.recognises():
            self._absent, self._macs, self._noted, self._ports = SavedHosts(), {}, {}, None
        finishing = {
            slot: tuple(e for e in old if all(map(self._is_same, e.instance.switch_ports)))
            for slot, old in deployment.finishing.items()
            if slot in instances
        }
        return replace(deployment, instances=instances, finishing=finishing)

    def note_fabric(self) -> None:
        if self._life_cycle.knows_fabric:
            # If every switch is leaving, the next start must wait for all of them.
            if not self.just_left():
                self._fabric = SavedWiring.of(self._network.cabling())
            for switch in self._network.switches.values():
                self._note_ports(switch)

    def saved(self) -> SavedNetwork:
        if self._ports is None:
            self._ports = tuple(self._macs.items())
        hosts = dict(self._present() + self._absent)
        return SavedNetwork.model_construct(fabric=self._fabric, ports=self._ports, **hosts)

    def _present(self) -> SavedHosts:
        network, endpoints = self._network, self._network.endpoints()
        leads = network.gateways.leads_to
        return SavedHosts.model_construct(
            hosts=tuple(endpoints.hosts.values()),
            former_hosts=tuple(network.former[ip][0] for ip in endpoints.former_macs),
            gateways=tuple(sorted(endpoints.gateways)),
            relays=tuple(sorted(endpoints.relays)),
            next_hops=tuple(sorted(endpoints.next_hops)),
            leads=tuple((entry, exit) for entry in leads for exit in sorted(leads[entry])),
        )

    def _restore(self, saved: SavedHosts) -> None:
        network, gateways = self._network, self._network.gateways

        def is_back(*each: Host | Interface) -> bool:
            return all(self._is_same(one.port) and network.is_up(one.port) for one in each)

        for host in saved.hosts:
            if host.ip not in network.hosts and network.carries(host.ip):
                if is_back(host):
                    network.add_host(host)
                else:  # so that caches are corrected if it turns up elsewhere
                    network.former[host.ip] = host, -math.inf
        network.former.update({host.ip: (host, -math.inf) for host in saved.former_hosts})
        for gateway in filter(is_back, saved.gateways):
            gateways.add_gateway(gateway)
        for lead in saved.leads:
            if is_back(*lead):
                gateways.add_lead(*lead)
        for relay in saved.relays:
            if network.owner(relay.ip) and is_back(relay):
                gateways.add_relay(relay)
        for sender, hop in saved.next_hops:
            if (network.owner(sender) or is_mac(sender)) and is_back(hop):
                gateways.add_next_hop(sender, hop)

    def _note_ports(self, switch: Switch) -> None:
        if self._noted.get(switch.dpid) != switch.ports:
            self._noted[switch.dpid], self._ports = dict(switch.ports), None
            for number, state in switch.ports.items():
                self._macs[Port(switch.dpid, number)] = state.mac

    def forget_port(self, port: Port) -> None:
        self._macs.pop(port, None)
        self._noted.pop(port.switch, None)
        self._ports = None

    def _is_same(self, port: Port) -> bool:
        switch = self._network.switches.get(port.switch)
        state = switch.ports.get(port.number) if switch else None
        return state is not None and state.mac == self._macs.get(port)
