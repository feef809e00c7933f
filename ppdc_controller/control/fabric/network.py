"""Everything known about the network, and snapshots of it to plan and compile from."""

import copy
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from ppdc_controller.control.fabric.gateways import Gateways
from ppdc_controller.control.fabric.links import Links
from ppdc_controller.control.fabric.maintenance import InMaintenance, bypassing
from ppdc_controller.control.fabric.network_map import LinkSettings, NetworkMap
from ppdc_controller.control.fabric.switch import Switch
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import Config
from ppdc_controller.model.vnf_type import FABRIC_MAC
from ppdc_controller.steering.endpoints import Endpoints
from ppdc_controller.steering.wiring import Host, Interface, Link, Port, Wiring

_MOST_FORMER, _MOST_MISSING = 4096, 64
_NOWHERE = Port(-1, 0)

Cable = tuple[Port, Port]
"""A link by its two ends, the lesser first."""


class Network:
    def __init__(self, on_change: Callable[[], None], config: Config) -> None:
        self.switches: dict[int, Switch] = {}
        self.joining = 0  # switches that are connected, and whose rules are still being read
        self.links = Links()
        # Both are measured, and kept while a link is down.
        self.delays: dict[Cable, float] = {}  # seconds
        self.timed_weights: dict[Cable, float] = {}  # whole milliseconds
        self.hosts: dict[str, Host] = {}
        self._residents: dict[int, dict[int, dict[str, Host]]] = {}  # by switch and port
        self._by_mac: dict[str, dict[str, Host]] = {}
        self.former: dict[str, tuple[Host, float]] = {}  # each address's last holder, and when
        self.silent: set[Host] = set()  # known, but they have stopped answering
        self._missing: dict[str, None] = {}  # IP and MAC addresses that caches may still hold
        self.vnf_addresses: dict[str, Host] = {}  # the fabric answers for these itself
        self.gateways = Gateways(self.touch)
        self.vnf_ports: set[Port] = set()
        self.maintenance: InMaintenance = {}
        self._former_names: dict[int, str] = {}  # of disconnected switches, for messages
        self.version = 0  # of switches and links; hosts come and go without it
        self.changed_at = time.monotonic()
        self.timing_requests = 0  # by changes of the configuration that wait for delays
        self._on_change = on_change
        self._wiring: tuple[Wiring, Wiring] | None = None
        self._cabling = Wiring((), ())
        self._map: NetworkMap | None = None
        self._names: dict[int, str] | None = None
        self.configure(config)

    def touch(self) -> None:
        self._map = None
        self._on_change()

    def configure(self, config: Config) -> None:
        self.options = config.fabric
        self._settings = LinkSettings(config)
        self.has_bandwidths = bool(self._settings.bandwidths or self.options.bandwidth)
        self.weighs_delays = self.options.weights == "delay"
        self._needs_timing = needs_timing(config)
        self.answer_for(config.chains)
        for host in [host for host in self.hosts.values() if not self.carries(host.ip)]:
            self.remove_host(host)
        self._wiring = self._map = None

    def answer_for(self, chains: Collection[Chain]) -> None:
        """Takes the addresses of these chains' VNFs as the fabric's own."""
        addresses = {ip for chain in chains for ip in chain.addresses}
        for ip in self.vnf_addresses.keys() - addresses:
            # A host that takes the address is then announced, which corrects the caches.
            self.former[ip] = self.vnf_addresses[ip], time.monotonic()
            self.gateways.forget_address(ip)
        self.vnf_addresses = {ip: Host(ip, FABRIC_MAC, _NOWHERE) for ip in addresses}
        self._resolves = any(chain.addresses or chain.ends_connections for chain in chains)

    def rewired(self) -> None:
        """Call after any change to the switches or links."""
        self.version += 1
        self.changed_at = time.monotonic()
        self._wiring = None
        self.touch()

    def set_maintenance(self, switches: InMaintenance) -> None:
        before, self.maintenance = self.maintenance, switches
        self._former_names |= {each.dpid: each.name for each in before.values()}
        if before.keys() != switches.keys():
            self.rewired()

    def supposing(self, switches: InMaintenance) -> "Network":
        """To take a snapshot of, at once: the network with these in maintenance."""
        other = copy.copy(self)
        other.maintenance, other._wiring, other._map = switches, None, None
        return other

    @property
    def times_links(self) -> bool:
        return self._needs_timing or self.timing_requests > 0

    def set_timed_weights(self, weights: Mapping[Cable, float]) -> None:
        self.timed_weights.update(weights)
        self.rewired()

    def set_delays(self, delays: Mapping[Cable, float]) -> None:
        """No route depends on them, so no rule changes."""
        self.delays.update(delays)
        self._map = None

    def given_delay(self, cable: Cable) -> float | None:
        return self._settings.delay(self.name(cable[0].switch), self.name(cable[1].switch))

    def delay(self, cable: Cable) -> float | None:
        """Seconds one way, if that is known."""
        a, b = (self.name(port.switch) for port in cable)
        return self._settings.delay(a, b, self.delays.get(cable) if self.times_links else None)

    def carries(self, ip: str) -> bool:
        """Whether a host may have this address."""
        return (self.options.ipv6 or ":" not in ip) and ip not in self.vnf_addresses

    def owner(self, ip: str) -> Host | None:
        return self.hosts.get(ip) or self.vnf_addresses.get(ip)

    def expect_rewiring(self) -> None:
        """A link is about to be confirmed, so the fabric does not count as known yet."""
        self.changed_at = time.monotonic()

    def add_switch(self, switch: Switch) -> None:
        self.switches[switch.dpid], self._names = switch, None
        self.rewired()

    def remove_switch(self, dpid: int) -> None:
        self._former_names[dpid] = self.name(dpid)
        del self.switches[dpid]
        self._names = None
        self.rewired()

    def add_host(self, host: Host) -> None:
        if earlier := self.hosts.get(host.ip):
            self.remove_host(earlier)
        for address in host.ip, host.mac:
            self._missing.pop(address, None)
        self.hosts[host.ip] = self._by_mac.setdefault(host.mac, {})[host.ip] = host
        self._residents.setdefault(host.port.switch, {}).setdefault(host.port.number, {})[
            host.ip
        ] = host
        self.touch()

    def remove_host(self, host: Host) -> None:
        del self.hosts[host.ip]
        ports = self._residents[host.port.switch]
        del ports[host.port.number][host.ip]
        if not ports[host.port.number]:
            del ports[host.port.number]
        del self._by_mac[host.mac][host.ip]
        self.gateways.forget_address(host.ip)
        if not self._by_mac[host.mac]:
            del self._by_mac[host.mac]
        self.former.pop(host.ip, None)
        self.former[host.ip] = host, time.monotonic()
        if len(self.former) > _MOST_FORMER:
            del self.former[next(iter(self.former))]
        self.silent.discard(host)
        if "." in host.ip:
            self.note_missing(host.ip)
        self.touch()

    def set_silent(self, host: Host, *, silent: bool) -> None:
        if silent != (host in self.silent) and self.hosts.get(host.ip) == host:
            self.silent ^= {host}
            self.touch()

    def note_missing(self, address: str) -> None:
        """Hosts may have an ARP entry with this IPv4 or MAC address, which nobody has."""
        if address not in self._missing:
            self._missing[address] = None
            if len(self._missing) > _MOST_MISSING:
                del self._missing[next(iter(self._missing))]
            self.touch()

    def clear_ports(self, ports: Collection[Port]) -> None:
        for host in [host for port in ports for host in self.hosts_on(port)]:
            self.remove_host(host)
        self.gateways.forget(lambda interface: interface.port in ports)

    def interface(self, mac: str) -> Interface | None:
        """Of several with this MAC address, the one that was known first."""
        first = next(iter(self._by_mac.get(mac, {}).values()), None)
        return self.gateways.by_mac.get(mac) or (first.interface if first else None)

    def hosts_with(self, mac: str) -> list[Host]:
        return list(self._by_mac.get(mac, {}).values())

    def former_mac(self, host: Host) -> str | None:
        """The MAC address that this host's IP address had before, if on the same port.

        An earlier MAC address on another port could be that of a router on the way.
        """
        before = self.former[host.ip][0] if host.ip in self.former else host
        return before.mac if before.port == host.port and not self.interface(before.mac) else None

    def endpoints(self) -> Endpoints:
        changed = (self.hosts[ip] for ip in self.former if ip in self.hosts)
        missing = (each for each in self._missing if not (self.owner(each) or self.interface(each)))
        return replace(
            self.gateways.endpoints(),
            unconfirmed={*missing, *(host.ip for host in self.silent if "." in host.ip)},
            hosts=dict(self.hosts),
            former_macs={host.ip: mac for host in changed if (mac := self.former_mac(host))},
            vnf_addresses=frozenset(self.vnf_addresses),
            resolves=self._resolves,
            ipv6=self.options.ipv6,
            dhcp=bool(self.options.dhcp_servers),
        )

    def routers(self) -> dict[str, str]:
        """By MAC address, the node that stands for each: its first address, or else its switch."""
        return {
            mac: next((h.ip for h in self.hosts_on(port) if h.mac == mac), self.name(port.switch))
            for mac, port in self.gateways.by_mac.values()
        }

    def has_hosts(self, dpid: int) -> bool:
        return bool(self._residents.get(dpid))

    def hosts_on(self, port: Port) -> list[Host]:
        """Oldest first."""
        return list(self._residents.get(port.switch, {}).get(port.number, {}).values())

    def wiring(self) -> Wiring:
        """What routes follow, and so what the planner's distances do."""
        return self._wirings()[1]

    def cabling(self) -> Wiring:
        """With the links' own weights, whatever is in maintenance."""
        return self._wirings()[0]

    def _wirings(self) -> tuple[Wiring, Wiring]:
        if self._wiring is None:
            names, weights = self.names(), self._settings.weights
            timed = self.timed_weights if self.weighs_delays else {}
            untimed = max(timed.values(), default=1.0)  # so that a new link draws no traffic yet
            links = (
                Link(a, b, weights.get((names[a.switch], names[b.switch]), measured))
                for a, b in self.links.pairs()
                for measured in [timed.get((a, b), untimed)]
            )
            cabling = Wiring(self.switches, links, self.links.bridged)
            if not cabling.equals(self._cabling):  # or the paths would be worked out again
                self._cabling = cabling
            self._wiring = self._cabling, bypassing(self._cabling, self.maintenance)
        return self._wiring

    def names(self) -> dict[int, str]:
        """Each switch's bridge name where that is unique, else its dpid in hex."""
        if self._names is None:
            uses = Counter(switch.bridge for switch in self.switches.values())
            uses.update(["", *map(_hex, self.switches)])
            self._names = {
                dpid: switch.bridge if uses[switch.bridge] == 1 and switch.bridge else _hex(dpid)
                for dpid, switch in sorted(self.switches.items())
            }
        return self._names

    def name(self, dpid: int) -> str:
        if dpid in self.maintenance and dpid not in self.switches:
            return self.maintenance[dpid].name
        return self.names().get(dpid) or self._former_names.get(dpid) or _hex(dpid)

    def where(self, port: Port) -> str:
        return f"{self.name(port.switch)} port {port.number}"

    def is_up(self, port: Port) -> bool:
        switch = self.switches.get(port.switch)
        state = switch.ports.get(port.number) if switch else None
        return state is not None and state.up

    def served(self) -> frozenset[int]:
        """The switches that VNFs may go on: of a partitioned fabric, the part with most hosts."""
        parts = self.wiring().parts
        if len(parts) < 2:
            return parts[0] if parts else frozenset()
        hosts = Counter(host.port.switch for host in self.hosts.values())

        def size(part: frozenset[int]) -> tuple[int, int]:
            working = part.difference(self.maintenance)
            return sum(hosts[dpid] for dpid in working), len(working)

        return max(parts, key=size)

    def cut_off(self) -> list[str]:
        """The switches outside the served part, but for those in maintenance."""
        is_whole = len(self.wiring().parts) < 2
        working = self.switches.keys() - self.maintenance.keys()
        return [] if is_whole else sorted(map(self.name, working - self.served()))

    def may_have_host(self, port: Port) -> bool:
        return port not in self.links and port not in self.vnf_ports

    def host_ports(self, dpid: int) -> list[int]:
        """The ports that a host could be on."""
        return [
            number
            for number, state in self.switches[dpid].ports.items()
            if state.up and self.may_have_host(Port(dpid, number))
        ]

    def has_host_ports(self, dpid: int) -> bool:
        ports, linked = self.switches[dpid].ports, self.links.heard_at(dpid)
        return len(ports) > len(linked) and any(
            ports[number].up and (dpid, number) not in self.vnf_ports
            for number in ports.keys() - linked
        )

    def map(self) -> NetworkMap:
        """The same object until something changes."""
        if self._map is None:
            self._map = NetworkMap(
                self.names(),
                frozenset(self.maintenance),
                self.wiring().links,
                tuple(self.hosts.values()),
                self._settings,
                dict(self.delays) if self.times_links else {},
            )
        return self._map

    def bandwidth_at(self, port: Port) -> float | None:
        if not (peer := self.links.peer(port)):
            return None
        return self._settings.bandwidth(self.name(port.switch), self.name(peer.switch))

    def edge_switches(self) -> set[str]:
        """Those with a port that a host could be on."""
        return {name for dpid, name in self.names().items() if self.has_host_ports(dpid)}


def needs_timing(config: Config) -> bool:
    is_bounded = any(chain.max_delay is not None for chain in config.chains)
    return config.fabric.weights == "delay" or (is_bounded and config.fabric.delay is None)


def _hex(dpid: int) -> str:
    return f"{dpid:016x}"
