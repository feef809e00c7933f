"""Counts the packets that hosts lose at the edge, and explains the first of each kind."""

import logging
from collections import Counter

from ppdc_controller.control import events
from ppdc_controller.control.fabric import frames
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.steering.wiring import Port

CURES = {
    "broadcast": "only ARP and DHCP are broadcast, so send to each host",
    "multicast": "multicast is not forwarded, so send to each host",
    "ipv6": "IPv6 is off; set fabric.ipv6: true",
    "vlan": "the fabric uses the VLAN tag itself, so hosts must send untagged frames",
    "protocol": "only IP is forwarded",
    "spoofed_source": "another interface has that address, or nobody may; use the host's own",
    "unknown_destination": "no host answers for it; check the address, or route it via a gateway",
    "unmatched": "that is a VNF's address, and the packet does not fit its chain's match",
    "rogue_dhcp": "only fabric.dhcp_servers may answer DHCP; list relay agents there too",
}
"""By the reason that the metrics give."""

_CASES = {
    "dhcp": "DHCP is off; name its servers in fabric.dhcp_servers",
    "advertisement": "they are not forwarded, so give hosts their addresses and routes",
}
_ROUTER_ADVERTISEMENT = 134


class Drops:
    def __init__(self, network: Network) -> None:
        self.counts: Counter[str] = Counter()  # of those that the controller itself drops
        self._network = network
        self._explained: set[str] = set()

    def drop(self, reason: str, what: str, port: Port | None) -> None:
        self.counts[reason] += 1
        self._explain(reason, what, port)

    def on_report(self, reason: str, port: Port, packet: object, frame: bytes) -> None:
        """A switch has dropped this frame, and counts it."""
        if not self._network.may_have_host(port):
            return
        what = f"a frame of EtherType 0x{frame[12:14].hex()}"
        if reason == "vlan":
            what = "a tagged frame"
            if not self._network.hosts_on(port) and self._network.interface(frame[6:12].hex(":")):
                return  # on a link that is not known, or no longer
        elif isinstance(packet, frames.Neighbour):
            what = f"neighbour discovery for {packet.target}"
        elif isinstance(packet, frames.Ip):
            what = f"a packet from {packet.src} to {packet.dst}"
        if reason.startswith("ipv6"):
            reason = self._ipv6_reason(packet)
            if reason == "advertisement":
                what = "a router advertisement"
        elif reason == "broadcast" and isinstance(packet, frames.Ip) and packet.is_dhcp_request:
            reason = "" if self._network.options.dhcp_servers else "dhcp"
            what = "a DHCP request"
        if reason:
            self._explain(reason, what, port)

    def _ipv6_reason(self, packet: object) -> str:
        """Empty for what idle interfaces send, and for what met the rules before they were live."""
        if not isinstance(packet, frames.Ip | frames.Neighbour) or packet.is_idle_chatter:
            return ""
        if not self._network.options.ipv6:
            return "ipv6"
        if isinstance(packet, frames.Neighbour) or not packet.dst.startswith("ff"):
            return ""
        return "advertisement" if packet.icmp[:1] == (_ROUTER_ADVERTISEMENT,) else "multicast"

    def _explain(self, kind: str, what: str, port: Port | None) -> None:
        if kind not in self._explained:
            self._explained.add(kind)
            where = f" on {self._network.where(port)}" if port else ""
            message = f"dropped {what}{where}: {(CURES | _CASES)[kind]} (said only once)"
            events.announce("dropped", where.removeprefix(" on "), message, logging.WARNING)
