"""Machines that a test plugs into a running lab: routers, gateways, and hosts with several legs."""

import itertools
import os
import socket
from contextlib import ExitStack, suppress

from ppdc_controller.agent.queues import deepen_port_queues
from ppdc_controller.agent.system import run
from ppdc_controller.lab.traffic import LABEL
from tests.support.wire import Wire, follows

_numbers = itertools.count(1)


class Machine:
    """A namespace whose interfaces are eth0, eth1 and so on. It passes for its name in a lab."""

    def __init__(self, lab, undo):
        self.name = f"m{next(_numbers)}"
        self.ips, self.macs = [], []  # of each interface, at first
        self._lab, self._undo = lab, undo
        self.node = lab.net.addHost(self.name)
        lab.hosts.append(self.name)
        undo.callback(lab.hosts.remove, self.name)
        undo.callback(lab.net.delHost, self.node)
        self.set("ipv6.conf.default.disable_ipv6=1", "ipv4.conf.{all,default}.rp_filter=0")
        self.set("ipv4.ip_forward=0", "ipv4.conf.{all,default}.send_redirects=0")

    def sh(self, script):
        """In the script, `eth0` stands for this machine's first interface."""
        script = script.replace(" eth", f" {self.name}-eth")
        return run("mnexec", "-a", str(self.node.pid), "bash", "-ec", script)

    def set(self, *settings):
        self.sh("sysctl -qw " + " ".join(f"net.{setting}" for setting in settings))

    def plug(self, switch, address=None):
        net = self._lab.net
        link = net.addLink(self.node, net[switch], port2=100 + next(_numbers))
        self._configure(link.intf1, address)
        net[switch].attach(link.intf2)
        deepen_port_queues()
        self._undo.callback(net.delLink, link)
        self._undo.callback(net[switch].detach, link.intf2)

    def cable(self, address, other, its_address):
        """A link that is no part of the fabric."""
        link = self._lab.net.addLink(self.node, other.node)
        self._configure(link.intf1, address)
        other._configure(link.intf2, its_address)
        other._undo.callback(self._lab.net.delLink, link)

    def route(self, via):
        self.sh(f"ip route replace default via {via}")

    def nft(self, hook, rule, kind="filter"):
        """Replaces the machine's ruleset."""
        chain = f"chain c {{ type {kind} hook {hook} priority 0; {rule}; }}"
        self.sh(f"nft 'flush ruleset; table ip t {{ {chain}; }}'")

    def pings(self, ip, options="", wait=5):
        """Whether one ping, with no retry, is answered."""
        return " 1 received" in self.sh(f"ping -nq -c1 -W{wait} {options} {ip} || true")

    def socket(self, kind=socket.SOCK_DGRAM, family=socket.AF_INET):
        opened = self._undo.enter_context(self._lab.open_socket(self.name, kind, family))
        opened.settimeout(5)
        return opened

    def raw(self, leg=0):
        """Sends whole frames, and receives every frame."""
        opened = self.socket(socket.SOCK_RAW, socket.AF_PACKET)
        opened.bind((f"{self.name}-eth{leg}", 3))
        return opened

    def spawn(self, *command):
        process = self._undo.enter_context(self.node.popen(list(command)))
        self._undo.callback(process.kill)
        return process

    def _configure(self, interface, address):
        if address:
            interface.setIP(address)
        self.node.cmd("ethtool -K", interface, "tx off")
        self.ips.append(address and address.partition("/")[0])
        self.macs.append(interface.MAC())


class Site(ExitStack):
    """The machines of one test, which are unplugged at its end."""

    def __init__(self, lab, controller):
        super().__init__()
        self.lab, self.controller, self._log_start = lab, controller, len(controller.log)

    @property
    def log(self):
        """Since the test began."""
        return self.controller.log[self._log_start :]

    def host(self, *legs, via=None):
        """Each leg is a switch and an address, such as "s3 10.1.0.1/24"."""
        machine = Machine(self.lab, self)
        for leg in legs:
            machine.plug(*leg.split())
        if via:
            machine.route(via)
        return machine

    def router(self, *legs, via=None):
        machine = self.host(*legs, via=via)
        machine.set("ipv4.ip_forward=1")
        return machine

    def outside(self, gateway, *, masquerade=False):
        """A host behind the gateway, with 192.0.2.2 and all of 198.18.0.0/15."""
        machine = self.host()
        gateway.cable("192.0.2.1/24", machine, "192.0.2.2/24")
        gateway.route("192.0.2.2")
        machine.sh("ip link set lo up; ip route add local 198.18.0.0/15 dev lo")
        if masquerade:
            gateway.nft("postrouting", "ip daddr 192.0.2.2 masquerade", "nat")
        else:
            machine.route("192.0.2.1")
        return machine

    def follow(self, src, dst, to=None, source="", wait=5):
        """Sends one datagram. Gives whether it arrived, and its links in each fabric crossing."""
        mark, arrived, crossings = os.urandom(8), False, []
        with Wire(self.lab) as wire, src.socket() as sender, dst.socket() as receiver:
            sender.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
            sender.bind((source, 0))
            receiver.bind((to or dst.ips[0], 0))
            receiver.settimeout(wait)
            sender.sendto(LABEL.pack(mark, 0), receiver.getsockname())
            with suppress(TimeoutError):
                arrived = bool(receiver.recv(100))
            for link in wire.crossings(mark).get(0, []):
                if link[0] in self.lab.hosts:
                    crossings.append([])
                crossings[-1].append(link)
        return arrived, crossings

    def check(self, *machines, first=False, **how):
        """A datagram passes these machines, and the chain once between each and the next.

        With `first`, the controller may carry it from the chain's end to the next machine.
        """
        arrived, crossings = self.follow(machines[0], machines[-1], **how)
        assert arrived, f"lost after {crossings}"
        plugged = [each.name for each in machines if not each.ips[0].startswith("192.0.2.")]
        ends = [(links[0][0], links[-1][1]) for links in crossings]
        assert ends == list(itertools.pairwise(plugged)), crossings
        chain, graph = self.controller.switches(), self.lab.graph
        for links in crossings:
            stops = [links[0][1], *chain]
            whole = follows(graph, links[1:-1], [*stops, links[-1][0]])
            assert whole or (first and follows(graph, links[1:-1], stops)), (chain, links)
        return crossings


def static_arp(*machines):
    """Gives each machine a permanent entry for every address of the others."""
    for machine in machines:
        known = [pair for m in machines if m != machine for pair in zip(m.ips, m.macs, strict=True)]
        machine.sh(
            ";".join(
                f"ip neigh replace {ip} lladdr {mac} nud permanent dev eth{leg}"
                for leg, own in enumerate(machine.ips)
                for ip, mac in known
                if ip.rpartition(".")[0] == own.rpartition(".")[0]
            )
        )


def received(opened):
    """What waits in a socket."""
    opened.setblocking(False)
    messages = []
    with suppress(BlockingIOError):
        while True:
            messages.append(opened.recv(2000))
    return messages
