"""Handles what hosts send that no rule carries: ARP, first packets, DHCP."""

import time

from ppdc_controller.control.fabric import frames
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.hosts import neighbours
from ppdc_controller.control.hosts.dhcp import DhcpRelay
from ppdc_controller.control.hosts.drops import Drops
from ppdc_controller.control.hosts.held import Held
from ppdc_controller.control.hosts.hosts import Hosts
from ppdc_controller.control.hosts.prober import Prober
from ppdc_controller.control.throttle import PacketInLimiter
from ppdc_controller.model.vnf_type import FABRIC_MAC
from ppdc_controller.steering.endpoints import Endpoints
from ppdc_controller.steering.wiring import Host, Interface, Port

_STALE_SECONDS = 3.0  # after an address has moved, until the caches are corrected
_SILENT_ROUTER_SECONDS = 0.3  # for the destination itself to answer before a router is sought


class Edge:
    def __init__(self, network: Network, host_limit: int, limiter: PacketInLimiter) -> None:
        self._network, self._held, self.prober = network, Held(), Prober(network, limiter)
        self.hosts, self.drops = Hosts(network, host_limit, self.prober), Drops(network)
        self.live = Endpoints()  # what the switches have rules for
        self._dhcp = DhcpRelay(network, self.hosts, self.prober, self._held, self.drops)
        self._unknown_macs: dict[str, tuple[float, frames.Ip]] = {}

    def on_neighbour(self, port: Port, message: frames.Neighbour) -> None:
        network = self._network
        if not (network.may_have_host(port) and frames.is_host_mac(message.mac)):
            return
        if message.target == frames.CONTROLLER_IPV6 and message.request:
            answer = neighbours.answer(message.target, frames.CONTROLLER_MAC, message)
            self.prober.emit(answer, port)
            return
        peer = message.target if frames.is_host_address(message.target) else None
        self.hosts.claim(Host(message.ip, message.mac, port), peer, answered=message.to_controller)
        if message.request and message.target != message.ip:
            self._answer(port, message)

    def on_intercepted(self, port: Port, packet: frames.Ip, frame: bytes) -> None:
        sender = Host(packet.src, packet.mac, port)
        if not (self._network.may_have_host(port) and frames.is_host_mac(packet.mac)):
            return
        if packet.is_echo_for_controller:
            self.prober.on_echo_reply(sender, frame)
            self._held.retry()
        elif packet.is_dhcp_request:
            self._dhcp.on_request(port, packet, frame)
        elif packet.is_dhcp_reply:
            self._dhcp.on_reply(sender, packet, frame)

    def on_unknown_source(self, port: Port, packet: frames.Ip, frame: bytes) -> None:
        sender = Host(packet.src, packet.mac, port)
        if not (self._network.may_have_host(port) and frames.is_host_mac(packet.mac)):
            return

        def refuse() -> None:
            self.drops.drop("spoofed_source", f"a packet from {packet.src}", port)

        if frames.is_host_address(packet.src):
            self.hosts.sent_from(sender, packet)
            self._held.when_possible(lambda: self._enter(sender, packet, frame), refuse)
            self._seek(packet)
        else:
            refuse()

    def on_unknown_destination(self, packet: frames.Ip, frame: bytes) -> None:
        """The packet has passed its whole chain, so it may go straight to its next hop."""
        network = self._network
        origin = source.port if (source := network.hosts.get(packet.src)) else None
        if packet.dst in network.vnf_addresses and packet.next_hop == FABRIC_MAC:
            self.drops.drop("unmatched", f"a packet from {packet.src} to {packet.dst}", origin)
            return
        owner = network.hosts.get(packet.dst)
        if owner and packet.next_hop not in (owner.mac, FABRIC_MAC) and origin:
            self.hosts.announce(owner, origin)  # in case it is a stale cache and not a router

        def give_up() -> None:
            what = f"a packet from {packet.src} to {packet.dst} by way of {packet.next_hop}"
            self.drops.drop("unknown_destination", what, origin)
            is_interface = frames.is_host_mac(packet.next_hop) and packet.next_hop != FABRIC_MAC
            if "." in packet.dst and is_interface:
                network.note_missing(packet.next_hop)

        self._held.when_possible(lambda: self._deliver(packet, frame), give_up)
        self._seek(packet)

    def on_copy(self, packet: frames.Ip) -> None:
        """A watched packet, which its switch has delivered."""
        is_wanted = self._network.gateways.take_copy(packet.src, packet.dst)
        if is_wanted and (router := self._network.interface(packet.next_hop)):
            self._note_next_hop(packet, router)
            self._held.retry()

    def now_live(self, endpoints: Endpoints) -> None:
        self.live = endpoints
        self._held.retry()

    def tick(self, now: float) -> None:
        self._held.expire(now)
        self.hosts.tick(now)
        self._network.gateways.tick(now)
        for mac, (since, packet) in list(self._unknown_macs.items()):
            if now - since > _SILENT_ROUTER_SECONDS:
                del self._unknown_macs[mac]
                if not self._network.interface(mac):
                    self._seek_router(packet, now)

    def _answer(self, port: Port, question: frames.Neighbour) -> None:
        network = self._network

        def answer() -> bool:
            if (owner := network.owner(question.target)) is None or owner in network.silent:
                return False
            if owner.port != port:
                is_router = owner.mac in network.gateways.by_mac
                frame = neighbours.answer(owner.ip, owner.mac, question, is_router=is_router)
                self.prober.emit(frame, port)
            return True

        def give_up() -> None:
            if not (is_check or question.ip in network.options.dhcp_servers):
                self.drops.drop("unknown_destination", f"a request for {question.target}", port)

        # A host that is checking for duplicates gives up its new address if it gets any answer, or
        # sees any probe for that address.
        is_check = not frames.is_host_address(question.ip)
        if not (owner := network.owner(question.target)) or owner in network.silent:
            if owner and owner.port != port and not is_check and "." in owner.ip:
                # It may only be ignoring probes, which have no sender address.
                asker = Host(question.ip, question.mac, port)
                self.prober.emit(neighbours.question(owner.ip, asker), owner.port)
            peer, spared = (None, port) if is_check else (question.ip, None)
            self.hosts.search(question.target, peer, time.monotonic(), spared)
            self._held.when_possible(answer, give_up)
        elif not is_check or owner.mac == FABRIC_MAC:
            answer()
        elif owner.port != port:
            self.hosts.if_still_there(owner, answer)

    def _enter(self, sender: Host, packet: frames.Ip, frame: bytes) -> bool:
        network, gateways = self._network, self._network.gateways
        if (owner := network.owner(sender.ip)) and owner != sender:
            gateways.saw(sender.interface, packet.signature)
            if not (gateways.may_relay(sender.interface, owner) and network.is_up(sender.port)):
                self.hosts.trace_routers(sender, packet.dst)
                gateways.watch(packet.src, packet.dst, time.monotonic())
                return False
            gateways.add_relay(sender)
        switch = network.switches.get(sender.port.switch)
        if switch is None or not self.live.admits(sender):
            return False
        switch.inject(frame, sender.port.number)
        return True

    def _deliver(self, packet: frames.Ip, frame: bytes) -> bool:
        network = self._network
        owner, former = network.hosts.get(packet.dst), network.former.get(packet.dst)
        if owner and packet.next_hop in (owner.mac, network.former_mac(owner), FABRIC_MAC):
            self.prober.emit(frames.readdress(frame, owner.mac), owner.port)
            return True
        if not (router := network.interface(packet.next_hop)):
            return False
        self.prober.emit(frame, router.port)
        is_stale = former and former[0].mac == router.mac
        if not (former and is_stale and time.monotonic() - former[1] < _STALE_SECONDS):
            self._note_next_hop(packet, router)
        return True

    def _note_next_hop(self, packet: frames.Ip, router: Interface) -> None:
        gateways = self._network.gateways
        if self._network.owner(packet.src):
            gateways.add_next_hop(packet.src, router)
            destination = self._network.hosts.get(packet.dst)
            gateways.gave(router, packet.signature, destination.port if destination else None)
        elif packet.mac in gateways.by_mac:
            gateways.add_next_hop(packet.mac, router)

    def _seek(self, packet: frames.Ip) -> None:
        """Looks for the destination, unless the packet goes to a known router."""
        network, now = self._network, time.monotonic()
        if packet.dst not in network.hosts and packet.next_hop not in network.gateways.by_mac:
            self.hosts.search(packet.dst, packet.src, now)
        is_known = packet.next_hop == FABRIC_MAC or network.interface(packet.next_hop)
        if frames.is_host_mac(packet.next_hop) and not is_known:
            self._unknown_macs.setdefault(packet.next_hop, (now, packet))

    def _seek_router(self, packet: frames.Ip, now: float) -> None:
        """The sender has the MAC address from a static or an outdated entry."""
        if self.prober.emit_to_all(neighbours.expiring(packet)):
            for host, _ in self._network.former.values():
                if host.mac == packet.next_hop and host.ip not in self._network.hosts:
                    self.hosts.search(host.ip, packet.src, now)
