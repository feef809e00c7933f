"""Carries DHCP between clients and the configured servers, so that the fabric floods nothing."""

import time

from ppdc_controller.control.fabric import frames
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.hosts.drops import Drops
from ppdc_controller.control.hosts.held import Held
from ppdc_controller.control.hosts.hosts import Hosts
from ppdc_controller.control.hosts.prober import Prober
from ppdc_controller.steering.wiring import Host, Port

_MOST_CLIENTS = 4096


class DhcpRelay:
    def __init__(
        self, network: Network, hosts: Hosts, prober: Prober, held: Held, drops: Drops
    ) -> None:
        self._network, self._hosts, self._prober = network, hosts, prober
        self._held, self._drops = held, drops
        self._clients: dict[bytes, Port] = {}  # by transaction
        self._answered_from: dict[str, Host] = {}  # by server

    def on_request(self, port: Port, packet: frames.Ip, frame: bytes) -> None:
        if packet.dst != "255.255.255.255":  # a server that routes would pass it on
            self._drops.drop("broadcast", f"a packet from {packet.src} to {packet.dst}", port)
            return
        self._clients[_transaction(packet)] = port
        if len(self._clients) > _MOST_CLIENTS:
            del self._clients[next(iter(self._clients))]
        for server in self._network.options.dhcp_servers:
            self._send_to_server(server, port, frame)

    def on_reply(self, sender: Host, packet: frames.Ip, frame: bytes) -> None:
        def send() -> bool:
            if not self._may_answer(sender, packet):
                return False
            if self._network.hosts.get(sender.ip) == sender:
                self._answered_from[sender.ip] = sender
            if (port := self._exit(packet)) and port != sender.port:
                self._prober.emit(frame, port)
            return True

        def refuse() -> None:
            self._drops.drop("rogue_dhcp", f"a DHCP answer as if from {sender.ip}", sender.port)

        if sender.ip not in self._network.options.dhcp_servers:
            self._drops.drop("rogue_dhcp", f"a DHCP answer from {sender.ip}", sender.port)
        elif not send():
            self._hosts.sent_from(sender, packet)  # the address may have moved there
            self._held.when_possible(send, refuse)

    def _may_answer(self, sender: Host, packet: frames.Ip) -> bool:
        """Any host can pose as a gateway, so a routed answer must come the way its request went.

        Ports are compared, because a virtual router sends from its real MAC address.
        """
        network = self._network
        listed = filter(None, map(network.hosts.get, network.options.dhcp_servers))
        if any(host.port == sender.port for host in listed):
            return True
        # A client that is itself behind a gateway is known by that gateway.
        askers = [host.ip for host in network.hosts_with(_client_mac(packet))] or [packet.next_hop]
        routers = (router for asker in askers for router in network.gateways.routers_of(asker))
        return any(router.port == sender.port for router in routers)

    def _exit(self, packet: frames.Ip) -> Port | None:
        """Toward the router that the answer is addressed to, or else the client."""
        hop = self._network.interface(packet.next_hop)
        if hop and hop.mac != _client_mac(packet):
            return hop.port
        renewing = self._network.interface(_client_mac(packet))  # its request was not seen here
        return self._clients.get(_transaction(packet)) or (renewing.port if renewing else None)

    def _send_to_server(self, ip: str, client: Port, frame: bytes) -> None:
        def send() -> bool:
            # A relay agent reaches the server by another interface, but sends from its address on
            # the clients' subnet.
            places, last = self._hosts.places(ip), self._answered_from.get(ip)
            if places and last and self._network.may_have_host(last.port):
                places.append(last)
            for port in {each.port for each in places} - {client}:
                self._prober.emit(frame, port)
            return bool(places)

        def give_up() -> None:
            # A server behind a router is not found, and gets the request from its relay agent.
            if self._network.hosts.keys().isdisjoint(self._network.options.dhcp_servers):
                self._drops.drop("unknown_destination", f"DHCP for {ip}", client)

        if ip not in self._network.hosts:
            self._hosts.search(ip, None, time.monotonic())
        self._held.when_possible(send, give_up)


def _client_mac(packet: frames.Ip) -> str:
    return packet.payload[36:42].hex(":")


def _transaction(packet: frames.Ip) -> bytes:
    """Its id and the client's hardware address."""
    message = packet.payload[8:]
    return message[4:8] + message[28:44]
