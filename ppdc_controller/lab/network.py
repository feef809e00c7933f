"""A Mininet network, built from a graph, that leaves nothing behind."""

import socket
import struct
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext

import networkx as nx
from mininet.log import setLogLevel

from ppdc_controller.agent.queues import SO_SNDBUFFORCE, deepen_port_queues
from ppdc_controller.agent.system import batch, namespace_of, run
from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.blueprint import MAX_INTERFACE_NAME, blueprint, nodes_of
from ppdc_controller.lab.emulator import Emulator, Remote
from ppdc_controller.lab.machine import check_machine
from ppdc_controller.lab.openvswitch import open_vswitch, vsctl
from ppdc_controller.lab.shaping import Shaping, require_qdiscs, shape, shapings
from ppdc_controller.lab.system import Resource, empty_namespaces, interfaces, uninterrupted
from ppdc_controller.model.errors import InputError, UnavailableError

Address = tuple[str, int]

ETH_P_ARP = 0x0806
_INERT_FRAME = "0180c200000e02000000000088cc".ljust(120, "0")  # LLDP that says nothing


class EmulatedNetwork(Resource):
    """A context manager for a running network. Hosts send no IPv4 or ARP until told to.

    `bandwidth` and `delay` apply each way to the links between switches that have no attribute of
    that name. Each is text such as "10Mbit" or "5ms", or a number of bytes a second or seconds.
    """

    CONTROLLER = "`ryu-manager ppdc_controller`"  # what its user is told to start

    def __init__(
        self,
        graph: nx.Graph,
        controllers: Sequence[Address] = (("127.0.0.1", 6653),),
        static_arp: bool = False,
        agent: AgentProcess | None = None,
        bandwidth: float | str | None = None,
        delay: float | str | None = None,
    ) -> None:
        super().__init__()
        self.graph = blueprint(graph)
        self.hosts = nodes_of(self.graph, "host")
        self.switches = nodes_of(self.graph, "switch")
        fabric = self.graph.subgraph(self.switches)
        self.shapings = shapings(fabric, bandwidth=bandwidth, delay=delay)
        self.agent = agent
        self.addresses: dict[str, str] = {}  # of all hosts or of none, which Mininet then numbers
        self.controllers = list(dict.fromkeys(controllers))
        self._groups = [self.switches]  # of the switches that share an Open vSwitch
        self._static_arp = static_arp

    @property
    def size(self) -> dict[str, int]:
        """The counts that a controller's status shows once it has found the whole fabric."""
        links = self.graph.subgraph(self.switches).number_of_edges()
        return {"switches": len(self.switches), "links": links}

    def describe(self) -> Iterator[str]:
        yield f"{len(self.switches)} switches, {len(self.hosts)} hosts. {self.ovs}"
        yield str(self.agent)

    def ip(self, host: str) -> str:
        return str(self.net[host].IP())

    def beside(self, switch: str) -> AbstractContextManager[None]:
        """Within the block, commands reach this switch's interfaces and its Open vSwitch."""
        return nullcontext()

    def connected(self) -> bool:
        """Whether a switch has reached a controller."""
        with self.beside(self.switches[0]):
            return "true" in vsctl("--columns=is_connected", "list", "Controller")

    def ports(self) -> Iterator[tuple[str, str, str]]:
        """Each switch port as (interface, switch, the node at the far end)."""
        for link in self.net.links:
            for near, far in ((link.intf1, link.intf2), (link.intf2, link.intf1)):
                if not near.node.inNamespace:
                    yield near.name, near.node.name, far.node.name

    def open_socket(
        self, host: str, kind: int = socket.SOCK_DGRAM, family: int = socket.AF_INET
    ) -> socket.socket:
        """A socket inside a host."""
        with namespace_of(self.net[host].pid):
            return socket.socket(family, kind)

    def announce(self, hosts: Sequence[str] = ()) -> None:
        """Send a gratuitous ARP from these hosts, or all, so that the controller knows them."""
        for name in hosts or self.hosts:
            host = self.net[name]
            mac, ip = bytes.fromhex(host.MAC().replace(":", "")), socket.inet_aton(host.IP())
            ethernet = b"\xff" * 6 + mac + struct.pack("!H", ETH_P_ARP)
            request = struct.pack("!HHBBH", 1, 0x0800, 6, 4, 1) + mac + ip + bytes(6) + ip
            with self.open_socket(name, socket.SOCK_RAW, socket.AF_PACKET) as raw:
                raw.sendto(ethernet + request, (host.defaultIntf().name, ETH_P_ARP))

    def move_host(self, host: str, switch: str) -> None:
        """Move the far end of a host's cable. The host keeps its addresses, routes and sockets."""
        for name, kind, known in ((host, "host", self.hosts), (switch, "switch", self.switches)):
            if name not in known:
                raise InputError(f"{name} is not a {kind}")
        near = self.net[host].defaultIntf()
        port = near.link.intf2 if near.link.intf1 is near else near.link.intf1
        old, new = port.node, self.net[switch]
        if old is new:
            return
        number = new.newPort()
        name = f"{self.graph.nodes[switch]['stem']}-eth{number}"
        if len(name) > MAX_INTERFACE_NAME:
            name = f"moved-{self.hosts.index(host)}-{self.switches.index(switch)}"
        with uninterrupted():
            with self.beside(old.name):
                vsctl("del-port", old.name, port.name)
                run("ip", "link", "set", "dev", port.name, "down")
                run("ip", "link", "set", "dev", port.name, "netns", str(new.pid), "name", name)
            old.delIntf(port)
            port.name, port.node = name, new
            new.addIntf(port, number, moveIntfFn=lambda *_: None)
            self.graph.remove_edge(host, old.name)
            self.graph.add_edge(host, switch)
            self._update_carrier(host, switch)
            with self.beside(switch):
                numbered = "set", "Interface", name, f"ofport_request={number}"
                vsctl("add-port", switch, name, "--", *numbered)
                deepen_port_queues()

    def set_link(self, one: str, other: str, up: bool) -> None:
        if not self.graph.has_edge(one, other):
            raise InputError(f"there is no link between {one} and {other}")
        self.graph.edges[one, other]["cut"] = not up
        self._update_carrier(one, other)

    def set_switch(self, switch: str, up: bool) -> None:
        """While a switch is down, so are its links, and it has no controller."""
        self.graph.nodes[switch]["cut"] = not up
        for peer in self.graph[switch]:
            self._update_carrier(switch, peer)
        targets = [f"tcp:{address}:{port}" for address, port in self.controllers]
        with self.beside(switch):
            vsctl(*(("set-controller", switch, *targets) if up else ("del-controller", switch)))

    def _update_carrier(self, one: str, other: str) -> None:
        """Only switches' ports go down, since a host's interface would lose its routes."""
        parts = self.graph.edges[one, other], self.graph.nodes[one], self.graph.nodes[other]
        state = "down" if any(part.get("cut") for part in parts) else "up"
        for name, switch, peer in self.ports():
            if {switch, peer} == {one, other}:
                with self.beside(switch):
                    run("ip", "link", "set", "dev", name, state)

    def _check_names(self) -> None:
        wanted = set(self.switches) | {
            f"{self.graph.nodes[switch]['stem']}-eth{port + 1}"
            for switch in self.switches
            for port in range(self.graph.degree(switch))
        }
        taken = sorted(wanted & (interfaces() | set(vsctl("list-br").split())))
        if taken:
            more = f" and {len(taken) - 3} more" if len(taken) > 3 else ""
            raise UnavailableError(
                f"bridges or interfaces named {', '.join(taken[:3])}{more} already exist: stop "
                "the network that owns them, or remove them (ovs-vsctl del-br, ip link delete)"
            )

    def _build(self) -> None:
        check_machine()
        require_qdiscs(self.shapings.values())
        self._start_daemons()
        self._emulate()

    def _start_daemons(self) -> None:
        self.ovs = self._undo.enter_context(open_vswitch())
        self._check_names()
        if self.agent:  # before the switches connect, so that the first placement finds it
            self._undo.enter_context(self.agent)

    def _emulate(self) -> None:
        setLogLevel("error")
        net = self.net = Emulator(controller=None, build=False, autoStaticArp=self._static_arp)
        self._undo.callback(self._remove_nodes)
        self._undo.callback(self._remove_links)
        for number, (address, port) in enumerate(self.controllers):
            # No node of the graph can have this name, because it is too long.
            net.addController(f"controller{number}", Remote, ip=address, port=port)
        for host in self.hosts:
            net.addHost(host, **({"ip": self.addresses[host]} if self.addresses else {}))
        for switch in self.switches:
            with self.beside(switch):
                net.addSwitch(
                    switch,
                    dpid=f"{self.graph.nodes[switch]['dpid']:x}",
                    protocols="OpenFlow13",
                    failMode="secure",
                    datapath=self.ovs.datapath,
                    batch=True,
                )
        for ends in self.graph.edges():
            with uninterrupted():  # so that clean-up knows of every link that was made
                self._add_link(*ends)
        net.build()
        if len({ip.partition(".")[0] for ip in self.addresses.values()}) > 1:  # each is in a /8
            for host in net.hosts:
                host.cmd("ip route add default dev", host.defaultIntf())
        if self.ovs.datapath == "user":
            # This datapath forwards unfinished checksums as they are, and TCP would hang.
            for host in net.hosts:
                host.cmd("ethtool -K", host.defaultIntf(), "tx off")
        self._undo.callback(self._remove_bridges)
        for group in self._groups:
            with self.beside(group[0]):
                self._start_switches(group)

    def _start_switches(self, names: Sequence[str]) -> None:
        switches = [self.net[name] for name in names]
        with uninterrupted():
            for switch in switches:
                switch.start(self.net.controllers)
            switches[0].batchStartup(switches)
        if missing := sorted(set(names) - interfaces()):
            raise UnavailableError(
                f"Open vSwitch could not create the bridge {missing[0]} ({self.ovs}); "
                "the userspace datapath needs /dev/net/tun"
            )
        deepen_port_queues()
        links = {name: frozenset(ends) for name, *ends in self.ports() if ends[0] in names}
        if shaped := {name: self.shapings[x] for name, x in links.items() if x in self.shapings}:
            self._shape(shaped)

    def _shape(self, shaped: dict[str, Shaping]) -> None:
        name, switch = next((name, near) for name, near, _ in self.ports() if name in shaped)
        undo = ExitStack()

        def unshape() -> None:
            with self.beside(switch):
                undo.close()

        self._undo.callback(unshape)
        with uninterrupted():
            shape(undo, shaped)
        if self.ovs.datapath == "user":
            # This datapath sends through one socket, whose buffer all the links' queues would
            # share. It opens that socket for its first frame.
            packet = f"in_port=controller packet={_INERT_FRAME} actions=output:{name}"
            run("ovs-ofctl", "-OOpenFlow13", "packet-out", switch, packet)
            deepen_port_queues(SO_SNDBUFFORCE, 1 << 28)

    def _add_link(self, one: str, other: str) -> None:
        try:
            near, far = (
                f"{self.graph.nodes[end]['stem']}-eth{self.net[end].newPort()}"
                for end in (one, other)
            )
            self.net.addLink(one, other, intfName1=near, intfName2=far)
        except Exception as error:  # Mininet raises nothing narrower.
            raise UnavailableError(str(error).strip()) from None

    def _remove_bridges(self) -> None:
        # Disconnect all first: a controller would take bridges that go one by one for faults.
        for command in ("clear Bridge {} controller", "del-br {}"):
            for group in self._groups:
                commands = " ".join(f"-- --if-exists {command.format(name)}" for name in group)
                with self.beside(group[0]):
                    vsctl(*commands.split())

    def _remove_links(self) -> None:
        # Deleting one end of a veth pair deletes the other.
        ends = [
            link.intf2 if link.intf1.node.inNamespace else link.intf1 for link in self.net.links
        ]
        batch("ip", [f"link delete dev {end.name}" for end in ends], check=False)

    def _remove_nodes(self) -> None:
        net = self.net
        for terminal in net.terms:
            terminal.kill()
        empty_namespaces({host.pid for host in net.hosts})
        for node in net.values():
            node.terminate()
