"""Which interface has which address: finding hosts, following them, and settling claims."""

import ipaddress
import logging
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Literal

from ppdc_controller.control import events, green
from ppdc_controller.control.alarms import RECURRING, AlarmKind
from ppdc_controller.control.fabric import frames
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.hosts import neighbours
from ppdc_controller.control.hosts.prober import Prober
from ppdc_controller.steering.wiring import Host, Interface, Port

log = logging.getLogger("ppdc")

HOSTS_A_PORT = 256
_SEARCH_EVERY = 0.5
_OTHER_ANSWERS = 0.03  # seconds to wait for more answers after the first
_OWNER_PROBES, _SENDER_PROBES = 8, 3
_CHECK_EVERY, _CHECKS_A_SECOND, _CHECK_SECONDS, _SILENT_EVERY = 4.0, 100, 0.5, 15.0
_MOST_INQUIRIES = 1024
# How long an old VRRP master may go on answering after the new one has claimed its address.
_OVERLAP_ROUNDS, _OVERLAP_PAUSE = 10, 0.2
_MAC_CHECK_EVERY = 1.0

Evidence = Literal["answer", "claim", "packet", "mac"]
"""What a claimant sent: an answer to our probe, ARP of its own, any other packet from the address,
or only something from the holder's MAC address."""

_DUPLICATE = AlarmKind("duplicate_ip", "give one of them another address", lasts=RECURRING)
_TOO_MANY = AlarmKind(
    "too_many_hosts", "raise the limit, or stop a host that makes up addresses", lasts=RECURRING
)


class Hosts:
    def __init__(self, network: Network, limit: int, prober: Prober) -> None:
        self._network, self._limit, self._prober = network, limit, prober
        self._inquiries: set[object] = set()  # what is being asked now
        self._searched: dict[str, tuple[float, str | None]] = {}  # when, and who wants to know
        self._answers: dict[str, list[Host]] = {}  # answers to a search that is still open
        # Interfaces with as good a claim as the holder's. One that uses the address gets it.
        self._ties: dict[str, list[Host]] = {}
        # Addresses that their holders announced unasked, so their ports are certain.
        self._claimed: set[str] = set()
        self._rivals: dict[str, Host] = {}  # who has claimed an address while its holder is asked
        self._due: deque[str] = deque()  # for the periodic check
        self._checked: dict[Host, float] = {}  # when, on the timeout clock; not heard since
        self._resting: dict[str, float] = {}  # when each silent address may be probed again
        self._credit, self._ticked = 0.0, time.monotonic()

    def claim(self, sender: Host, peer: str | None, *, answered: bool = False) -> None:
        """The sender says by ARP or neighbour discovery that the address is its own."""
        self._prober.heard(sender)
        self._checked.pop(sender, None)
        if sender in self._network.silent:
            self._network.set_silent(sender, silent=False)
            self._resting.pop(sender.ip, None)
        if not (frames.is_host_address(sender.ip) and self._network.is_up(sender.port)):
            return
        if sender.ip in self._network.vnf_addresses:
            where = self._network.where(sender.port)
            _DUPLICATE.set(
                sender.ip, f"duplicate IP: refused {sender.ip} for {where}, since a VNF has it"
            )
        elif owner := self._network.hosts.get(sender.ip):
            if owner != sender:
                self.verify(owner, sender, peer, "answer" if answered else "claim")
        elif sender.ip in self._answers or (answered and sender.ip in self._searched):
            self._answers.setdefault(sender.ip, []).append(sender)
            self._inquire(("answers", sender.ip), self._choose_answer, sender.ip)
        else:
            self._add(sender)
        if not answered:
            self._check_mac(sender.interface)
            if self._network.hosts.get(sender.ip) == sender:
                self._claimed.add(sender.ip)

    def sent_from(self, sender: Host, packet: frames.Ip) -> None:
        """A packet came from an address that the switch does not admit from this interface."""
        network = self._network
        self._check_mac(sender.interface)
        if owner := network.hosts.get(sender.ip):
            network.gateways.saw(sender.interface, packet.signature)
            # A packet that a router forwards, or that leaves by the host's other interface, does
            # not claim the address.
            if owner != sender and not network.gateways.may_relay(sender.interface, owner):
                self.verify(owner, sender, packet.dst, "packet")
        elif sender.interface in network.gateways.forwarding or not network.carries(sender.ip):
            return
        elif (
            network.interface(sender.mac) == sender.interface
            or sender.mac in network.gateways.by_mac
        ):
            self._inquire(sender.interface, self._ask_if_own, sender)
        elif network.is_up(sender.port):
            self._add(sender)

    def places(self, ip: str) -> list[Host]:
        """Its holder, and the same machine's other interfaces that could be."""
        owner = self._network.hosts.get(ip)
        return [owner, *self._ties.get(ip, ())] if owner else []

    def search(self, ip: str, peer: str | None, now: float, but: Port | None = None) -> None:
        is_due = ip not in self._searched and frames.is_host_address(ip)
        is_due &= ip not in self._network.vnf_addresses
        if is_due and self._prober.emit_to_all(neighbours.probe(ip), but):
            self._searched[ip] = now, peer

    def verify(
        self,
        owner: Host,
        claimant: Host | None = None,
        peer: str | None = None,
        evidence: Evidence = "claim",
    ) -> None:
        """Asks whether a host is still there; if not, `claimant` gets its address."""
        if claimant and evidence == "claim":
            # A router with a virtual MAC address may name the address from its own one too.
            rival = self._rivals.get(owner.ip)
            if rival is None or rival.mac != owner.mac:
                self._rivals[owner.ip] = claimant
        subject = owner.ip, claimant and evidence
        self._inquire(subject, self._verify, owner, claimant, peer, evidence)

    def if_still_there(self, owner: Host, then: Callable[[], object]) -> None:
        def ask() -> None:
            if self._prober.owns(owner, _SENDER_PROBES):
                then()

        self._inquire(("there", owner), ask)

    def trace_routers(self, sender: Host, dst: str) -> None:
        """Finds out whether the sender is a leg of a router that this address sends through."""
        if dst in self._network.hosts:  # outside, someone could read the secret and pass it on
            for router in self._network.gateways.next_hops.get(sender.ip, ()):
                self._inquire((router, sender), self._prober.trace_through, router, sender.ip, dst)

    def announce(self, host: Host, port: Port | None = None) -> None:
        frame = neighbours.announcement(host, is_router=host.mac in self._network.gateways.by_mac)
        if port is None:
            self._prober.emit_to_all(frame, but=host.port)
        elif port != host.port:
            self._prober.emit(frame, port)

    def tick(self, now: float) -> None:
        self._searched = {ip: s for ip, s in self._searched.items() if now - s[0] < _SEARCH_EVERY}
        self._check_some(now)
        # An answer in our own backlog is not silence, and searching would add to that backlog.
        overdue = green.clock.now - _CHECK_SECONDS
        for host in [host for host, at in self._checked.items() if at < overdue]:
            del self._checked[host]
            self._inquire(("overdue", host), self._look_for, host)

    def _look_for(self, host: Host) -> None:
        """A search goes to every switch, so first the host's own must have caught up."""
        network = self._network
        if not self._prober.owns(host, 1) and network.hosts.get(host.ip) == host:
            self._resting[host.ip] = (now := time.monotonic()) + _SILENT_EVERY
            self.search(host.ip, None, now)
            if host.interface in network.gateways.forwarding:
                self.verify(host)  # it may be an outside address, learnt before the gateway
            elif host not in network.silent:
                self._inquire(("silent", host), self._confirm_silence, host)

    def _check_some(self, now: float) -> None:
        """Probes the hosts that are due.

        Switches confirm ARP entries by themselves, so nothing else notices a silent move or death.
        """
        hosts = self._network.hosts
        rate = min(len(hosts) / _CHECK_EVERY, _CHECKS_A_SECOND)
        self._credit += rate * min(now - self._ticked, 0.5)
        self._ticked = now
        while self._credit >= 1 and hosts:
            if not self._due:
                self._due.extend(hosts)
                self._ties = {ip: tie for ip, tie in self._ties.items() if ip in hosts}
                self._claimed.intersection_update(hosts)
                self._resting = {ip: until for ip, until in self._resting.items() if until > now}
            host = hosts.get(self._due.popleft())
            self._credit -= host is not None
            if host and host.ip not in self._resting:
                self._checked[host] = green.clock.now
                self._prober.emit(neighbours.probe(host.ip), host.port)

    def _confirm_silence(self, host: Host) -> None:
        if self._prober.owns(host, _OWNER_PROBES):
            self._resting.pop(host.ip, None)
        else:
            self._network.set_silent(host, silent=True)

    def _check_mac(self, seen: Interface) -> None:
        def check() -> None:
            self._follow_mac(seen)
            green.sleep(_MAC_CHECK_EVERY)

        if any(host.port != seen.port for host in self._network.hosts_with(seen.mac)):
            self._inquire(("mac", seen), check)

    def _follow_mac(self, seen: Interface) -> None:
        """Moves this MAC address's hosts to its new port, if they are silent on their old one."""
        for host in self._network.hosts_with(seen.mac):
            if host.port != seen.port:
                self.verify(host, Host(host.ip, *seen), evidence="mac")

    def _inquire(self, subject: object, inquiry: Callable[..., None], *args: object) -> None:
        """Runs it in the background, unless one on this subject is under way."""

        def run() -> None:
            try:
                inquiry(*args)
            finally:
                self._inquiries.discard(subject)

        if subject not in self._inquiries and len(self._inquiries) < _MOST_INQUIRIES:
            self._inquiries.add(subject)
            green.spawn(run)

    def _choose_answer(self, ip: str) -> None:
        asker = self._searched.get(ip, (0, None))[1]
        try:
            green.sleep(_OTHER_ANSWERS)
            answers = list(dict.fromkeys(self._answers[ip]))
            if len(answers) > 1:
                answers = self._narrow(answers, self._peers(answers, asker))
        finally:
            del self._answers[ip]
        if ip not in self._network.hosts and self._network.is_up(answers[0].port):
            self._add(answers[0])
            if len(answers) > 1:
                self._ties[ip] = answers[1:]

    def _narrow(self, answers: list[Host], peers: list[str]) -> list[Host]:
        """Of the interfaces that answer for an address, keeps those of one machine.

        The interface by which that machine sends comes first.
        """
        prober = self._prober
        if peers and "." in peers[0] and (asker := self._network.hosts.get(peers[0])):
            asked = {each: green.spawn(prober.owns, each, 1, asker) for each in answers}
            answers = [each for each in answers if asked[each].wait()] or answers
        if len(answers) == 1:
            return answers
        asked = {each: green.spawn(prober.exit, each, peers) for each in answers}
        exit = asked[answers[0]].wait()
        alike = (each for each in answers if asked[each].wait() == exit)
        return sorted(alike, key=lambda each: each.interface != exit)

    def _ask_if_own(self, sender: Host) -> None:
        """Asks whether the sender owns the address that it used. If not, it is a gateway.

        An answer goes to `claim`, which adds the address to that host.
        """
        network = self._network
        if not self._prober.owns(sender, _SENDER_PROBES) and network.is_up(sender.port):
            network.gateways.add_gateway(sender.interface)
            if sender.interface in network.gateways.forwarding:
                log.info("%s on %s is a gateway", sender.mac, network.where(sender.port))

    def _verify(
        self, owner: Host, claimant: Host | None, peer: str | None, evidence: Evidence
    ) -> None:
        try:
            if not self._prober.owns(owner, _OWNER_PROBES):
                self._replace(owner, claimant, evidence)
            elif claimant and evidence in ("claim", "packet"):
                self._settle(owner, claimant, self._peers([owner, claimant], peer), evidence)
        finally:
            if claimant and evidence == "claim":
                self._rivals.pop(owner.ip, None)

    def _replace(self, owner: Host, claimant: Host | None, evidence: Evidence) -> None:
        """The owner is silent. Whoever has claimed the address by ARP comes first."""
        if rival := self._rivals.get(owner.ip):
            claimant, evidence = rival, "claim"
        if claimant and evidence != "answer":
            forwards = claimant.interface in self._network.gateways.forwarding
            must_answer = evidence == "mac" or (forwards and evidence == "packet")
            if must_answer and not self._prober.owns(claimant, _SENDER_PROBES):
                claimant = None
        self._reassign(owner, claimant)

    def _settle(self, owner: Host, claimant: Host, peers: list[str], evidence: Evidence) -> None:
        """The owner answers, and yet another interface uses its address."""
        network, prober = self._network, self._prober
        if claimant in self._ties.get(owner.ip, ()):
            self._reassign(owner, claimant)
        elif prober.exit(owner, peers) == claimant.interface:
            # The claimant may now relay. Only ARP redirects the replies, as on a plain switch:
            # a socket that is bound to the owner's interface would not get them on another.
            # A virtual router sends by its real interface, which does not answer for the address.
            redirects = evidence == "claim" or owner.ip not in self._claimed
            if redirects and prober.owns(claimant, _SENDER_PROBES):
                self._reassign(owner, claimant)
                self._ties[owner.ip] = [owner]
        elif evidence == "claim" and self._steps_down(owner):
            self._replace(owner, claimant, evidence)
        elif not network.gateways.may_relay(claimant.interface, owner):
            self._report_duplicate(owner, claimant, peers)

    def _steps_down(self, owner: Host) -> bool:
        """Whether the owner soon stops answering, as a preempted VRRP master does."""
        for _ in range(_OVERLAP_ROUNDS):
            green.sleep(_OVERLAP_PAUSE)
            if not self._prober.owns(owner, _OWNER_PROBES):
                return True
        return False

    def _reassign(self, owner: Host, claimant: Host | None) -> None:
        network = self._network
        if network.hosts.get(owner.ip) == owner:
            network.remove_host(owner)
        if claimant and network.is_up(claimant.port) and owner.ip not in network.hosts:
            is_idle = all(host.mac != owner.mac for host in network.hosts_on(owner.port))
            if is_idle and not network.gateways.may_relay(claimant.interface, owner):
                network.gateways.forget(owner.interface.__eq__)  # it has moved or been replaced
            self._add(claimant)
            self._follow_mac(claimant.interface)
        self._release_mac(owner.mac)

    def _release_mac(self, mac: str) -> None:
        """A router's MAC address has moved once its addresses are all on other ports."""
        ports = {host.port for host in self._network.hosts_with(mac)}
        if ports and mac in self._network.gateways.by_mac:
            self._network.gateways.forget(lambda each: each.mac == mac and each.port not in ports)

    def _report_duplicate(self, owner: Host, claimant: Host, peers: list[str]) -> None:
        """Raises the alarm, unless the claimant is the same machine or does not answer ARP."""
        if self._prober.exit(claimant, peers) == owner.interface:
            return
        if self._prober.owns(claimant, _SENDER_PROBES):
            where = self._network.where
            _DUPLICATE.set(
                owner.ip,
                f"duplicate IP: refused {owner.ip} for {where(claimant.port)}, "
                f"since {owner.mac} on {where(owner.port)} has it and answers",
            )

    def _peers(self, rivals: list[Host], wanted: str | None) -> list[str]:
        """Whom to ask as: the host most likely to be in this address's subnet, then `wanted`."""
        own, ports = ipaddress.ip_address(rivals[0].ip), {each.port for each in rivals}
        others = (h.ip for h in self._network.hosts.values() if h.port not in ports)
        alike = (ip for ip in others if (":" in ip) == (own.version == 6))
        near = min(alike, key=lambda ip: int(ipaddress.ip_address(ip)) ^ int(own), default=None)
        return [ip for ip in (near, wanted) if ip and ip != rivals[0].ip]

    def _add(self, host: Host) -> None:
        network = self._network
        self._make_room(host.port)
        self._ties.pop(host.ip, None)
        self._claimed.discard(host.ip)
        log.debug("host %s (%s) is on %s", host.ip, host.mac, network.where(host.port))
        network.add_host(host)
        self._resting.pop(host.ip, None)
        self._release_mac(host.mac)
        former, left_at = network.former.get(host.ip, (host, 0.0))
        # A new MAC address on the same port is news only if it displaces the old one. Otherwise it
        # is most likely a lab that was built again.
        if former.port != host.port or (former != host and time.monotonic() - left_at < 1):
            was, now = (f"{each.mac} on {network.where(each.port)}" for each in (former, host))
            events.announce("host_moved", host.ip, f"host {host.ip} moved from {was} to {now}")
        if former.mac != host.mac:
            self.announce(host)
            self._inquire(("announce", host), self._announce_again, host)

    def _announce_again(self, host: Host) -> None:
        """Repeats an announcement, since a switch would keep confirming a stale ARP entry."""
        for _ in range(2):
            green.sleep(1)
            if self._network.hosts.get(host.ip) == host:
                self.announce(host)

    def _make_room(self, port: Port) -> None:
        """The busiest port gives way, so a host that makes up addresses displaces only its own."""
        network = self._network
        if len(network.hosts_on(port)) < HOSTS_A_PORT:
            if len(network.hosts) < self._limit:
                return
            crowds = Counter(host.port for host in network.hosts.values())
            port = max(crowds, key=lambda each: crowds[each] + (each == port))
        what = f"too many hosts (limits.hosts, or {HOSTS_A_PORT} a port): forgetting old ones"
        _TOO_MANY.set(network.where(port), f"{what} on {network.where(port)}")
        # The first address on a port is most likely its real one.
        network.remove_host(network.hosts_on(port)[:2][-1])
