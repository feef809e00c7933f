"""Carries DHCP between clients and the configured servers, so that the fabric floods nothing."""

import time

from ppdc_controller.control.observe import frames
from ppdc_controller.control.observe.drops import Drops
from ppdc_controller.control.observe.held import Held
from ppdc_controller.control.observe.hosts import Hosts
from ppdc_controller.control.observe.network import Network
from ppdc_controller.control.observe.prober import Prober
from ppdc_controller.steering.wiring import Host, Port

_MOST_CLIENTS = 4096


class DhcpRelay:
    def __init__(
        self, network: Network, hosts: Hosts, prober: Prober, held: Held, drops: Drops
    ) -> None:
        self._network, self._hosts, self._prober = network, hosts, prober
        self._held, self._drops = held, drops
        self._clients: dict[bytes, Port] = {}  # by transaction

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
        network = self._network
        if sender.ip not in network.options.dhcp_servers:
            self._drops.drop("rogue_dhcp", f"a DHCP answer from {sender.ip}", sender.port)
        elif network.hosts.get(sender.ip) != sender:
            self._hosts.sent_from(sender, packet)
            self._drops.drop("rogue_dhcp", f"a DHCP answer as if from {sender.ip}", sender.port)
        else:
            renewing = network.hosts.get(packet.dst)  # its request was unicast, and not seen here
            port = self._clients.get(_transaction(packet)) or (renewing and renewing.port)
            if port and port != sender.port:
                self._prober.emit(frame, port)

    def _send_to_server(self, ip: str, client: Port, frame: bytes) -> None:
        def send() -> bool:
            if (server := self._network.hosts.get(ip)) and server.port != client:
                self._prober.emit(frame, server.port)
            return server is not None

        if ip not in self._network.hosts:
            self._hosts.search(ip, None, time.monotonic())
        self._held.when_possible(
            send, lambda: self._drops.drop("unknown_destination", f"DHCP for {ip}", client)
        )


def _transaction(packet: frames.Ip) -> bytes:
    """Its id and the client's hardware address."""
    message = packet.payload[8:]
    return message[4:8] + message[28:44]
