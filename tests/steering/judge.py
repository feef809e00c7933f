"""What should become of a packet, worked out with none of the steering code."""

import ipaddress
import itertools

import networkx as nx

DROPPED = "dropped"
_NUMBERS = {"icmp": 1, "tcp": 6, "udp": 17}


def condensed(trail):
    """(switch, instance or "") pairs, less the mere touches of a switch that add nothing."""
    result = []
    for switch, run in itertools.groupby(trail, key=lambda visit: visit[0]):
        result += [visit for visit in run if visit[1]] or [(switch, "")]
    return tuple(result)


def _fits(match, packet, reply, with_ports):
    step = -1 if reply else 1
    addresses, ports = (packet.src, packet.dst)[::step], packet.ports[::step]
    for prefix, address in zip((match.src, match.dst), addresses, strict=True):
        if prefix and ipaddress.ip_address(address) not in ipaddress.ip_network(prefix):
            return False
    for wanted, port in zip((match.src_port, match.dst_port), ports, strict=True):
        ends = str(wanted).split("-")
        if with_ports and wanted is not None and not int(ends[0]) <= port <= int(ends[-1]):
            return False
    if not with_ports and packet.version == 6:
        return True  # later fragments name no protocol, and the first goes with them
    return match.protocol is None or _NUMBERS[match.protocol] == packet.ip_proto


class Judge:
    """For a site as it is now."""

    def __init__(self, site):
        self.chains, self.instances = site.deployment.chains, site.deployment.instances
        self.dead, self.assigned, self.ports = site.dead, site.deployment.assigned, dict(site.ports)
        self.distance = dict(nx.all_pairs_dijkstra_path_length(site.graph()))

    def traffic_class(self, packet):
        """(chain, reply), None for unmatched traffic, or DROPPED."""
        fitting = [
            (chain, reply)
            for chain in self.chains
            for reply in (False, True)[: 1 + chain.symmetric]
            if _fits(chain.match, packet, reply, not packet.fragment)
        ]
        if not fitting:
            return None
        first = fitting[0][0]
        by_port = (first.match.src_port, first.match.dst_port) != (None, None)
        by_port |= packet.version == 6 and first.match.protocol is not None
        if packet.fragment and by_port and any(chain is not first for chain, _ in fitting):
            return DROPPED
        return fitting[0]

    def replica(self, chain, client, server):
        ways = [(client, server), (server, client)][: 1 + any(v.stateful for v in chain.vnfs)]

        def total(number):
            forward = sum(self.cost(chain, number, False, a, b) for a, b in ways)
            back = sum(self.cost(chain, number, True, b, a) for a, b in ways)
            return forward + back * chain.symmetric

        numbers = sorted({n for name, n, _ in self.instances if name == chain.name})
        wanted = self.assigned.get(
            (chain.name, self.ports[client].switch, self.ports[server].switch)
        )
        return wanted if wanted in numbers else min(numbers, key=total)

    def choice(self, packet):
        """(chain, replica, reply) for a packet that has a traffic class."""
        chain, reply = self.traffic_class(packet)
        ends = (packet.eth_src, packet.eth_dst)[:: -1 if reply else 1]
        return chain, self.replica(chain, *ends), reply

    def cost(self, chain, number, reply, src, dst, scaled=True):
        total, volume, here = 0, 1, src
        for vnf in chain.vnfs[:: -1 if reply else 1]:
            there = str(self.instances[chain.name, number, vnf.name].switch)
            total += volume * self.distance[here][there]
            volume, here = volume * ((scaled and vnf.traffic_ratio) or 1), there
        return total + volume * self.distance[here][dst]

    def stops(self, chain, number, reply):
        stops = []
        for vnf in chain.vnfs[:: -1 if reply else 1]:
            switch, name, ports = self.instances[chain.name, number, vnf.name]
            if vnf.attach == "tap":
                stops.append((switch, f"{name} copy" if ports and name not in self.dead else ""))
            elif ports and name not in self.dead:
                stops.append((switch, name + "><"[reply]))
            else:
                stops.append(DROPPED if name and vnf.on_failure == "drop" else (switch, ""))
        return stops

    def fates(self, packet, other=None):
        """With `other` under way, each VNF may be either instance of the same definition."""
        found = self.traffic_class(packet)
        if found in (None, DROPPED):
            return {found or ()}
        chain, number, reply = self.choice(packet)
        numbers, versions = {number}, [(self, chain)]
        for twin in other.chains if other else ():
            if (twin.name, twin.shape) == (chain.name, chain.shape):
                ends = (packet.eth_src, packet.eth_dst)[:: -1 if reply else 1]
                numbers.add(other.replica(twin, *ends))
                versions.append((other, twin))
        mixes = []
        for n in numbers:
            stops = [j.stops(c, n, reply) for j, c in versions if c.slots(n)[0] in j.instances]
            mixes += itertools.product(*zip(*stops, strict=True))
        return {DROPPED if DROPPED in mix else condensed(mix) for mix in mixes}
