"""Finds switches and links, and notices when they go."""

import logging
import secrets
from collections.abc import Callable

from ppdc_controller.control import frames
from ppdc_controller.control.network import Network
from ppdc_controller.control.switch import Switch
from ppdc_controller.steering.wiring import Port

log = logging.getLogger("ppdc")

_PROBES_A_SECOND = 1000
_MISSED_PROBES = 3.5


class Discovery:
    def __init__(self, network: Network) -> None:
        self._network = network
        self.secret = secrets.token_bytes(32)
        self.interval = 1.0

    def switch_up(self, switch: Switch) -> None:
        self._network.switches[switch.dpid] = switch
        self._network.rewired()
        self.probe(switch)

    def switch_down(self, switch: Switch) -> None:
        log.warning("switch %s disconnected", self._network.name(switch.dpid))
        del self._network.switches[switch.dpid]
        self._forget(lambda port: port.switch == switch.dpid)
        self._network.rewired()

    def port_changed(self, switch: Switch, number: int) -> None:
        port = Port(switch.dpid, number)
        if self._network.is_up(port):
            self._probe(port)
        else:
            if number not in switch.ports:
                self._network.vnf_ports.discard(port)
            self._report(self._forget(port.__eq__), "a port went down")

    def probe(self, switch: Switch) -> None:
        for number, state in switch.ports.items():
            if state.up:
                self._probe(Port(switch.dpid, number))

    def hear(self, port: Port, origin: Port, now: float) -> None:
        network = self._network
        if origin.switch == port.switch or not (network.is_up(port) and network.is_up(origin)):
            return
        before = network.links.peer(port)
        if not network.links.hear(port, origin, now):
            return
        if network.links.peer(port) is None:
            self._probe(port)  # the other direction need not wait for the next round
        if network.links.peer(port) != before:
            log.debug("link %s to %s", network.where(port), network.where(origin))
            network.rewired()

    def tick(self, now: float) -> None:
        network = self._network
        ports = sum(len(switch.ports) for switch in network.switches.values())
        self.interval = max(1.0, ports / _PROBES_A_SECOND)
        if silent := network.links.silent(now - _MISSED_PROBES * self.interval):
            self._report(network.links.drop(silent.__contains__), "it stopped carrying LLDP")

    def _probe(self, port: Port) -> None:
        self._network.switches[port.switch].emit(frames.lldp(port, self.secret), [port.number])

    def _forget(self, gone: Callable[[Port], bool]) -> list[tuple[Port, Port]]:
        network = self._network
        for host in [host for host in network.hosts.values() if gone(host.port)]:
            del network.hosts[host.ip]
            network.touch()
        return network.links.drop(gone)

    def _report(self, ended: list[tuple[Port, Port]], why: str) -> None:
        for a, b in ended:
            log.warning(
                "link %s to %s is down: %s", self._network.where(a), self._network.where(b), why
            )
        if ended:
            self._network.rewired()
